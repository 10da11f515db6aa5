"""The pyPESTO engine whose starts are islands."""

from __future__ import annotations

import functools
import pickle
import sys
from collections.abc import Callable
from typing import Any

import pypesto.engine
from pypesto.optimize.task import OptimizerTask

from ... import waiting
from ...cores import available_cores
from ...errors import InputError
from ...objective.host.objective import dumps
from ..driver import signals
from ..driver.messages import Link
from ..islands.group import group_for
from ..islands.hub import Hub, Job
from ..islands.world import from_root, is_root
from ..search.options import is_count
from .base import GlobalOptimizer, recipe_of
from .run import OptimizerRun, Start


class MPIIslandEngine(pypesto.engine.Engine):
    """Runs the starts of our optimizers as cooperating islands, and other tasks independently.

    Under an MPI launcher every rank must make the same call, and gets the same results. Without
    one, `workers` local processes are used: by default one per core.
    """

    def __init__(self, workers: int | None = None) -> None:
        super().__init__()
        self._workers = checked_workers(workers) or available_cores()

    @property
    def is_root(self) -> bool:
        """True on the one rank that should print and write, and without MPI."""
        return is_root()

    def execute(self, tasks: list[Any], progress_bar: bool | None = None) -> list[Any]:
        if not is_root():
            _skip_the_callers_writing()
        if not tasks:
            return []
        optimizer = getattr(tasks[0], "optimizer", None)
        if isinstance(optimizer, GlobalOptimizer) and all(
            isinstance(task, OptimizerTask)
            and task.optimizer is optimizer
            and task.problem is tasks[0].problem
            for task in tasks
        ):
            return self._run_islands(optimizer, tasks)
        with waiting.progress_bar(len(tasks), "task", bool(progress_bar) and is_root()) as bar:
            work = [task.execute for task in tasks]
            return run_independently(work, self._workers, lambda *_: bar.update())

    def _run_islands(self, optimizer: GlobalOptimizer, tasks: list[Any]) -> list[Any]:
        recipe = recipe_of(optimizer)
        starts = [Start(task.x0, task.id, task.history_options) for task in tasks]
        worker_group = group_for(self._workers, recipe.shares_budget)
        with signals.deferred() as caught:
            run = OptimizerRun(recipe, tasks[0].problem, worker_group, caught)
            is_one_search = len(tasks) == 1 and recipe.shares_budget
            found = run.solve(starts[0])[:1] if is_one_search else run.solve_each(starts)
        caught.pass_on()
        return found


def _skip_the_callers_writing() -> None:
    """pyPESTO's `minimize` and `parameter_profile` write their files once the engine returns, and
    have no switch for that. On all ranks but the first, their writers are left out this once.
    """
    caller = sys._getframe(2).f_globals
    if not caller.get("__name__", "").startswith("pypesto.") or "autosave" not in caller:
        return
    writers: dict[str, Any] = {
        name: caller[name] for name in ("autosave", "postprocess_hdf5_history") if name in caller
    }

    def restore_the_options(_: Any, file: str, options: Any) -> None:
        options.storage_file = file

    if writers["autosave"].__module__ != __name__:
        caller["autosave"] = lambda **_: caller.update(writers)
        if "postprocess_hdf5_history" in writers:
            caller["postprocess_hdf5_history"] = restore_the_options


def checked_workers(workers: int | None) -> int | None:
    if workers is not None and not is_count(workers):
        raise InputError(f"workers must be a whole number from 1, not {workers!r}.")
    return workers and int(workers)


def _ignoring_link(work: Callable[[], Any], link: Link) -> Any:
    return work()


def run_independently(
    work: list[Callable[[], Any]], workers: int, on_result: Callable[[int, Any], None] | None = None
) -> list[Any]:
    """Call each function, on all ranks or on that many processes. Rank 0 calls `on_result`."""
    worker_group = group_for(workers)

    def packed() -> bytes | None:
        try:
            return dumps(work)
        except (TypeError, pickle.PicklingError):
            return None  # Each rank has made the same tasks, if with other random starts.

    if worker_group.uses_ranks and (shared := from_root(packed)) and not is_root():
        work = pickle.loads(shared)
    jobs: list[Job] = [functools.partial(_ignoring_link, function) for function in work]
    return worker_group.execute(jobs, Hub(len(jobs), on_result), signals.Interruption())
