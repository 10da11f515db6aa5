"""What cooperation and more cores buy.

python benchmarks/islands.py race FOLDER TARGET [lopsided]    8 islands, and one search
python benchmarks/islands.py cec                    10 islands on CEC 2017 functions
python benchmarks/islands.py biopredyn FOLDER       10 islands on B2 and B4
python benchmarks/islands.py scaling PROBLEM        two workers against one
mpiexec -n 32 python benchmarks/islands.py ranks PROBLEM    the coordinator's load
"""

from __future__ import annotations

import contextlib
import functools
import os
import signal
import statistics
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

import harness

harness.one_quiet_core()

import numpy as np
import pandas as pd
import psutil
import pypesto
from functions import cec2017
from variants import lopsided

from pypesto_global import SaCeSSOptimizer, fit, load_petab
from pypesto_global.cores import available_cores
from pypesto_global.optimization.islands import group as worker_group
from pypesto_global.optimization.islands import world

CPU_LIMIT = 600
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
        "n_descents": result.n_descents,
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


def within_cpu_limit(problem: pypesto.Problem, **options: Any) -> dict[str, Any]:
    """Ctrl-C ends it once this process and its islands have used the limit together."""

    def watch() -> None:
        while not done.wait(0.5):
            with contextlib.suppress(psutil.Error):
                family = [psutil.Process(), *psutil.Process().children()]
                if sum(sum(own.cpu_times()[:2]) for own in family) > CPU_LIMIT:
                    return os.kill(os.getpid(), signal.SIGINT)
        return None

    signal.signal(signal.SIGINT, signal.default_int_handler)
    done = threading.Event()
    threading.Thread(target=watch, daemon=True).start()
    found = run(problem, max_time=1e9, **options)
    done.set()
    return found


def race(folder: str, target: str, bounds: str = "published", seeds: str = "0:5") -> None:
    """The CPU time to the target. With lopsided bounds, each seed has its own."""
    records, name = harness.Records(harness.RESULTS / "islands-race.jsonl"), Path(folder).name
    modes = {
        "cooperating": {"workers": 8},
        "independent": {"workers": 8, "cooperation": "none"},
        "one search": {},
    }
    for seed in range(*map(int, seeds.split(":"))):
        with tempfile.TemporaryDirectory() as scratch:
            if bounds == "lopsided":
                lopsided(Path(folder), Path(scratch), np.random.default_rng(seed))
            problem = load_petab(scratch if bounds == "lopsided" else folder)
        fit(problem, max_evals=10)  # Nobody's compile is timed.
        for mode, options in modes.items():
            goal = {"target": float(target), "seed": seed}
            job = functools.partial(within_cpu_limit, problem, **goal, **options)
            records.measure(job, problem=name, mode=mode, seed=seed)
    runs = pd.DataFrame(records.select(problem=name)).groupby("mode")
    table = runs.agg(solved=("solved", "sum"), cpu=("cpu", statistics.geometric_mean))
    harness.print_table(["", "solved", "CPU seconds"], table.reset_index().to_numpy().tolist())


def wall_seconds(cpu_seconds: float, workers: int) -> float:
    return cpu_seconds / min(workers, available_cores())


def biopredyn(folder: str, cpu_seconds: str = "600") -> None:
    problems = {name: (load_petab(Path(folder) / name), TARGETS[name]) for name in ("B2", "B4")}
    compare("biopredyn", problems, 3, max_time=wall_seconds(float(cpu_seconds), 10))


def scaling(source: str) -> None:
    problem = load_petab(source)
    rates = np.zeros((2, 2))
    for seed in range(3):
        for workers in (1, 2):
            result = fit(problem, workers=workers, max_time=8, seed=seed).optimize_result[0]
            rates[:, workers - 1] += np.array([result.n_fval, result.n_grad]) / result.time / 3
    for kind, (one, two) in zip(("evaluations", "with derivatives"), rates, strict=True):
        print(f"{kind} per second: {one:.0f} and {two:.0f}; ratio {two / one:.2f}")


def ranks(source: str, seconds: str = "10") -> None:
    """The CPU time of the coordinator against that of all ranks, however few their cores."""
    problem, hubs = load_petab(source), []

    class WatchedHub(worker_group.IslandHub):
        def close(self) -> None:
            hubs.append(self)
            super().close()

    worker_group.IslandHub = WatchedHub
    group, start = world.world(), time.process_time()
    result = SaCeSSOptimizer(max_time=float(seconds), seed=0).minimize(problem)
    spent = group.communicator.reduce(time.process_time() - start)
    if world.is_root():
        hub = hubs[0]
        print(f"{group.size} ranks, {result.n_descents} descents, {hub.n_messages} messages")
        print(f"coordinator: {hub.cpu_seconds:.2f} CPU seconds of {spent:.1f}")


if __name__ == "__main__":
    actions = {action.__name__: action for action in (race, cec, biopredyn, scaling, ranks)}
    if len(sys.argv) < 2 or sys.argv[1] not in actions:
        sys.exit(__doc__)
    actions[sys.argv[1]](*sys.argv[2:])
