"""Which process of a command prints, and how it ends the others."""

from __future__ import annotations

import io
import logging
import sys

from ..optimization.islands.world import is_root, world


def prepare_output() -> bool:
    """Returns whether this process is the one that prints."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if not is_root():
        logging.disable(logging.WARNING)
    return is_root()


def end_the_job(error: BaseException, status: int) -> None:
    if group := world():
        group.fail(error, status)
