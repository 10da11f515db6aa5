"""The methods side by side: expected CPU seconds to the best known fit, and where runs stop.

    python benchmarks/race.py methods COLLECTION --problems Boehm Fujita ...
    python benchmarks/race.py stops COLLECTION ... --problems ...

COLLECTION has one PEtab folder per problem, and best-known.tsv with the columns problem and
best_known; variants.py makes further ones. Runs that are on record are not repeated.
"""

from __future__ import annotations

import argparse
import functools
import math
import time
from pathlib import Path
from typing import Any

import harness

harness.one_quiet_core()

import pypesto
from ours import RUNNERS, run_ours

from pypesto_global import fit, load_petab
from pypesto_global.objective.likelihood.routes import Route, model_for


def built(folder: Path) -> pypesto.Problem:
    """Nobody's compile is timed."""
    model_for(problem := load_petab(folder), Route())
    return problem


def to_target(name: str, problem: pypesto.Problem, seed: int, target: float, limit: float) -> Any:
    if name != "sacess":
        found = run_ours(name, problem, seed, target, limit)
        return {"cpu": found["cpu"], "fval": found["fval"]}
    start = harness.cpu_with_children()
    best = fit(problem, workers=2, seed=seed, target=target, max_time=limit / 2).optimize_result[0]
    return {"cpu": harness.cpu_with_children() - start, "fval": best.fval}


def methods(problems: dict[Path, float], seeds: int, limit: float) -> None:
    records, names, rows = (
        harness.Records(harness.RESULTS / "methods.jsonl"),
        [*RUNNERS, "sacess"],
        [],
    )
    for folder, best in problems.items():
        problem, target, row = built(folder), best + harness.MARGIN, [folder.name.split("_")[0]]
        for name in names:
            key = {"problem": folder.name, "runner": name, "limit": limit}
            for seed in range(seeds):
                records.measure(
                    functools.partial(to_target, name, problem, seed, target, limit),
                    **key,
                    seed=seed,
                )
            runs = records.select(**key)
            solved = sum(run["fval"] <= target for run in runs)
            row.append(
                f"{sum(run['cpu'] for run in runs) / solved:.2g} ({solved})" if solved else "(0)"
            )
        rows.append(row)
    harness.print_table(["problem", *names], rows)


def to_own_stop(problem: pypesto.Problem, seed: int) -> dict[str, Any]:
    start, best = time.process_time(), fit(problem, seed=seed).optimize_result[0]
    counts = {
        name: best[name] for name in ("fval", "stop_reason", "n_searches", "n_agreeing_searches")
    }
    return {"cpu": time.process_time() - start} | counts


def stops(problems: dict[Path, float], seeds: int) -> None:
    records, rows = harness.Records(harness.RESULTS / "stops.jsonl"), []
    for folder, best in problems.items():
        problem = built(folder)
        for seed in range(seeds):
            records.measure(
                functools.partial(to_own_stop, problem, seed), problem=folder.name, seed=seed
            )
        runs = records.select(problem=folder.name)
        short = [run["stop_reason"] for run in runs if run["fval"] > best + harness.MARGIN]
        rows.append(
            [folder.name, len(runs), math.fsum(r["cpu"] for r in runs) / len(runs), " ".join(short)]
        )
    harness.print_table(["problem", "runs", "CPU seconds", "those that stopped short"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("what", choices=("methods", "stops"))
    parser.add_argument("collections", type=Path, nargs="+")
    parser.add_argument("--problems", nargs="+", default=[""], help="beginnings of folder names")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--limit", type=float, default=5, help="CPU seconds of a method's run")
    arguments = parser.parse_args()
    problems = harness.best_known(arguments.collections, arguments.problems)
    if arguments.what == "methods":
        methods(problems, arguments.seeds, arguments.limit)
    else:
        stops(problems, arguments.seeds)


if __name__ == "__main__":
    main()
