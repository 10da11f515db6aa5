"""The MPI ranks as a group. Alone, it never loads MPI.

Rank 0 never waits for another rank here, so that one that is slow, stopped or gone holds up nobody.
Each rank says goodbye when it ends, so that nobody waits for it in vain.
"""

from __future__ import annotations

import atexit
import functools
import math
import os
import platform
import sys
import time
from collections.abc import Callable
from importlib import metadata
from typing import Any, TypeVar

from ...errors import RunError
from ...objective.workers.processes import portable
from ...version import __version__
from ...waiting import say, waiting
from ..driver.checkpoint import code_revision
from .launcher import WAIT_VARIABLE, absence, may_have_company, started_library

Value = TypeVar("Value")
NAP_SECONDS = 0.002  # MPI's own waits spin.
_SHARED, _GOODBYE, FIRST_RUN_TAG = range(3)
_START_SECONDS, _JOIN_SECONDS, _LAST_SECONDS = 600.0, 30.0, 5.0
_HOME = os.getpid()


class World:
    def __init__(self, communicator: Any) -> None:
        self.communicator, self.rank, self.size = communicator, communicator.rank, communicator.size
        self.has_failed = False
        self.silent: set[int] = set()  # ranks that were given up
        self.n_runs = 0
        self._gone: set[int] = set()
        self._sends: list[Any] = []

    def post(self, message: Any, rank: int, tag: int) -> None:
        self._sends.append(self.communicator.isend(message, rank, tag))

    def is_sending(self) -> bool:
        """Large messages move only while MPI is called."""
        self._sends = [request for request in self._sends if not request.Test()]
        return bool(self._sends)

    def gone(self) -> set[int]:
        while (match := self.communicator.improbe(tag=_GOODBYE)) is not None:
            self._gone.add(match.recv())
        return self._gone

    def wait_until(self, is_done: Callable[[], bool], seconds: float = math.inf) -> bool:
        end = time.monotonic() + seconds
        while not is_done():
            if time.monotonic() > end:
                return False
            self.is_sending()
            time.sleep(NAP_SECONDS)
        return True

    def share(self, label: str, answer: Any) -> None:
        for rank in range(1, self.size):
            self.post((label, answer), rank, _SHARED)
        self.wait_until(lambda: not self.is_sending(), 0.05)

    def take(self, label: str) -> Any:
        """What rank 0 shared in calls that it made alone is passed over."""
        while True:
            has_left = 0 in self.gone()
            if (match := self.communicator.improbe(0, _SHARED)) is not None:
                if (shared := match.recv())[0] == label:
                    return shared[1]
            elif has_left:
                raise shared_error(RunError("Rank 0 has ended."))
            else:
                time.sleep(NAP_SECONDS)

    def leave(self) -> None:
        """MPI_Finalize waits for all ranks, and would do so for ever for a stopped one."""
        others = set(range(1, self.size)) if self.rank == 0 else {0}
        for rank in others:
            self.post(self.rank, rank, _GOODBYE)
        if not self.wait_until(lambda: self.silent <= self.gone(), _LAST_SECONDS):
            say(f"Ending the ranks that stopped answering: {sorted(self.silent - self.gone())}.")
            self.abort(int(self.has_failed))
        self.wait_until(lambda: others <= self.gone())

    def abort(self, status: int = 1) -> None:
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(0.5)  # for the launcher to pass the output on
        self.communicator.Abort(status)

    def fail(self, error: BaseException, status: int) -> None:
        """An error that only this rank has met ends the job, with the name of its host."""
        self.has_failed = True
        is_own = self.rank and not getattr(error, "is_shared", False)
        if is_own and not self.wait_until(lambda: 0 in self.gone(), 3.0):
            say(f"error on {platform.node()} (rank {self.rank}): {error}")
            self.abort(status)


def shared_error(error: Any) -> Any:
    """Marks one that rank 0 has too, and reports."""
    error.is_shared = True
    return error


def world() -> World | None:
    return _connect() if os.getpid() == _HOME and may_have_company() else None


@functools.cache
def _connect() -> World | None:
    patience = float(os.environ.get(WAIT_VARIABLE) or 0)
    MPI = started_library(patience or _START_SECONDS)
    if MPI.COMM_WORLD.size == 1:
        return None
    report, group = sys.excepthook, World(MPI.COMM_WORLD)

    def report_and_abort(*error: Any) -> None:
        """Otherwise the failed rank would wait in MPI_Finalize, and the others for it."""
        report(*error)
        say(f"Rank {group.rank} on {platform.node()} has failed, which ends the job.")
        group.abort()

    sys.excepthook = report_and_abort
    communicator, request = MPI.COMM_WORLD.Idup()
    with waiting("waiting for the other ranks to make the same call"):
        if not group.wait_until(request.Test, patience or _JOIN_SECONDS):
            say(f"error: {absence(patience or _JOIN_SECONDS)}")
            group.abort()
    group.communicator = communicator
    atexit.register(lambda: None if os.getpid() != _HOME or MPI.Is_finalized() else group.leave())
    _compare_versions(group)
    return group


def _compare_versions(group: World) -> None:
    own = {
        name: metadata.version(name)
        for name in ("pypesto", "amici", "petab", "numpy", "scipy", "sympy")
    }
    own |= {
        "Python": "{}.{}".format(*sys.version_info),
        "pypesto-global": f"{__version__} ({code_revision()})",
    }
    if group.rank == 0:
        group.share("versions", own)
    elif differences := [
        f"{n} {own[n]}, not {v}" for n, v in group.take("versions").items() if own.get(n) != v
    ]:
        say(
            f"error: {platform.node()} (rank {group.rank}) has other versions than rank 0: "
            f"{'; '.join(differences)}. Install the same on all hosts."
        )
        group.abort()


def is_root() -> bool:
    return (group := world()) is None or group.rank == 0


def from_root(compute: Callable[[], Value]) -> Value:
    """Rank 0 computes; every rank gets the value, or raises the error."""
    if (group := world()) is None:
        return compute()
    label = getattr(compute, "func", compute).__qualname__
    if group.rank:
        value, failure = group.take(label)
        if failure:
            raise shared_error(failure)
        return value
    try:
        value = compute()
    except Exception as error:
        group.share(label, (None, portable(error)))
        raise
    group.share(label, (value, None))
    return value
