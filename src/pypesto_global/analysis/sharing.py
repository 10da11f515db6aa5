"""Shares the tasks of an analysis among ranks, processes or threads."""

from __future__ import annotations

import functools
import logging
from collections.abc import Callable, Sequence
from typing import Any

from ..cost.threads import run_on_threads
from ..errors import InputError
from ..islands.team import team_for
from ..likelihood.fast_path import CompiledModel
from ..likelihood.routes import Route, Trust, model_for
from ..likelihood.subject import Subject
from ..optimizers.engine import checked_workers, run_independently
from ..search.options import is_count, is_number
from ..simulation.quiet import lean_host

logger = logging.getLogger(__name__)
Task = Callable[[Subject], Any]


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
    return team_for(1).cores_each(checked_cores(cores))


class Sharing:
    def __init__(self, workers: int | None, cores: int | str | None) -> None:
        self.workers, self._cores = checked_workers(workers) or 1, checked_cores(cores)

    def run(
        self,
        subject: Subject,
        trust: Trust,
        tasks: Sequence[Task],
        on_result: Callable[[int, Any], None] | None = None,
    ) -> list[Any]:
        """Each task is called with the subject, or on a thread with a copy of its own."""
        team = team_for(self.workers)
        cores = min(team.cores_each(self._cores), len(tasks))
        if cores > 1 and team.size == 1 and _is_safe_on_threads(subject, trust):
            with lean_host("pypesto.profile"):
                work = [functools.partial(_on_own_copy, task, subject) for task in tasks]
                return run_on_threads(work, cores, on_result)
        if cores > 1 and self._cores != "all":
            reason = (
                "the workers share the tasks"
                if team.size > 1
                else "only generated code runs on threads"
            )
            logger.warning("The option cores has no effect: %s.", reason)
        return run_independently(
            [functools.partial(t, subject) for t in tasks], self.workers, on_result
        )


def _is_safe_on_threads(subject: Subject, trust: Trust) -> bool:
    model = model_for(subject, Route(), trust)
    return isinstance(model, CompiledModel) and not model.python_priors


def _on_own_copy(task: Task, subject: Subject) -> Any:
    return task(subject.for_thread())
