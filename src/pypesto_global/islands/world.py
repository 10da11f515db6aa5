"""Finds out whether this process is one of several MPI ranks. Alone, it never loads MPI."""

from __future__ import annotations

import functools
import os
import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar

from ..cost.processes import portable
from ..errors import RunError

Value = TypeVar("Value")
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_HOME = os.getpid()


def launched_size() -> int:
    sizes = [os.environ.get(name, "") for name in _SIZES]
    return next((int(size) for size in sizes if size.isdigit()), 1)


def world() -> Any:
    """Our own communicator of all ranks, or None."""
    if os.getpid() != _HOME or (launched_size() == 1 and "mpi4py.MPI" not in sys.modules):
        return None
    return _connect()


def _started_library() -> Any:
    launched = launched_size()
    try:
        import mpi4py

        if "mpi4py.MPI" not in sys.modules:  # Starting it can abort, so look at it first.
            mpi4py.rc(initialize=False, finalize=True)
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise RunError(
            f"The launcher started {launched} ranks, but no MPI library could be loaded. Load "
            f"your cluster's MPI module, or run: pip install mpich. ({str(error)[:200]})"
        ) from error
    version = MPI.Get_library_version()

    def mismatch(symptom: str) -> RunError:
        library = " ".join(version.splitlines()[0].strip("\0").split())
        return RunError(
            f"The launcher started {launched} ranks, but the MPI library ({library}) {symptom}. "
            "Use the mpiexec that belongs to this library, or srun with its --mpi type, or name "
            "the launcher's library in MPI4PY_LIBMPI."
        )

    if not MPI.Is_initialized():
        only_pmix = "PMIX_RANK" in os.environ and "PMI_RANK" not in os.environ
        if only_pmix and version.startswith("MPICH") and "pmix" not in version.lower():
            raise mismatch("does not speak its protocol, PMIx")
        MPI.Init_thread()
    if launched > 1 and MPI.COMM_WORLD.size == 1:
        raise mismatch("sees each one alone")
    return MPI


@functools.cache
def _connect() -> Any:
    MPI = _started_library()
    if MPI.COMM_WORLD.size == 1:
        return None
    report = sys.excepthook

    def report_and_abort(*error: Any) -> None:
        """Otherwise the failed rank would wait in MPI_Finalize, and the others for it."""
        report(*error)
        abort(MPI.COMM_WORLD)

    sys.excepthook = report_and_abort
    communicator, request = MPI.COMM_WORLD.Idup()
    _wait(request)
    return communicator


def abort(communicator: Any) -> None:
    sys.stderr.flush()
    time.sleep(0.5)  # for the launcher to pass the message on
    communicator.Abort(1)


def _wait(request: Any) -> None:
    while not request.Test():  # MPI's own waits spin.
        time.sleep(0.002)


def is_root() -> bool:
    return (communicator := world()) is None or communicator.rank == 0


def from_root(compute: Callable[[], Value]) -> Value:
    """Rank 0 computes; every rank gets the value, or raises the error."""
    if (communicator := world()) is None:
        return compute()
    answer: tuple[Any, BaseException | None] = (None, None)
    if communicator.rank == 0:
        try:
            answer = compute(), None
        except Exception as error:
            answer = None, portable(error)
    _wait(communicator.Ibarrier())
    shared = communicator.bcast(answer)
    if shared[1]:
        raise shared[1]
    return shared[0]
