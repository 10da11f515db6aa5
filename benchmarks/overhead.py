"""What the package itself costs in time and memory.

python benchmarks/overhead.py search          microseconds per evaluation, and memory
python benchmarks/overhead.py memory FOLDER   peak memory beside a Fides multistart
python benchmarks/overhead.py loading         ten times the measurements
python benchmarks/overhead.py versions FOLDER TARGET   PEtab 2 beside PEtab 1
"""

from __future__ import annotations

import functools
import multiprocessing
import resource
import shutil
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import harness

harness.one_quiet_core()

import numpy as np
from functions import rastrigin

from pypesto_global import OPTIMIZERS, fit, load_petab
from pypesto_global.problem.reading.index import find_yaml


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def search_cost(method: str, preset: str, n_evals: int) -> tuple[float, float]:
    problem, x = rastrigin(30, 0), np.ones(30)
    start = time.process_time()
    for _ in range(20_000):
        problem.objective.fun(x)
    function = (time.process_time() - start) / 20_000
    start = time.process_time()
    result = OPTIMIZERS[method](max_evals=n_evals, seed=0, preset=preset).minimize(problem)
    return 1e6 * ((time.process_time() - start) / result.n_fval - function), peak_megabytes()


def search() -> None:
    rows = []
    for method in ("ess", "ssm", "ieacop", "dops"):
        for preset in ("default", "paper"):
            (_, small), (cost, large) = (
                in_new_process(search_cost, method, preset, n) for n in (20_000, 200_000)
            )
            rows.append([method, preset, f"{cost:.1f}", f"{100 * (large / small - 1):.1f}"])
    harness.print_table(["method", "preset", "microseconds per evaluation", "more memory, %"], rows)


def memory_of(folder: str, is_ours: bool) -> float:
    if is_ours:
        fit(load_petab(folder), max_time=10, seed=0)
    else:
        from peers import plain_problem, run_peer

        run_peer("fides", plain_problem(Path(folder)), 0, -np.inf, 10)
    return peak_megabytes()


def memory(folder: str) -> None:
    ours, theirs = (in_new_process(memory_of, folder, is_ours) for is_ours in (True, False))
    print(f"{ours:.0f} MB, against {theirs:.0f} MB for the multistart")


def loading() -> None:
    load_petab("alpha_pinene")
    for count in (10_000, 100_000):
        with tempfile.TemporaryDirectory() as folder:
            shutil.copytree(find_yaml("alpha_pinene").parent, folder, dirs_exist_ok=True)
            rows = "".join(
                f"{observable}\t{condition}\t{n + 1}\t{n % 97}.5\n"
                for n in range(count)
                for observable, condition in [_first_row()]
            )
            (Path(folder) / "measurements.tsv").write_text(
                "observableId\tsimulationConditionId\ttime\tmeasurement\n" + rows
            )
            start = time.process_time()
            load_petab(folder)
            seconds = time.process_time() - start
            tracemalloc.start()
            load_petab(folder)
            print(
                f"{count} rows: {seconds:.2f} s, {tracemalloc.get_traced_memory()[1] / 1e6:.1f} MB"
            )
            tracemalloc.stop()


@functools.cache
def _first_row() -> list[str]:
    return (
        (find_yaml("alpha_pinene").parent / "measurements.tsv")
        .read_text()
        .splitlines()[1]
        .split("\t")[:2]
    )


def versions(folder: str, target: str) -> None:
    from petab.v2.petab1to2 import petab1to2

    with tempfile.TemporaryDirectory() as converted:
        petab1to2(find_yaml(folder), converted)
        for version, problem in enumerate(map(load_petab, (folder, converted)), start=1):
            start = time.process_time()
            runs = [fit(problem, target=float(target), max_time=60, seed=s) for s in range(20)]
            solved = sum(run.optimize_result[0].stop_reason == "target" for run in runs)
            print(f"PEtab {version}: {(time.process_time() - start) / solved:.2f} s, {solved}/20")


if __name__ == "__main__":
    actions = {
        "search": search,
        "memory": memory,
        "loading": loading,
        "versions": versions,
    }
    if len(sys.argv) < 2 or sys.argv[1] not in actions:
        sys.exit(__doc__)
    actions[sys.argv[1]](*sys.argv[2:])
