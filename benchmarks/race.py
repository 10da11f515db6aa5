"""The race: expected CPU time to the best known fit, beside the peers.

    python benchmarks/race.py run COLLECTION ... [--problems ...] [--runners ...]
    python benchmarks/race.py table COLLECTION [--plot FILE]
    python benchmarks/race.py stops COLLECTION --runners ess-no-budget --limit 1200

COLLECTION has one PEtab folder per problem, and best-known.tsv with the columns problem and
best_known; variants.py makes further ones. Runs that are on record are not repeated, so
several of these can share the work.
"""

from __future__ import annotations

import argparse
import functools
import math
import statistics
from pathlib import Path
from typing import Any

import harness

harness.one_quiet_core()

import numpy as np
import pypesto
from ours import RUNNERS, run_ours
from peers import PEERS, plain_problem, run_peer
from two_workers import ours_on_two, pyscat_on_two

from pypesto_global import load_petab
from pypesto_global.likelihood.routes import Route, model_for

MARGIN = 1.92
USED_IN_TUNING = ["Boehm_", "Borghans_", "Elowitz_", "Fujita_", "Okuonghae_", "Zhao_"]
SET_ASIDE = ["Bachmann_", "Bertozzi_", "Fiedler_", "Lucarelli_", "SalazarCavazos_", "Sneyd_"]
Runs = list[dict[str, Any]]


def built(folder: Path) -> pypesto.Problem:
    """Nobody's compile is timed."""
    model_for(problem := load_petab(folder), Route())
    return problem


def on_record(records: harness.Records, limit: float, **key: Any) -> Runs:
    """One run per seed. A longer run also stands for a shorter one, cut off at the limit."""
    runs = {}
    for run in records.select(**key):
        if run["limit"] >= limit or run["cpu"] < 0.95 * run["limit"]:
            values = [value for at, value in run["trace"] if at <= limit * 1.01]
            cut = {
                "limit": limit,
                "cpu": min(run["cpu"], limit),
                "fval": min(values, default=math.inf),
            }
            runs[run["seed"]] = run | cut
    return list(runs.values())


def run(
    arguments: argparse.Namespace, targets: dict[Path, float], records: harness.Records
) -> None:
    has_peers = any(runner.startswith(tuple(PEERS)) for runner in arguments.runners)
    plain, own = (
        functools.cache(plain_problem if has_peers else lambda _: None),
        functools.cache(built),
    )
    for seed in range(arguments.seeds):
        for folder, target in targets.items():
            for runner in arguments.runners:
                key = {"problem": folder.name, "runner": runner, "seed": seed}
                if on_record(records, arguments.limit, **key):
                    continue
                if runner in PEERS:
                    job = functools.partial(run_peer, runner, plain(folder))
                elif runner == "pyscat-2":
                    job = functools.partial(pyscat_on_two, plain(folder))
                elif runner == "sacess-2":
                    job = functools.partial(ours_on_two, own(folder), plain(folder))
                else:
                    job = functools.partial(run_ours, runner, own(folder), plain(folder))
                job = functools.partial(job, seed, target, arguments.limit)
                records.measure(job, **key, limit=arguments.limit)


def time_to(run: dict[str, Any], level: float) -> float:
    return next(
        (at for at, value in run["trace"] if value <= level and at <= run["limit"]), math.inf
    )


def expected_time(runs: Runs, level: float) -> tuple[float, int]:
    """The time of all runs over the number that reached the level, and that number."""
    times = [time_to(run, level) for run in runs]
    solved = sum(time < math.inf for time in times)
    total = sum(min(time, run["cpu"]) for time, run in zip(times, runs, strict=True))
    return total / solved if solved else math.inf, solved


def level_for(runs: dict[str, Runs], target: float) -> float:
    """The target, or the best peer's median final value where no peer reached it."""
    peers = [runs[name] for name in PEERS if runs.get(name)]
    if not peers or any(expected_time(own, target)[1] for own in peers):
        return target
    return min(statistics.median(run["fval"] for run in own) for own in peers)


def table(
    arguments: argparse.Namespace, targets: dict[Path, float], records: harness.Records
) -> None:
    names, rows, ratios, medians = arguments.runners, [], [], []
    multiples: list[list[float]] = []
    solved_at: dict[str, list[float]] = {name: [] for name in names}
    for folder, target in targets.items():
        found = {
            n: on_record(records, arguments.limit, problem=folder.name, runner=n) for n in names
        }
        runs = {
            n: [run for run in own if run["seed"] < arguments.seeds] for n, own in found.items()
        }
        level, problem = level_for(runs, target), folder.name.split("_")[0]
        scores = {name: expected_time(runs[name], level) for name in names}
        cells = [
            f"{time:.3g} ({n}/{len(runs[name])})".replace("inf", "-")
            for name, (time, n) in scores.items()
        ]
        # A rival that never got there is credited with one success, so its ratio is a lower limit.
        rivals = [
            min(scores[n][0], sum(run["cpu"] for run in runs[n])) or math.nan for n in names[1:]
        ]
        multiples.append([rival / scores[names[0]][0] for rival in rivals])
        ratios.append(np.fmin.reduce([math.nan, *multiples[-1]]))
        rows.append([problem, f"+{level - target + MARGIN:.3g}", *cells, f"{ratios[-1]:.3g}"])
        for name in names:
            solved_at[name] += [time_to(run, target) for run in runs[name]]
        medians.append([problem, *(_median(runs[name], target) for name in names)])
    means = np.exp(np.mean(np.log(np.c_[multiples, ratios]), axis=0))
    rows.append([f"over {names[0]}, geometric mean", "", "1", *(f"{mean:.3g}" for mean in means)])
    harness.print_table(["problem", "level", *names, "ratio"], rows)
    print("Median CPU seconds to solve (runs solved; median final value above the best known):\n")
    harness.print_table(["problem", *names], medians)
    print({name: f"{np.isfinite(times).sum()}/{len(times)}" for name, times in solved_at.items()})
    if arguments.plot:
        plot(solved_at, arguments.limit, arguments.plot)


def _median(runs: Runs, target: float) -> str:
    if not runs:
        return ""
    times = [time_to(run, target) for run in runs]
    gap = statistics.median(run["fval"] for run in runs) - target + MARGIN
    return f"{statistics.median(times):.3g} ({np.isfinite(times).sum()}/{len(runs)}; {gap:+.1f})"


def stops(
    arguments: argparse.Namespace, targets: dict[Path, float], records: harness.Records
) -> None:
    """How each of our runs ended."""
    rows = [
        [
            *(folder.name, runner, run["seed"], run["stop_reason"], run["cpu"]),
            *(time_to(run, target), run["fval"] - target + MARGIN, run["independent_hits"]),
        ]
        for folder, target in targets.items()
        for runner in arguments.runners
        for run in on_record(records, arguments.limit, problem=folder.name, runner=runner)
    ]
    header = ["problem", "runner", "seed", "reason", "ended", "solved", "above best", "agreeing"]
    harness.print_table(header, rows)


def plot(solved_at: dict[str, list[float]], limit: float, path: Path) -> None:
    from matplotlib.figure import Figure

    axes = Figure(figsize=(6, 3.4), layout="constrained").subplots()
    grid = np.geomspace(0.03, limit, 400)
    for name, times in solved_at.items():
        axes.step(grid, [np.mean(np.array(times) <= at) for at in grid], where="post", label=name)
    axes.set(xscale="log", xlabel="CPU seconds", ylabel="share of runs solved", ylim=(0, 1))
    axes.legend(frameon=False)
    axes.figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("action", choices=("run", "table", "stops"))
    parser.add_argument("collections", type=Path, nargs="+")
    parser.add_argument(
        "--problems",
        nargs="+",
        default=USED_IN_TUNING + SET_ASIDE,
        help="beginnings of folder names, or all",
    )
    parser.add_argument(
        "--runners",
        nargs="+",
        default=["ess", *PEERS],
        choices=[*RUNNERS, *PEERS, "sacess-2", "pyscat-2"],
    )
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--limit", type=float, default=60.0, help="CPU seconds of a run")
    parser.add_argument("--records", type=Path, default=harness.RESULTS / "race.jsonl")
    parser.add_argument("--plot", type=Path)
    arguments = parser.parse_args()
    known = harness.best_known(arguments.collections)
    targets = {
        folder: value + MARGIN
        for start in arguments.problems
        for folder, value in known.items()
        if start == "all" or folder.name.startswith(start)
    }
    if not targets:
        parser.error("No problem in the table matches --problems.")
    {"run": run, "table": table, "stops": stops}[arguments.action](
        arguments, targets, harness.Records(arguments.records)
    )


if __name__ == "__main__":
    main()
