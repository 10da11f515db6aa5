"""Starts a run: shares out the budget, takes up a checkpoint, and picks the transport."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from ...cores import available_cores
from ...objective.accounting.record import RunRecord
from ...objective.likelihood.prepared import PreparedProblem
from ..driver.loop import run_search
from ..driver.plan import Outcome, Plan
from ..driver.resume import Saving, take_up
from ..driver.signals import Interruption
from ..driver.stopping import reason_to_end
from .cooperation import Cooperation, Coordinator
from .hub import Hub, IslandHub, Job
from .launcher import cores_of_a_rank
from .mpi import run_on_ranks
from .processes import run_here, run_on_processes
from .world import from_root, is_root, world


@dataclass(frozen=True)
class WorkerGroup:
    """Where the islands run: on all MPI ranks, on processes, or here."""

    size: int = 1
    uses_ranks: bool = False
    shares_budget: bool = True

    def cores_each(self, asked: int | str | None) -> int:
        """The threads of one island: as many as were asked for, or its share of "all"."""
        if asked != "all":
            return int(asked or 1)
        return cores_of_a_rank() if self.uses_ranks else max(available_cores() // self.size, 1)

    def execute(self, jobs: list[Job], hub: Hub, interruption: Interruption) -> list[Any]:
        if self.uses_ranks and (group := world()):
            run_on_ranks(group, jobs, hub, interruption)
        elif self.size > 1:
            run_on_processes(jobs, hub, self.size, interruption)
        else:
            run_here(jobs, hub, interruption)
        return hub.results


def group_for(workers: int, shares_budget: bool = True) -> WorkerGroup:
    """Under an MPI launcher, the ranks are the workers."""
    if (group := world()) is not None:
        return WorkerGroup(group.size, True, shares_budget)
    return WorkerGroup(workers, False, shares_budget)


def run_islands(
    problem: PreparedProblem,
    plans: list[Plan],
    worker_group: WorkerGroup,
    cooperation: Cooperation,
    saving: Saving | None,
    interruption: Interruption,
    on_progress: Callable[[RunRecord, float], None] | None = None,
) -> tuple[list[Plan], list[Outcome]]:
    """The plans as they were carried out, and what came of each."""
    checkpoint = None

    def prepare() -> list[dict[str, Any]]:
        nonlocal checkpoint
        ready = plans
        if saving:
            ready, checkpoint = take_up(problem, plans, saving)
        if worker_group.shares_budget:
            ready = _share_budget(ready, math.ceil(len(ready) / worker_group.size))
        return [
            {k: getattr(plan, k) for k in ("seed", "starts", "budget", "saved", "late")}
            for plan in ready
        ]

    changes = from_root(prepare) if worker_group.uses_ranks else prepare()
    plans = [replace(plan, **change) for plan, change in zip(plans, changes, strict=False)]
    rules, budget = cooperation if plans[0].make_member else None, plans[0].budget
    has_searches = plans[0].search.has_independent_searches
    hub = IslandHub(
        len(plans),
        Coordinator(rules) if rules else None,
        checkpoint,
        on_progress if not worker_group.uses_ranks or is_root() else None,
        functools.partial(reason_to_end, budget=budget, dim=problem.dim, has_searches=has_searches)
        if rules
        else None,
    )
    if len(plans) <= worker_group.size:
        hub.deadline = time.monotonic() + budget.max_time - plans[0].seconds_spent
    jobs: list[Job] = [functools.partial(run_search, problem, plan) for plan in plans]
    if worker_group.size > 1 and not plans[0].route.limits:
        _ = problem.parts  # Forked workers inherit them.
    return plans, worker_group.execute(jobs, hub, interruption)


def _share_budget(plans: list[Plan], waves: int) -> list[Plan]:
    """Fixed shares: no message is needed to keep the sum within the budget."""
    budget = plans[0].budget
    budget = replace(budget, max_time=budget.max_time / waves)
    if budget.max_evals == math.inf:
        return [replace(plan, budget=budget) for plan in plans]
    left = max(int(budget.max_evals - sum(plan.evals_spent for plan in plans)), 0)
    shares = [left // len(plans) + (n < left % len(plans)) for n in range(len(plans))]
    return [
        replace(plan, budget=replace(budget, max_evals=plan.evals_spent + share))
        for plan, share in zip(plans, shares, strict=True)
    ]
