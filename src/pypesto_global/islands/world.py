"""Finds out whether this process is one of several MPI ranks. Alone, it never loads MPI."""

from __future__ import annotations

import functools
import os
import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar

from ..errors import RunError
from ..evaluation.processes import portable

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


@functools.cache
def _connect() -> Any:
    launched = launched_size()
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise RunError(
            f"The launcher started {launched} ranks, but no MPI library could be loaded. Load "
            f"your cluster's MPI module, or run: pip install mpich. ({str(error)[:200]})"
        ) from error
    if launched > 1 and MPI.COMM_WORLD.size == 1:
        library = MPI.Get_library_version().splitlines()[0].strip("\0 ")
        raise RunError(
            f"The launcher started {launched} ranks, but the MPI library ({library}) sees each "
            "one alone. Use the mpiexec that belongs to this library, or srun with its --mpi type."
        )
    if MPI.COMM_WORLD.size == 1:
        return None
    report = sys.excepthook

    def abort(*error: Any) -> None:
        """Otherwise the failed rank would wait in MPI_Finalize, and the others for it."""
        report(*error)
        sys.stderr.flush()
        time.sleep(0.5)  # for the launcher to pass the message on
        MPI.COMM_WORLD.Abort(1)

    sys.excepthook = abort
    communicator, request = MPI.COMM_WORLD.Idup()
    _wait(request)
    return communicator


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
