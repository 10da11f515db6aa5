"""Prediction intervals: how often they hold the truth, and what they cost.

python benchmarks/predictions.py coverage       200 simulated data sets of alpha-pinene
python benchmarks/predictions.py time FOLDER    twenty intervals
"""

from __future__ import annotations

import sys
import time

import harness

harness.one_quiet_core()

from dataclasses import replace

import numpy as np
import pandas as pd
import sympy as sp

from pypesto_global import fit, load_petab, predict
from pypesto_global.objective.host.load import builders_for, problem_of, study_of

SIGMA = 2.0


def coverage(count: str = "200") -> None:
    """The predictions lie early, late and far beyond the data, and are not linear in the rates."""
    problem = load_petab("alpha_pinene")
    truth, study = fit(problem, max_evals=600, seed=0), study_of(problem)
    rows = study.tables["measurement"].drop_duplicates("observableId").drop(columns="measurement")
    rows = rows.assign(time=[60_000, 500, 100_000, 20_000, 60_000])
    right = predict(problem, truth, rows)["simulation"]
    means = predict(problem, truth, study.tables["measurement"])["simulation"]
    noisy = {name: replace(o, noise=sp.Float(SIGMA)) for name, o in study.observables.items()}
    hits = []
    for seed in range(int(count)):
        data = means + SIGMA * np.random.default_rng(seed).standard_normal(len(means))
        tables = study.tables | {
            "measurement": study.tables["measurement"].assign(measurement=data.map(repr)),
            "observable": study.tables["observable"].assign(noiseFormula=str(SIGMA)),
        }
        measurements = [replace(m, value=v) for m, v in zip(study.measurements, data, strict=True)]
        own = problem_of(
            builders_for(
                [replace(study, tables=tables, measurements=measurements, observables=noisy)], {}
            )
        )
        found = predict(own, fit(own, max_evals=400, seed=seed), rows, intervals=True)
        hits.append((found["lower"] <= right) & (right <= found["upper"]))
    print(rows.assign(coverage=pd.DataFrame(hits).mean().to_numpy()).to_string(index=False))
    print(f"all: {np.mean(hits):.3f}")


def twenty(folder: str) -> None:
    problem = load_petab(folder)
    result, table = fit(problem, seed=0), study_of(problem).tables["measurement"]
    rows = table.iloc[np.linspace(1, len(table) - 1, 20).astype(int)].drop(columns="measurement")
    start = time.process_time()
    found = predict(
        problem, result, rows.assign(time=1.5 * rows["time"].astype(float)), intervals=True
    )
    print(found.filter(regex="observableId|time|simulation$|lower|upper|note").to_string())
    print(f"{time.process_time() - start:.1f} CPU seconds")


if __name__ == "__main__":
    actions = {"coverage": coverage, "time": twenty}
    if len(sys.argv) < 2 or sys.argv[1] not in actions:
        sys.exit(__doc__)
    actions[sys.argv[1]](*sys.argv[2:])
