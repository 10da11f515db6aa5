"""Large models: the CPU time to a value, and the cost of one evaluation.

    python benchmarks/large.py search FOLDER --target F --limit S [--lopsided] [--runner fides]
    python benchmarks/large.py cost FOLDER ...
    python benchmarks/large.py build FOLDER ...
    python benchmarks/large.py threads FOLDER ...
    python benchmarks/large.py gradient FOLDER ...

A search writes each gain to results/large.jsonl as it comes.
"""

from __future__ import annotations

import argparse
import contextlib
import functools
import itertools
import math
import os
import tempfile
import time
from pathlib import Path
from typing import Any

import harness

harness.one_quiet_core()

import numpy as np
from amici.sim.sundials import SensitivityMethod
from harness import timed
from islands import run as run_islands
from ours import run_ours
from peers import PEERS, plain_problem, run_peer
from variants import lopsided

from pypesto_global import load_petab
from pypesto_global.objective.accounting.budget import Budget, Stop
from pypesto_global.objective.accounting.record import RunRecord
from pypesto_global.objective.host.load import study_of
from pypesto_global.objective.host.scales import nominal_or_middle
from pypesto_global.objective.likelihood.routes import Route, model_for
from pypesto_global.objective.setup import cost_for
from pypesto_global.optimization.search.landscape import Landscape
from pypesto_global.optimization.search.short_search import PATIENCE
from pypesto_global.simulation.interface import Accuracy

RECORDS = harness.Records(harness.RESULTS / "large.jsonl")


def search(arguments: argparse.Namespace, scratch: Path) -> None:
    (folder,) = arguments.folders
    key = {"problem": folder.name, "lopsided": arguments.lopsided}
    key |= {"runner": arguments.runner, "seed": arguments.seed}
    if arguments.lopsided:
        lopsided(folder, folder := scratch / folder.name, np.random.default_rng(arguments.seed))
    model_for(problem := load_petab(folder), Route())
    goal, shown = (arguments.seed, arguments.target, arguments.limit), [math.inf]

    def on_gain(seconds: float, value: float) -> None:
        if shown[0] - value > 0.02 * abs(value):
            shown[0] = value
            RECORDS.add(key | {"at": round(seconds, 1), "fval": value})

    if arguments.runner in PEERS:
        found = run_peer(arguments.runner, problem, *goal)
    elif arguments.runner == "islands":  # Here the limit is in wall seconds.
        found = run_islands(
            problem, workers=8, **dict(zip(("seed", "target", "max_time"), goal, strict=True))
        )
    else:
        found = run_ours(arguments.runner, problem, *goal, on_gain)
    RECORDS.add(key | {"limit": arguments.limit, "cpu": found["cpu"], "fval": found["fval"]})


def cost(folder: Path) -> dict[str, Any]:
    """At the nominal values, which only place the measurement. AMICI gets the loosest tolerance
    at which its value is as right as ours, and its gradient comes by adjoints.
    """
    problem = load_petab(folder)
    x = nominal_or_middle(study_of(problem))[problem.x_free_indices]
    model, objective = model_for(problem, Route(closed_forms=False)), problem.objective
    right, row = objective(x), {}
    is_fine_enough = abs(model.value_at(x, Accuracy.FINE) - right) < 0.1
    accuracy = Accuracy.FINE if is_fine_enough else Accuracy.FULL
    for name, order in (("value", 0), ("gradient", 1)):
        wanted = model.derivatives_of_order(order)
        found, row[name] = timed(lambda w=wanted: model.evaluate_as(x, w, accuracy))
    row["error"] = abs(found.value - right)
    objective.amici_solver.set_sensitivity_method(SensitivityMethod.adjoint)
    for rtol in 10.0 ** -np.arange(3, 9):
        objective.amici_solver.set_relative_tolerance(rtol)
        if abs(objective(x) - right) <= row["error"]:
            break
    row |= {"amici_rtol": rtol, "amici_value": timed(lambda: objective(x))[1]}
    for rtol in 10.0 ** -np.arange(
        round(-np.log10(row["amici_rtol"])), 2, -1
    ):  # looser, until it exists
        objective.amici_solver.set_relative_tolerance(rtol)
        slopes, seconds = timed(lambda: objective(x, (1,)))
        if np.isfinite(slopes).all():
            return row | {"amici_gradient": seconds, "amici_gradient_rtol": rtol}
    return row


def build(folder: Path, runner: str, scratch: Path) -> dict[str, Any]:
    """With an empty cache. Ours builds both simulators, and plain pyPESTO has AMICI build one."""
    os.environ["PYPESTO_GLOBAL_CACHE"], start = str(scratch / runner), harness.cpu_with_children()
    if runner == "amici":
        plain_problem(folder, scratch / runner)
    else:
        model_for(load_petab(folder), Route(simulator="generated"))
    return {"cpu": harness.cpu_with_children() - start, "megabytes": harness.peak_megabytes()}


def gradient(folder: Path) -> dict[str, Any]:
    """By adjoints, at the nominal values. network.py writes problems of any size."""
    problem = load_petab(folder)
    x = nominal_or_middle(study_of(problem))[problem.x_free_indices]
    model = model_for(problem, Route(closed_forms=False, may_be_matrix_free=True))
    seconds = timed(lambda: model.evaluate_gradient(x, Accuracy.ROUGH))[1]
    return {"conditions": len(model.design.conditions), "gradient": seconds}


def threads(folder: Path, most_evals: int) -> dict[str, Any]:
    """Wall seconds of one descent from a random start, on one core and on two, by turns."""
    cost = cost_for(load_petab(folder), Route(), Budget())
    cost.verifier.verifies, cost.verifier.self_check = False, None
    land, walls, ends = Landscape(cost, "auto", True), {1: [], 2: []}, set()
    starts = (land.near_typical(np.random.default_rng(seed)) for seed in itertools.count())
    start = next(point for point in starts if land.value(point) < math.inf)
    while len(walls[2]) < 2 or (sum(walls[1]) < 3 and len(walls[2]) < 10):
        for count, own in walls.items():
            cost.record.become(RunRecord())
            cost.meter.budget, began = Budget(max_evals=most_evals), time.monotonic()
            cost.meter.hold_back(0.0)
            with cost.model.on_threads(count), contextlib.suppress(Stop):
                land.descend(start.copy(), patience=PATIENCE, rival=math.inf)
            own.append(time.monotonic() - began)
            ends.add(cost.record.best.value)
    assert len(ends) == 1, "The result depends on the number of threads."
    return {"one": min(walls[1]), "two": min(walls[2]), "n_evals": cost.record.n_evals}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("what", choices=("search", "cost", "build", "threads", "gradient"))
    parser.add_argument("folders", type=Path, nargs="*")
    parser.add_argument("--target", type=float, default=-math.inf)
    parser.add_argument("--limit", type=float, default=600, help="CPU seconds")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--runner", default="ess", choices=("ess", "islands", *PEERS))
    parser.add_argument("--evals", type=int, default=1000, help="the most of a descent")
    parser.add_argument("--lopsided", action="store_true")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.what == "search":
            search(arguments, Path(scratch))
        elif arguments.what == "cost":
            for folder in arguments.folders:
                RECORDS.measure(lambda f=folder: cost(f), cost_of=folder.name)
        elif arguments.what == "build":
            for folder, runner in itertools.product(arguments.folders, ("ours", "amici")):
                job = functools.partial(build, folder, runner, Path(scratch))
                RECORDS.measure(job, build_of=folder.name, runner=runner)
        elif arguments.what == "threads":
            for folder in arguments.folders:
                RECORDS.measure(
                    lambda f=folder: threads(f, arguments.evals), threads_of=folder.name
                )
        else:
            for folder in arguments.folders:
                RECORDS.measure(lambda f=folder: gradient(f), gradient_of=folder.name)


if __name__ == "__main__":
    main()
