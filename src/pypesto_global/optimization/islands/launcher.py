"""Finds out whether this process is one of several MPI ranks, and starts the MPI library."""

from __future__ import annotations

import os
import sys
import threading
from typing import Any

from ...cores import available_cores
from ...errors import RunError
from ...waiting import say, waiting

WAIT_VARIABLE = "PYPESTO_GLOBAL_RANK_WAIT"
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_OF_MPIEXEC = ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS")


def launched_size() -> int:
    sizes = [os.environ.get(name, "") for name in _SIZES]
    size = next((int(size) for size in sizes if size.isdigit()), 1)
    return 1 if _is_interactive_shell() else size


def cores_of_a_rank() -> int:
    """Its share of the CPUs that the job has on this host."""
    if (given := os.environ.get("SLURM_CPUS_PER_TASK", "")).isdigit():
        return min(int(given), available_cores())
    counts = [
        os.environ.get(name, "") for name in ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS")
    ]
    return max(
        available_cores() // next((int(n) for n in counts if n.isdigit()), launched_size()), 1
    )


def _is_interactive_shell() -> bool:
    """In `srun --pty bash`, only task 0 gets the terminal, and runs what is typed."""
    environment = os.environ
    if "SLURM_PTY_PORT" not in environment or environment.get("SLURM_PROCID", "0") != "0":
        return False
    if any(name in environment for name in _OF_MPIEXEC):
        return False
    if environment.get("SLURM_TASK_PID") == str(os.getpid()) and not hasattr(sys, "ps1"):
        return False  # `srun --pty PROGRAM` starts it in every task.
    if not {"PMI_RANK", "PMIX_RANK"} & environment.keys():
        return True
    try:  # The tasks of a further srun inherit the variable, but not the terminal.
        os.close(os.open("/dev/tty", os.O_RDONLY))
    except OSError:
        return False
    return True


def may_have_company() -> bool:
    """Under `python -m mpi4py.futures` only rank 0 runs the script, and the others serve it."""
    if "mpi4py.futures" in sys.orig_argv or _is_interactive_shell():
        return False
    return launched_size() > 1 or "mpi4py.MPI" in sys.modules


def started_library(patience: float) -> Any:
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
        watchdog = threading.Timer(patience, _give_up, [patience])
        watchdog.start()
        try:
            with waiting("waiting for the other ranks to start"):
                MPI.Init_thread()
        finally:
            watchdog.cancel()
    if launched > 1 and MPI.COMM_WORLD.size == 1:
        raise mismatch("sees each one alone")
    return MPI


def absence(seconds: float) -> str:
    return (
        f"Not all MPI ranks made this call within {seconds:.0f} s. Make it on every rank, or start "
        f"the script without a launcher. If ranks are only late, raise {WAIT_VARIABLE}."
    )


def _give_up(seconds: float) -> None:
    say(f"error: {absence(seconds)}")
    os._exit(1)
