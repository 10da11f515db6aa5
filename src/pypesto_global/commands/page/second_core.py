"""Shares the drawing with a fork, since matplotlib holds Python's lock.

Only the command line allows it, whose process is its own.
"""

from __future__ import annotations

import contextlib
import gc
import os
import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from multiprocessing.connection import Pipe

from ...cores import available_cores

_is_allowed = False


def allow() -> None:
    global _is_allowed
    _is_allowed = sys.platform == "linux"


def drawn_in_turn(tasks: Sequence[Callable[[], str]], may_fork: bool = True) -> list[str]:
    """The first is always done here, and so is whatever the fork fails to deliver."""
    has_mpi = "mpi4py.MPI" in sys.modules
    if not (_is_allowed and may_fork and tasks[1:] and available_cores() > 1) or has_mpi:
        return [task() for task in tasks]
    gc.freeze()  # After a fork, a collection would copy all the memory of a large problem.
    ours, theirs = Pipe(duplex=False)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # about forking beside threads
            child = os.fork()
    except OSError:
        return [task() for task in tasks]
    if not child:
        try:
            ours.close()
            theirs.send([task() for task in tasks[1::2]])
        finally:
            os._exit(0)
    theirs.close()
    found = [""] * len(tasks)
    try:
        found[::2] = [task() for task in tasks[::2]]
        try:
            found[1::2] = ours.recv()
        except (EOFError, OSError):
            found[1::2] = [task() for task in tasks[1::2]]
    finally:
        ours.close()
        with contextlib.suppress(OSError):
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
    return found
