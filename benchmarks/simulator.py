"""The generated simulator beside AMICI's, and this version beside the first release.

    python benchmarks/simulator.py speed COLLECTION           evaluations and descents
    python benchmarks/simulator.py release COLLECTION SOURCE  time to solve
    python benchmarks/simulator.py command FOLDER SOURCE      empty cache to report, and memory

SOURCE is a folder with the first release's package: pip install --no-deps --target SOURCE CHECKOUT.
Its models are cached beside it. Both sides of each figure take turns in one run.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import harness

harness.one_quiet_core()

import functools

import numpy as np
import pandas as pd

from pypesto_global import fit, load_petab

LARGE = ("Chen", "SalazarCavazos")  # over 40 states
TOLERANCES = 10.0 ** -np.arange(2, 6.1, 0.5)


def geometric_mean(values: Any) -> float:
    return float(np.exp(np.mean(np.log(np.array(values, dtype=float)))))


def yaml_of(folder: Path) -> str:
    return str(min(folder.glob("*.yaml"), key=lambda file: file.stem != folder.name))


def speed_of(folder: Path) -> dict[str, float]:
    """At points that a search visits. The generated simulator gets the loosest tolerance at which
    its median error is no more than that of AMICI's rough evaluations."""
    from pypesto_global.descent import compiled
    from pypesto_global.likelihood.evaluation import Quantity
    from pypesto_global.likelihood.routes import Route, model_for
    from pypesto_global.simulation.interface import Accuracy

    problem, follow = load_petab(yaml_of(folder)), compiled._follow
    ours, theirs = (model_for(problem, Route(simulator=name)) for name in ("generated", "amici"))
    visited = []

    def watched(cost: Any, state: Any) -> Any:
        ending = follow(cost, state)
        visited.append(state.held["iterates"][state.n_iterates // 2, 2:].copy())
        return ending

    compiled._follow = watched
    rates, found = [], {}
    for name, seconds in (("generated", 3), ("amici", 6)):
        start = time.process_time()
        run = fit(problem, simulator=name, max_time=seconds, seed=0).optimize_result[0]
        rates.append(max(run.n_descents, 1) / (time.process_time() - start))
    points = [x[ours.searched] for x in visited[:: 1 + len(visited) // 8]]
    exact = [theirs.evaluate(x, Quantity.GRADIENT, Accuracy.FULL) for x in points]
    cases = [(x, e) for x, e in zip(points, exact, strict=True) if e.gradient is not None]

    def measure(model: Any, quantity: Quantity) -> tuple[float, float]:
        errors, times = [], []
        for x, right in cases:
            for _ in range(2):  # The second finds the caches warm.
                getattr(model.simulator, "_recent", {}).clear()
                start = time.process_time()
                own = model.evaluate(x, quantity, Accuracy.ROUGH)
            times.append(time.process_time() - start)
            if quantity == Quantity.VALUE:
                errors.append(abs(own.value - right.value) / right.unit)
            else:
                wrong = np.inf if own.hessian is None else own.hessian - right.hessian
                errors.append(np.linalg.norm(wrong) / np.linalg.norm(right.hessian))
        return max(float(np.median(errors)), 1e-7), float(np.median(times))

    level = ours.simulator.tolerances[Accuracy.ROUGH]
    share, level.max_steps = level.absolute / level.relative, 20_000
    for label, quantity in (("value", Quantity.VALUE), ("with Jacobian", Quantity.GRADIENT)):
        allowed, slow = measure(theirs, quantity)
        for tolerance in TOLERANCES:
            level.relative, level.absolute = tolerance, tolerance * share
            error, fast = measure(ours, quantity)
            if error <= allowed:
                break
        found[label] = slow / fast
    return found | {"descents": rates[0] / rates[1]}


def share_of(folder: Path) -> dict[str, float]:
    """Of a fit's CPU time, set-up included, within our own C and within AMICI's solver."""
    from amici._installation import amici as core

    from pypesto_global.likelihood.compiled import core_library

    problem, inside = load_petab(yaml_of(folder)), [0.0]
    fit(problem, max_evals=10, seed=0)

    def timed(function: Any) -> Any:
        def call(*arguments: Any) -> Any:
            start = time.process_time()
            output = function(*arguments)
            inside[0] += time.process_time() - start
            return output

        return call

    for owner, names in ((core_library(), ("descend", "evaluate")), (core, ("run_simulations",))):
        for name in names:
            setattr(owner, name, timed(getattr(owner, name)))
    start = time.process_time()
    fit(problem, max_time=3, seed=0)
    return {"compiled share": inside[0] / (time.process_time() - start)}


def speed(collection: str) -> None:
    records, shares = (
        harness.Records(harness.RESULTS / f"{n}.jsonl") for n in ("simulator", "share")
    )
    for folder in sorted(Path(collection).glob("*/")):
        if not folder.name.startswith("Chen"):
            for own, measure in ((records, speed_of), (shares, share_of)):
                own.measure(functools.partial(measure, folder), problem=folder.name.split("_")[0])
    table = pd.DataFrame(records.select()).merge(pd.DataFrame(shares.select())).set_index("problem")
    table.loc["geometric mean, up to 40 states"] = table.drop(list(LARGE), errors="ignore").apply(
        geometric_mean
    )
    harness.print_table(["", *table.columns], table.round(2).reset_index().to_numpy().tolist())


def environment(source: str | None, cache: str | None = None) -> dict[str, str]:
    own = {"PYTHONPATH": source, "PYPESTO_GLOBAL_CACHE": cache or (source and f"{source}-cache")}
    return os.environ | {name: value for name, value in own.items() if value}


def serve() -> None:
    """Runs the fits that are asked for on standard input, with whichever version is imported."""
    problems = {}
    for line in sys.stdin:
        path, options = json.loads(line)
        if path not in problems:
            problems[path] = load_petab(path)
            fit(problems[path], max_evals=10, seed=0)  # Nobody's compile is timed.
        start = time.process_time()
        run = fit(problems[path], **options).optimize_result[0]
        print(json.dumps({"cpu": time.process_time() - start, "fval": run.fval}), flush=True)


def release(collection: str, source: str, seeds: str = "3", limit: str = "40") -> None:
    records, pipe = harness.Records(harness.RESULTS / "release.jsonl"), subprocess.PIPE
    servers = {
        version: subprocess.Popen(
            [sys.executable, __file__, "serve"],
            stdin=pipe,
            stdout=pipe,
            text=True,
            env=environment(path),
        )
        for version, path in (("now", None), ("first", source))
    }
    known = harness.best_known([Path(collection)])
    for seed in range(int(seeds)):
        for folder, best in known.items():
            key = {"problem": folder.name.split("_")[0], "seed": seed}
            for version, server in servers.items():
                if key["problem"] in ("Borghans", "Chen", "Isensee") or records.select(
                    **key, version=version
                ):
                    continue
                options = {"seed": seed, "target": best + 1.92, "max_time": float(limit)}
                print(json.dumps([yaml_of(folder), options]), file=server.stdin, flush=True)
                run = json.loads(server.stdout.readline())
                records.add(key | run | {"version": version, "solved": run["fval"] <= best + 1.92})
    for server in servers.values():
        server.communicate()
    totals = pd.DataFrame(records.select()).groupby(["problem", "version"])[["cpu", "solved"]].sum()
    # A version that never got there is credited with one success.
    table = (totals["cpu"] / totals["solved"].clip(lower=1)).unstack()
    table = table.assign(ratio=table["first"] / table["now"]).join(
        totals["solved"].unstack(), rsuffix=" solved"
    )
    harness.print_table(["", *table.columns], table.reset_index().to_numpy().tolist())
    print(
        "geometric mean, up to 40 states:",
        geometric_mean(table["ratio"].drop(list(LARGE), errors="ignore")),
    )


def command(folder: str, source: str) -> None:
    """With no budget. Memory is that of a second run, in which no compiler takes part."""
    for version, path in (("now", None), ("first", source)):
        with tempfile.TemporaryDirectory() as scratch:
            line = [
                sys.executable,
                "-m",
                "pypesto_global",
                "fit",
                str(Path(folder).absolute()),
                "--seed",
                "0",
            ]
            for cache in ("empty", "warm"):
                start, quiet = time.monotonic(), subprocess.DEVNULL
                process = subprocess.Popen(
                    line, cwd=scratch, env=environment(path, scratch), stdout=quiet, stderr=quiet
                )
                _, status, usage = os.wait4(process.pid, 0)
                assert status == 0
                seconds, megabytes = time.monotonic() - start, usage.ru_maxrss / 1024
                print(f"{version}, {cache} cache: {seconds:.1f} s, {megabytes:.0f} MB")


if __name__ == "__main__":
    actions = {action.__name__: action for action in (speed, release, command, serve)}
    if len(sys.argv) < 2 or sys.argv[1] not in actions:
        sys.exit(__doc__)
    actions[sys.argv[1]](*sys.argv[2:])
