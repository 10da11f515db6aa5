"""How often 95 % intervals hold the truth, and what a designed experiment gains.

python benchmarks/intervals.py coverage [N]   N simulated data sets of each problem; default 200
python benchmarks/intervals.py design [N]      N closed loops on each; default 20
"""

from __future__ import annotations

import functools
import itertools
import json
import logging
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import harness

harness.one_quiet_core()

import numpy as np
import pandas as pd
from simulated import CASES, Case, loaded

from pypesto_global import design_experiment, fit, identifiability, predict, profile
from pypesto_global.analysis.verdicts import Identifiability
from pypesto_global.problem.reading.extension import extended

RESULTS = Path(__file__).parent / "results"
N_ROWS, GRID = 3, [0.1, 0.25, 0.5, 1, 2, 4, 8, 12, 18, 24]
TARGETS = {
    "chain": ["a", "b"],
    "enzyme": ["v", "K"],
    "oral dose": ["ka", "ke", "V"],
    "scaled blot": ["d"],
    "two pools": ["a+b"],
}


def _interval_of(found: Identifiability, targets: list[str]) -> tuple[pd.Series, pd.Series]:
    table = found.to_dataframe()
    if targets[0] in table.index:
        return table["lower"][targets], table["upper"][targets]
    terms = targets[0].split("+")  # a sum that a symmetry leaves determined
    value, reach = (
        table["value"][terms].sum(),
        np.linalg.norm(found._whitening @ table.index.isin(terms)),
    )
    return pd.Series([value * np.exp(-reach / value)]), pd.Series([value * np.exp(reach / value)])


def _share_inside(table: pd.DataFrame, truth: pd.Series) -> float:
    return float(((table["lower"] <= truth) & (truth <= table["upper"])).mean())


def coverage(name: str, seed: int) -> dict[str, float]:
    case = CASES[name]
    problem = loaded(case.measured(case.study, 0, np.random.default_rng(seed)))
    result, truth = fit(problem, seed=seed), pd.Series(case.truth)
    names = [own for own in problem.x_names if not own.endswith("_y")]
    rows = pd.concat([case.rows("obs_y", [16]), case.rows(case.unseen, [2.5])], ignore_index=True)
    right = pd.Series(case.true_values(extended(case.study, rows).study)[0][-len(rows) :])
    fisher = identifiability(problem, result).to_dataframe().loc[names]
    return {
        "fisher": _share_inside(fisher, truth[names]),
        "profile": _share_inside(profile(problem, result, parameters=names), truth[names]),
        "prediction": _share_inside(predict(problem, result, rows, intervals=True), right),
    }


def _width(lower: pd.Series, upper: pd.Series) -> float:
    """The geometric mean of the widths on the log scale."""
    with np.errstate(divide="ignore"):
        return float(np.exp(np.log(np.log(upper / lower)).mean()))


@functools.cache
def _first_study(name: str) -> Case:
    return replace(CASES[name], times=[1, 1.5, 2, 2.5, 3, 3.5, 4, 5])


def design(name: str, seed: int) -> dict[str, float]:
    """From a first study, which lacks early and late times. The ratios are of the targets' widths.

    Each choice of rows is judged by the Fisher intervals that it gives at the first fit, which owe
    nothing to the design's own formulas. Only the chosen and the even rows are also carried out.
    """
    case, rng = _first_study(name), np.random.default_rng(seed)
    study = case.measured(case.study, 0, rng)
    result, targets = fit(problem := loaded(study), seed=seed), TARGETS[name]
    table = design_experiment(problem, result, case.rows("obs_y", GRID), targets, N_ROWS, seed=seed)
    expected, chosen = pd.DataFrame(table.attrs["targets"]).T, list(table["time"]) or GRID[:N_ROWS]

    def width_after(times: list[float], is_fitted: bool) -> float:
        own = loaded(case.with_rows(study, case.rows("obs_y", times), rng))
        found = identifiability(own, fit(own, seed=seed) if is_fitted else result)
        return _width(*_interval_of(found, targets))

    real, even = width_after(chosen, True), width_after([8, 16, 24], True)
    ratios = {
        "over_even": real / even,
        "real_over_expected": real / _width(expected["expected_lower"], expected["expected_upper"]),
    }
    if seed < 2:
        choices = list(itertools.combinations_with_replacement(GRID, N_ROWS))
        narrowest = min(width_after(list(times), False) for times in choices)
        ratios["over_narrowest"] = width_after(chosen, False) / narrowest
    return ratios


def main(name: str, trial: Callable[[str, int], dict[str, float]], count: int) -> None:
    path = RESULTS / f"{name}.jsonl"
    rows = [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []
    done = {(row["problem"], row["seed"]) for row in rows}
    for seed, problem in itertools.product(range(count), CASES):
        if (problem, seed) not in done:
            found = {key: round(value, 4) for key, value in trial(problem, seed).items()}
            rows.append({"problem": problem, "seed": seed} | found)
            with path.open("a") as file:
                print(json.dumps(rows[-1]), file=file)
    groups = pd.DataFrame(rows).drop(columns="seed").groupby("problem", sort=False)
    print(
        (groups.mean() if name == "coverage" else groups.median()).assign(n=groups.size()).round(3)
    )


if __name__ == "__main__":
    actions = {"coverage": (coverage, 200), "design": (design, 20)}
    if len(sys.argv) < 2 or sys.argv[1] not in actions:
        sys.exit(__doc__)
    logging.disable(logging.WARNING)
    action, default = actions[sys.argv[1]]
    main(sys.argv[1], action, int(sys.argv[2]) if sys.argv[2:] else default)
