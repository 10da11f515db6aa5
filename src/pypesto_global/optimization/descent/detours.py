"""A few iterations on a distorted fit, which lead to where a true descent would not.

Most random points of a large model, and many of its optima, leave some rows *silent*: they are many
decades below their data, and so is their gradient. A logarithm has a slope at any size, and
*lifting* fits that first.

*Reweighing* fits the data with random weights. The optima of a rugged fit move or vanish with them,
while what all the data agree on, such as the period of an oscillation, is kept.

Both need the kernel's loop. They keep no replay log, since a search there resumes by segments.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...arrays import Array
from ...objective.cost import Cost
from ...objective.likelihood.evaluation import Quantity
from .gauss_newton import on_distorted_fit

_MATTERS = 0.1  # of its observable's peak, from which a data point is more than noise around 0
FAR, NEAR = 2.0, 0.7  # decades below its data, from which a row is silent, and at which it is not
_BELOW = 1e-2  # How far a silent row may fall and still have a slope.
ROUNDS, ITERATIONS = 6, 4  # After each round the thresholds follow the rows.
_DEEPEST = 1e-100  # of its data, so that the square of a row's slope stays a number
_REWEIGHED = 15  # iterations, which most descents need to settle


def lifted(cost: Cost, z: Array) -> Array:
    """If a row is silent at z: a point at which all have about the size of their data."""
    model: Any = cost.model
    design, before = model.design, math.inf
    data, peaks = np.abs(np.nan_to_num(design.data)), model.data_sizes
    has_logarithm = (design.per_log > 0) | np.isnan(design.data)
    peaks[has_logarithm] = 0.0
    rows = np.flatnonzero(~has_logarithm & (data > _MATTERS * peaks))
    for _ in range(ROUNDS):
        if cost.read(z, Quantity.VALUE, cost.roughest).value == math.inf:
            break
        sizes = np.abs(model.workspace.y[model.layout.position[rows]])
        # No parameter moves a row that is exactly 0, as before a dose.
        sizes = np.where(sizes > 0, np.maximum(sizes, _DEEPEST * data[rows]), data[rows])
        depths = np.log10(data[rows] / sizes)
        # One that is too loud counts too, since a true descent would silence all to quieten it.
        excess = np.maximum(np.abs(depths) - NEAR, 0).sum()
        if not (0 < excess < 0.9 * before and (before < math.inf or depths.max() > FAR)):
            break
        log_thresholds = peaks.copy()
        log_thresholds[rows[depths > NEAR]] = _BELOW * sizes[depths > NEAR]
        with model.workspace.distorted(log_thresholds, None):
            z, before = on_distorted_fit(cost, z, ITERATIONS, False), excess
    return z


def reweighed(cost: Cost, z: Array, rng: np.random.Generator) -> Array:
    """With a weight of its own for each row, or with the weight on one stretch of time."""
    model: Any = cost.model
    design = model.design
    if rng.random() < 2 / 3:
        emphasis = rng.exponential(size=len(design.data))
    else:
        places = np.searchsorted(np.sort(design.times), design.times) / len(design.times)
        emphasis = 0.25 + np.exp(-np.square((places - rng.random()) / rng.uniform(0.03, 0.17)))
    emphasis[np.isnan(design.data)] = 1.0  # Censored rows and limits have no plain deviation.
    with model.workspace.distorted(None, emphasis):
        return on_distorted_fit(cost, z, _REWEIGHED, True)
