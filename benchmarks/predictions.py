"""The cost of twenty prediction intervals: python benchmarks/predictions.py FOLDER"""

from __future__ import annotations

import sys
import time

import harness

harness.one_quiet_core()


import numpy as np

from pypesto_global import fit, load_petab, predict
from pypesto_global.objective.host.load import study_of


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
    twenty(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
