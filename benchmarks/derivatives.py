"""What a value and its derivatives cost with one lever off, as a multiple of the default.

python benchmarks/derivatives.py FOLDER ...
"""

from __future__ import annotations

import sys
import time
from pathlib import Path
from unittest.mock import patch

import harness

harness.one_quiet_core()

import numpy as np
import pypesto
from levers import COST_LEVERS

from pypesto_global import fit, load_petab
from pypesto_global.likelihood.evaluation import Evaluation, Model, Quantity
from pypesto_global.likelihood.fast_path import FastModel
from pypesto_global.likelihood.routes import Route, model_for
from pypesto_global.simulation.interface import Accuracy

N_POINTS = 6  # more than the simulator remembers
SECONDS = 3.0


def visited(problem: pypesto.Problem) -> list[np.ndarray]:
    """Points at which a short search took derivatives."""
    points, evaluate = [], FastModel.evaluate

    def noting(
        model: FastModel, x: np.ndarray, quantity: Quantity, accuracy: Accuracy
    ) -> Evaluation:
        evaluation = evaluate(model, x, quantity, accuracy)
        if evaluation.gradient is not None:
            points.append(evaluation.point)
        return evaluation

    with patch.object(FastModel, "evaluate", noting):
        fit(problem, max_evals=60, seed=0)
    return [points[i] for i in np.linspace(0, len(points) - 1, N_POINTS, dtype=int)]


def seconds(model: Model, point: np.ndarray) -> float:
    start = time.process_time()
    model.evaluate(point[model.searched], Quantity.GRADIENT, Accuracy.ROUGH)
    return time.process_time() - start


def multiples(problem: pypesto.Problem) -> list[float]:
    """The default's milliseconds, then each lever's multiple of them."""
    points, models = visited(problem), [model_for(problem, Route())]
    seconds(models[0], points[-1])
    for switch_off in COST_LEVERS.values():
        switch_off()
        models.append(model_for(problem, Route()))
        seconds(models[-1], points[-1])  # Solvers are made on first use.
        patch.stopall()
    spent, count, rng = np.zeros(len(models)), 0, np.random.default_rng(0)
    while spent.sum() < SECONDS:
        for point in points:
            # In shuffled turns, so that the machine's load and cold caches hit all alike.
            for index in rng.permutation(len(models)):
                spent[index] += seconds(models[index], point)
        count += len(points)
    return [1e3 * spent[0] / count, *(spent[1:] / spent[0])]


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    rows = [
        [Path(folder).name, *(f"{figure:.3g}" for figure in multiples(load_petab(folder)))]
        for folder in sys.argv[1:]
    ]
    harness.print_table(["problem", "ms", *COST_LEVERS], rows)
