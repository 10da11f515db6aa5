"""Starts a run: shares out the budget, takes up a checkpoint, and picks the transport."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pypesto

from ..errors import InputError
from ..evaluation.tally import Point, Tally, total
from . import checkpoint as checkpoints
from .cooperation import Coordinator
from .hub import Hub, IslandHub, Job
from .local import run_here, run_on_processes
from .loop import run_island
from .mpi import run_on_ranks
from .plan import Outcome, Plan
from .signals import Interruption
from .world import from_root, is_root, world


@dataclass(frozen=True)
class Saving:
    path: Path
    resume: bool
    method: dict[str, Any]  # what a resumed run must have in common with the saved one
    name: str
    keywords: dict[str, Any]  # those that `fit` takes over when it resumes
    seed_is_given: bool


@dataclass(frozen=True)
class Team:
    """Where the islands run: on all MPI ranks, on processes, or here."""

    size: int = 1
    uses_ranks: bool = False
    shares_budget: bool = True

    def execute(self, jobs: list[Job], hub: Hub, interruption: Interruption) -> list[Any]:
        if self.uses_ranks:
            run_on_ranks(world(), jobs, hub, interruption)
        elif self.size > 1:
            run_on_processes(jobs, hub, self.size, interruption)
        else:
            run_here(jobs, hub, interruption)
        return hub.results


def team_for(workers: int, shares_budget: bool = True) -> Team:
    """Under an MPI launcher, the ranks are the workers."""
    if (communicator := world()) is not None:
        return Team(communicator.size, True, shares_budget)
    return Team(workers, False, shares_budget)


def run_islands(
    problem: pypesto.Problem,
    plans: list[Plan],
    team: Team,
    saving: Saving | None,
    interruption: Interruption,
    on_progress: Callable[[Tally, float], None] | None = None,
) -> tuple[list[Plan], list[Outcome]]:
    """The plans as they were carried out, and what came of each."""
    checkpoint = None

    def prepare() -> list[dict[str, Any]]:
        nonlocal checkpoint
        ready = plans
        if saving:
            ready, checkpoint = _take_up(problem, plans, saving)
        if team.shares_budget:
            ready = _share_budget(ready, math.ceil(len(ready) / team.size))
        return [
            {k: getattr(plan, k) for k in ("seed", "starts", "budget", "saved", "late")}
            for plan in ready
        ]

    changes = from_root(prepare) if team.uses_ranks else prepare()
    plans = [replace(plan, **change) for plan, change in zip(plans, changes, strict=False)]
    rules, budget = plans[0].cooperation, plans[0].budget
    hub = IslandHub(
        len(plans),
        Coordinator(rules) if rules else None,
        checkpoint,
        on_progress if not team.uses_ranks or is_root() else None,
        problem.dim if rules and budget.is_open else None,
    )
    if len(plans) <= team.size:
        hub.deadline = time.monotonic() + budget.max_time - _spent(plans[0], "seconds")
    jobs: list[Job] = [functools.partial(run_island, problem, plan) for plan in plans]
    return plans, team.execute(jobs, hub, interruption)


def _spent(plan: Plan, what: str) -> float:
    return (plan.saved | plan.saved["tally"])[what] if plan.saved else 0


def _share_budget(plans: list[Plan], waves: int) -> list[Plan]:
    """Fixed shares: no message is needed to keep the sum within the budget."""
    budget = plans[0].budget
    budget = replace(budget, max_time=budget.max_time / waves)
    if budget.max_evals == math.inf:
        return [replace(plan, budget=budget) for plan in plans]
    left = max(int(budget.max_evals - sum(_spent(plan, "n_evals") for plan in plans)), 0)
    shares = [left // len(plans) + (n < left % len(plans)) for n in range(len(plans))]
    return [
        replace(plan, budget=replace(budget, max_evals=_spent(plan, "n_evals") + share))
        for plan, share in zip(plans, shares, strict=True)
    ]


def _take_up(
    problem: pypesto.Problem, plans: list[Plan], saving: Saving
) -> tuple[list[Plan], checkpoints.Checkpoint]:
    budget = plans[0].budget
    run: dict[str, Any] = {
        "problem": checkpoints.fingerprint(problem),
        "method": saving.method,
        "name": saving.name,
        "keywords": saving.keywords,
        "seed": plans[0].seed,
        "workers": len(plans),
        "budget": {key: value for key, value in vars(budget).items() if math.isfinite(value)},
    }
    if not saving.resume:
        if saving.path.exists():
            raise InputError(f"{saving.path} exists. Resume from it, or choose another checkpoint.")
        return plans, checkpoints.Checkpoint(saving.path, run, {})
    saved = checkpoints.read(saving.path)
    checkpoints.check_match(saving.path, saved, run, problem)
    if saving.seed_is_given and saved["seed"] != run["seed"]:
        raise InputError(f"{saving.path} was written with seed={saved['seed']}, not {run['seed']}.")
    run["seed"] = saved["seed"]
    islands = _regrouped(saved["islands"], len(plans))
    seconds = max((state["seconds"] for state in islands.values()), default=0.0)
    resumed = []
    for number, plan in enumerate(plans):
        plan = replace(plan, seed=saved["seed"], saved=islands.get(str(number)))
        if islands and not plan.saved:  # a new island, which must not repeat a retired one
            plan = replace(plan, seed=saved["seed"] + int(seconds * 1e6) + 1, late=seconds)
        resumed.append(plan)
    return resumed, checkpoints.Checkpoint(saving.path, run, islands)


def _regrouped(islands: dict[str, Any], size: int) -> dict[str, Any]:
    """With fewer islands than before, the best ones go on, and the first inherits the rest."""
    if all(int(number) < size for number in islands):
        return islands
    ranked = sorted(islands.values(), key=lambda state: Point(*state["tally"]["best"]).merit)
    heir, retired = ranked[0], ranked[size:]
    own = Tally.from_state(heir["tally"])
    joint = total([own, *(Tally.from_state(state["tally"]) for state in retired)])
    heir["tally"] = joint.to_state()
    heir["kept"] = min((state["kept"] for state in [heir, *retired]), key=lambda point: point[0])
    return {str(number): state for number, state in enumerate(ranked[:size])}
