"""The command line. It imports nothing heavy until a command runs, so that --help is instant."""

from __future__ import annotations

import gc
import sys
from collections.abc import Sequence
from typing import Any

from ..errors import InputError, RunError
from ..waiting import waiting
from .arguments import parser


def _import_commands() -> Any:
    """The libraries make many lasting objects, which the collector need not look at."""
    gc.disable()
    try:
        from . import commands
    finally:
        gc.freeze()
        gc.enable()
    return commands


def main(argv: Sequence[str] | None = None) -> int:
    arguments, rest = parser().parse_known_args(argv)
    if len(rest) == 1 and getattr(arguments, "table", "") is None and not rest[0].startswith("-"):
        arguments.table = rest.pop()  # argparse overlooks an optional word that follows a flag
    if rest:
        parser().error(f"unrecognized arguments: {' '.join(rest)}")
    speaks, has_connected = True, False
    try:
        with waiting("loading pyPESTO and AMICI"):
            commands = _import_commands()
        speaks, has_connected = commands.prepare_output(), True
        text = getattr(commands, f"run_{arguments.command}")(arguments)
    except (InputError, RunError, OSError) as error:
        if speaks:
            print(f"error: {error}", file=sys.stderr)
        status = 2 if isinstance(error, InputError) else 1
        if has_connected:
            commands.end_the_job(error, status)
        return status
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    if speaks:
        print(text)
    return 0
