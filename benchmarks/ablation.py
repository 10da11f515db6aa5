"""What each part of the search is worth: the CPU time to the best known fit without it.

    python benchmarks/ablation.py COLLECTION ... [--problems ...] [--parts ...] [--seeds N]

variants.py makes collections that the search was not tuned on. AMICI verifies nothing here, since
that would take longer than many a search.
"""

from __future__ import annotations

import argparse
import contextlib
import itertools
import time
from pathlib import Path
from typing import Any
from unittest.mock import patch

import harness

harness.one_quiet_core()

import numpy as np
import pandas as pd
import pypesto

from pypesto_global import load_petab
from pypesto_global.objective.accounting.budget import Budget, Stop, StopReason
from pypesto_global.objective.likelihood.evaluation import Evaluation
from pypesto_global.objective.likelihood.prepared import take_apart
from pypesto_global.objective.likelihood.routes import Route
from pypesto_global.objective.setup import cost_for
from pypesto_global.optimization.search import short_search
from pypesto_global.optimization.search.ess import ESSOptions
from pypesto_global.optimization.search.iterated_descent import IteratedDescent
from pypesto_global.optimization.search.landscape import Landscape
from pypesto_global.simulation.interface import Accuracy

WITHOUT = {
    "nothing": contextlib.nullcontext(),
    "slides": patch.object(short_search, "SHARES", {"jump": 1.0}),
    "jumps": patch.object(short_search, "SHARES", {"slide": 1.0}),
    "both": patch.object(short_search, "SHARES", {"fresh": 1.0}),
    "typical sizes": patch.object(
        Landscape, "near_typical", lambda own, rng: own.uniform(rng, 1)[0]
    ),
    "lifting": patch.object(Landscape, "lifted", lambda _, point: point),
    "opening": patch.object(short_search, "OPENING", 1),
}
_SET_UP = 0.005  # seconds that are added to each run, so that the shortest do not rule the mean


def to_target(problem: pypesto.Problem, part: str, seed: int, target: float, limit: float) -> Any:
    cost: Any = cost_for(problem, Route(), Budget(target=target))
    cost.model.verify = lambda x: Evaluation(cost.model.value_at(x, Accuracy.FULL), x, exact=True)
    cost.verifier.self_check, start = None, time.process_time()
    cost.model.second_opinion = lambda *_: None

    def tick() -> None:
        if time.process_time() > start + limit:
            raise Stop(StopReason.MAX_TIME)

    cost.meter.on_tick = tick
    search = IteratedDescent(
        Landscape(cost, "auto", True), ESSOptions(), np.random.default_rng(seed)
    )
    try:
        with WITHOUT[part]:
            while True:
                cost.begin_step()
                search.step()
    except Stop as stop:
        return {
            "cpu": round(time.process_time() - start, 4),
            "solved": stop.reason == StopReason.TARGET,
        }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("collections", type=Path, nargs="+")
    parser.add_argument("--problems", nargs="+", default=[""], help="beginnings of folder names")
    parser.add_argument("--parts", nargs="+", default=list(WITHOUT), choices=WITHOUT)
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--limit", type=float, default=2.5, help="CPU seconds of a run")
    arguments, records = parser.parse_args(), harness.Records(harness.RESULTS / "ablation.jsonl")
    for folder, best in harness.best_known(arguments.collections, arguments.problems).items():
        problem, goal = take_apart(load_petab(folder)), (best + harness.MARGIN, arguments.limit)
        for seed, part in itertools.product(range(arguments.seeds), arguments.parts):
            if not records.select(**(key := {"problem": folder.name, "part": part, "seed": seed})):
                records.add(key | to_target(problem, part, seed, *goal))
    runs = pd.DataFrame(records.select())
    runs["log"] = np.log(runs["cpu"] * np.where(runs["solved"], 1, 2) + _SET_UP)
    logs = runs.pivot(index=["problem", "seed"], columns="part", values="log")
    gaps = logs.sub(logs["nothing"], axis=0)
    table = pd.DataFrame({"times as long": np.exp(gaps.mean()), "error": gaps.sem()})
    table["unsolved"] = (~runs["solved"]).groupby(runs["part"]).sum()
    harness.print_table(["without", *table.columns], table.reset_index().to_numpy().tolist())


if __name__ == "__main__":
    main()
