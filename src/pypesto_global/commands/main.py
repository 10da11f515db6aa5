"""The command line. It imports nothing heavy until a command runs, so that --help is instant."""

from __future__ import annotations

import atexit
import contextlib
import gc
import importlib
import os
import signal
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from ..errors import InputError, RunError
from ..waiting import waiting
from .arguments import parser
from .deferred import deferred_imports


def _import_command(name: str) -> tuple[Any, Any]:
    """The libraries make many lasting objects, which the collector need not look at."""
    # Our own threads have the cores, and on a busy node those of BLAS only wait for each other.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.disable()
    try:
        with deferred_imports():
            output = importlib.import_module(f"{__package__}.output")
            command = importlib.import_module(f"{__package__}.{name}")
    finally:
        gc.freeze()
        gc.enable()
    return command, output


class _Terminated(KeyboardInterrupt):
    """A scheduler's SIGTERM, which ends a command as Ctrl-C does."""


def _terminate(*_: object) -> NoReturn:
    raise _Terminated


def _explained(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return f"There is too little memory. {error} Give the job more, or fewer cores and workers."
    return str(error)


def main(argv: Sequence[str] | None = None) -> int:
    arguments, rest = parser().parse_known_args(argv)
    if len(rest) == 1 and getattr(arguments, "table", "") is None and not rest[0].startswith("-"):
        arguments.table = rest.pop()  # argparse overlooks an optional word that follows a flag
    if rest:
        parser().error(f"unrecognized arguments: {' '.join(rest)}")
    speaks, has_connected = True, False
    try:
        with waiting("loading pyPESTO and AMICI"):
            command, output = _import_command(arguments.command)
        speaks, has_connected = output.prepare_output(), True
        text = command.run(arguments)
    except (InputError, RunError, OSError, MemoryError) as error:
        if speaks:
            print(f"error: {_explained(error)}", file=sys.stderr)
        status = 2 if isinstance(error, InputError) else 1
        if has_connected:
            output.end_the_job(error, status)
        return status
    except KeyboardInterrupt as interruption:
        print("Interrupted.", file=sys.stderr)
        return 128 + (signal.SIGTERM if isinstance(interruption, _Terminated) else signal.SIGINT)
    if speaks:
        print(text)
    return 0


def run_and_exit() -> NoReturn:
    """Taking the libraries' objects apart would cost a tenth of a small fit, so it is skipped."""
    signal.signal(signal.SIGTERM, _terminate)
    status = main()
    if "mpi4py.MPI" in sys.modules:  # MPI is finalized as the interpreter ends.
        sys.exit(status)
    atexit._run_exitfuncs()
    with contextlib.suppress(BrokenPipeError):
        sys.stdout.flush()
    os._exit(status)
