"""What cooperation and more cores buy.

python benchmarks/islands.py cec                    10 islands on CEC 2017 functions
python benchmarks/islands.py biopredyn FOLDER       10 islands on B2 and B4
python benchmarks/islands.py large FOLDER           B1, B3, B5 and B6, once each
python benchmarks/islands.py scaling PROBLEM        two workers against one
mpiexec -n 32 python benchmarks/islands.py ranks    throughput and the coordinator's load
"""

from __future__ import annotations

import functools
import sys
import time
from pathlib import Path
from typing import Any

import harness

harness.one_quiet_core()

import numpy as np
import pandas as pd
import pypesto
from functions import cec2017, rastrigin

from pypesto_global import SaCeSSOptimizer, fit, load_petab
from pypesto_global.islands import processes, team, world

MODES = {"saCeSS": "async", "np-eSS": "none", "CeSS": "sync"}
# The error to reach at D = 10, by the function's number in the iEACOP paper.
CEC_TARGETS = {4: 8.0, 6: 20.0, 9: 300.0, 15: 10.0}
# The values to reach of the saCeSS paper, as negative log-likelihoods.
TARGETS = {
    "B2": 22.5110,
    "B4": -200.7200,
    "B1": -18466.0565,
    "B3": -19210.0434,
    "B5": 106.2780,
    "B6": 56686.7981,
}


def run(problem: pypesto.Problem, **options: Any) -> dict[str, Any]:
    start = harness.cpu_with_children()
    result = fit(problem, **options).optimize_result[0]
    cpu, solved = harness.cpu_with_children() - start, result.stop_reason == "target"
    return {
        "cpu": cpu,
        "n_evals": result.n_fval,
        "fval": result.fval,
        "solved": solved,
        "fval0": result.fval0,
    }


def compare(
    name: str, problems: dict[str, tuple[pypesto.Problem, float]], seeds: int, **limits: Any
) -> None:
    records = harness.Records(harness.RESULTS / f"islands-{name}.jsonl")
    for seed in range(seeds):
        for label, (problem, target) in problems.items():
            for mode, cooperation in MODES.items():
                job = functools.partial(
                    run,
                    problem,
                    workers=10,
                    cooperation=cooperation,
                    target=target,
                    seed=seed,
                    **limits,
                )
                records.measure(job, problem=label, mode=mode, seed=seed)
    runs = pd.DataFrame(records.select()).groupby(["problem", "mode"])
    table = runs[["n_evals", "cpu"]].sum().div(runs["solved"].sum(), axis=0)
    table = table.assign(
        solved=runs["solved"].sum(), runs=runs.size(), median_value=runs["fval"].median()
    )
    harness.print_table(
        ["problem", "mode", *table.columns], table.reset_index().to_numpy().tolist()
    )
    for column in ("n_evals", "cpu"):
        by_mode = table[column].unstack()
        print(
            f"np-eSS over saCeSS, {column}: "
            f"{np.exp(np.log(by_mode['np-eSS'] / by_mode['saCeSS']).mean()):.2f}"
        )


def cec(seeds: str = "10") -> None:
    problems = {
        f"F{number}": (cec2017(number, 10), target) for number, target in CEC_TARGETS.items()
    }
    compare("cec", problems, int(seeds), max_evals=300_000)


def wall_seconds(cpu_seconds: float, workers: int) -> float:
    return cpu_seconds / min(workers, processes.available_cores())


def biopredyn(folder: str, cpu_seconds: str = "600") -> None:
    problems = {name: (load_petab(Path(folder) / name), TARGETS[name]) for name in ("B2", "B4")}
    compare("biopredyn", problems, 3, max_time=wall_seconds(float(cpu_seconds), 10))


def large(folder: str, seconds: str = "600", *names: str) -> None:
    records = harness.Records(harness.RESULTS / "large.jsonl")
    for name in names or ("B1", "B3", "B5", "B6"):
        problem = load_petab(Path(folder) / name)
        job = functools.partial(run, problem, max_time=float(seconds), target=TARGETS[name], seed=0)
        records.measure(job, problem=name, seconds=float(seconds))


def scaling(source: str) -> None:
    problem = load_petab(source)
    rates = np.zeros((2, 2))
    for seed in range(3):
        for workers in (1, 2):
            result = fit(problem, workers=workers, max_time=8, seed=seed).optimize_result[0]
            rates[:, workers - 1] += np.array([result.n_fval, result.n_grad]) / result.time / 3
    for kind, (one, two) in zip(("evaluations", "with derivatives"), rates, strict=True):
        print(f"{kind} per second: {one:.0f} and {two:.0f}; ratio {two / one:.2f}")


def ranks(seconds: float = 15.0) -> None:
    cheap, hubs = rastrigin(20, 0), []

    def slow(x: np.ndarray) -> float:
        time.sleep(0.01)
        return cheap.objective.fun(x)

    class WatchedHub(team.IslandHub):
        def close(self) -> None:
            hubs.append(self)
            super().close()

    team.IslandHub = WatchedHub
    size = world.world().size
    problem = pypesto.Problem(pypesto.Objective(fun=slow), cheap.lb, cheap.ub)
    result = SaCeSSOptimizer(max_time=seconds, seed=0).minimize(problem)
    if world.is_root():
        hub = hubs[0]
        print(
            f"{size} ranks: {100 * result.n_fval * 0.01 / size / result.time:.1f} % of "
            "ideal throughput"
        )
        print(
            f"coordinator: {100 * hub.cpu_seconds / result.time:.1f} % of a core, "
            f"{hub.n_messages / result.time:.0f} messages/s"
        )


if __name__ == "__main__":
    actions = {action.__name__: action for action in (cec, biopredyn, large, scaling, ranks)}
    if len(sys.argv) < 2 or sys.argv[1] not in actions:
        sys.exit(__doc__)
    actions[sys.argv[1]](*sys.argv[2:])
