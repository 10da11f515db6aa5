"""The command line. It imports nothing heavy until a command runs, so that --help is instant."""

from __future__ import annotations

import atexit
import contextlib
import gc
import importlib
import os
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from ..waiting import say, waiting
from .arguments import parser
from .deferred import deferred_imports
from .endings import Answer, end_on_sigterm, ending_of, outlast_the_terminal
from .page import second_core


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
        answer = command.run(arguments)
        text, status = answer if isinstance(answer, Answer) else Answer(answer)
        if speaks:
            print(text, flush=True)
    except (Exception, KeyboardInterrupt) as error:
        if not (ending := ending_of(error, getattr(arguments, "start_or_resume", False))):
            raise
        is_interruption = isinstance(error, KeyboardInterrupt)
        if speaks or is_interruption:
            say(ending.text)
        if has_connected and not is_interruption:
            output.end_the_job(error, ending.status)
        return ending.status
    return status


def run_and_exit() -> NoReturn:
    """Taking the libraries' objects apart would cost a tenth of a small fit, so it is skipped."""
    end_on_sigterm()
    outlast_the_terminal()
    second_core.allow()
    status = main()
    if "mpi4py.MPI" in sys.modules:  # MPI is finalized as the interpreter ends.
        sys.exit(status)
    atexit._run_exitfuncs()
    with contextlib.suppress(OSError):
        sys.stdout.flush()
    os._exit(status)
