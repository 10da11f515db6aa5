"""Takes up a checkpoint: exactly where it was cut, or else from its portable part."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...objective.accounting.record import RunRecord, total
from ...objective.cost import Cost
from ...objective.likelihood.prepared import PreparedProblem
from . import checkpoint as checkpoints
from .plan import Plan

RESTART_NOTICE = (
    "The checkpoint is from another version of the search, which restarts from the stored points; "
    "counts and optima are kept."
)


@dataclass(frozen=True)
class Saving:
    path: Path
    resume: bool
    method: dict[str, Any]  # what a resumed run must have in common with the saved one
    name: str
    keywords: dict[str, Any]  # those that `fit` takes over when it resumes
    seed_is_given: bool
    is_in_result_folder: bool


def matching_checkpoint(problem: PreparedProblem, saving: Saving, seed: int) -> dict[str, Any]:
    saved = checkpoints.read(saving.path)
    checkpoints.check_match(saving.path, saved, saving.method, problem)
    if saving.seed_is_given and saved["seed"] != seed:
        raise InputError(f"{saving.path} was written with seed={saved['seed']}, not {seed}.")
    return saved


def take_up(
    problem: PreparedProblem, plans: list[Plan], saving: Saving
) -> tuple[list[Plan], checkpoints.Checkpoint]:
    budget = plans[0].budget
    run: dict[str, Any] = {
        "problem": checkpoints.fingerprint(problem),
        "revision": checkpoints.REVISION,
        "method": saving.method,
        "name": saving.name,
        "integrator": problem.integrator,
        "keywords": saving.keywords,
        "seed": plans[0].seed,
        "workers": len(plans),
        "budget": {key: value for key, value in vars(budget).items() if math.isfinite(value)},
    }
    if not saving.resume:
        if saving.path.exists():
            raise InputError(f"{saving.path} exists. Resume from it, or choose another checkpoint.")
        return plans, checkpoints.Checkpoint(saving.path, run, {}, saving.is_in_result_folder)
    saved = matching_checkpoint(problem, saving, plans[0].seed)
    run["seed"] = saved["seed"]
    islands = _regrouped(saved["islands"], len(plans))
    seconds = max((state["portable"]["seconds"] for state in islands.values()), default=0.0)
    resumed = []
    for number, plan in enumerate(plans):
        plan = replace(plan, seed=saved["seed"], saved=islands.get(str(number)))
        if islands and not plan.saved:  # a new island, which must not repeat a retired one
            plan = replace(plan, seed=saved["seed"] + int(seconds * 1e6) + 1, late=seconds)
        resumed.append(plan)
    return resumed, checkpoints.Checkpoint(saving.path, run, islands, saving.is_in_result_folder)


def _regrouped(islands: dict[str, Any], size: int) -> dict[str, Any]:
    """With fewer islands than before, the best ones go on, and the first inherits the rest."""
    if all(int(number) < size for number in islands):
        return islands
    ranked = sorted(islands.values(), key=lambda state: state["portable"]["record"]["best"][0])
    heir, *retired = (state["portable"] for state in [ranked[0], *ranked[size:]])
    joint = total([RunRecord.from_state(state["record"]) for state in [heir, *retired]])
    heir["record"] = joint.to_state()
    heir["kept"] = min((state["kept"] for state in [heir, *retired]), key=lambda point: point[0])
    return {str(number): state for number, state in enumerate(ranked[:size])}


def in_problem_coordinates(cost: Cost, points: Array) -> Array:
    """Rows of all free parameters, with NaN for those that are not searched."""
    rows = np.full((len(points), cost.model.n_free), np.nan)
    for row, z in zip(rows, points, strict=True):
        row[cost.model.searched] = cost.box.outward(z)
    return rows


def restart_points(cost: Cost, population: dict[str, Any]) -> tuple[Array, Array]:
    """The stored best point, optima and population in search coordinates, best first."""
    record, box = cost.record, cost.box
    known = [record.verified, record.best, *(optimum.point for optimum in record.optima)]
    found = [(point.merit, cost.position(point.x)) for point in known if point.x.size]
    if "points" in population:
        middle = (box.lower + box.upper) / 2
        positions = map(cost.position, population["points"])
        points = [np.where(np.isnan(z), middle, z) for z in positions]
    else:
        points = [
            np.clip(z, box.lower, box.upper)
            for z in population["search_points"]
            if len(z) == len(box.lower)
        ]
    found += zip(population["values"], points, strict=False)
    distinct = {z.tobytes(): (value, z) for value, z in reversed(found) if value < math.inf}
    ranked = sorted(distinct.values(), key=lambda pair: pair[0])
    points = [z for _, z in ranked]
    return np.reshape(points, (len(points), len(box.lower))), np.array([v for v, _ in ranked])
