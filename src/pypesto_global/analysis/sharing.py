"""Shares the tasks of an analysis among ranks, processes or threads."""

from __future__ import annotations

import functools
import logging
from collections.abc import Callable, Sequence
from typing import Any

from ..errors import InputError
from ..objective.likelihood.prepared import PreparedProblem
from ..objective.likelihood.routes import Route, Trust, model_for
from ..optimization.islands.group import group_for
from ..optimization.optimizers.engine import checked_workers, run_independently
from ..optimization.search.options import is_count, is_number
from ..simulation.amici.quiet import lean_host
from ..threads import run_on_threads

logger = logging.getLogger(__name__)
Task = Callable[[PreparedProblem], Any]


def checked_cores(cores: int | str | None) -> int | str | None:
    if not (cores is None or cores == "all" or is_count(cores)):
        raise InputError(f"cores must be a whole number from 1, or 'all', not {cores!r}.")
    return cores


def checked_run(max_time: float | None, seed: int | None, cores: int | str) -> int:
    """Checks the options of a seeded run in one process, and returns its number of threads."""
    if not (seed is None or is_count(seed, least=0)):
        raise InputError(f"seed must be a whole number from 0, not {seed!r}.")
    if max_time is not None and not (is_number(max_time) and max_time > 0):
        raise InputError(f"max_time must be a positive number of seconds, not {max_time!r}.")
    return group_for(1).cores_each(checked_cores(cores))


class Sharing:
    def __init__(self, workers: int | None, cores: int | str | None) -> None:
        self.workers, self._cores = checked_workers(workers) or 1, checked_cores(cores)

    def run(
        self,
        prepared: PreparedProblem,
        trust: Trust,
        tasks: Sequence[Task],
        on_result: Callable[[int, Any], None] | None = None,
    ) -> list[Any]:
        """Each task is called with the prepared, or on a thread with a copy of its own."""
        worker_group = group_for(self.workers)
        cores = min(worker_group.cores_each(self._cores), len(tasks))
        if (
            cores > 1
            and worker_group.size == 1
            and model_for(prepared, Route(), trust).runs_in_kernel
        ):
            with lean_host("pypesto.profile"):
                work = [functools.partial(_on_own_copy, task, prepared) for task in tasks]
                return run_on_threads(work, cores, on_result)
        if cores > 1 and self._cores != "all":
            reason = (
                "the workers share the tasks"
                if worker_group.size > 1
                else "only generated code runs on threads"
            )
            logger.warning("The option cores has no effect: %s.", reason)
        return run_independently(
            [functools.partial(t, prepared) for t in tasks], self.workers, on_result
        )


def _on_own_copy(task: Task, prepared: PreparedProblem) -> Any:
    return task(prepared.for_thread())
