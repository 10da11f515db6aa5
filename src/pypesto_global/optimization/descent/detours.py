"""A few iterations on a distorted fit, which lead to where a true descent would not.

Most random points of a large model give an observable no signal: it is 10 to 40 decades below its
data, and so is its gradient. Its logarithm has a slope at any size, and *lifting* fits that first.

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

FAR, NEAR = 2.0, 0.7  # decades between the peaks of an observable and of its data
LOG_THRESHOLD = 1e-2  # as a share of the observable's peak
ROUNDS, ITERATIONS = 6, 4
_DEEPEST = 1e-100
_REWEIGHED = 15  # iterations


def lifted(cost: Cost, z: Array) -> Array:
    """If an observable is silent at z: a point at which all have about the size of their data."""
    heights, peaks = _heights(cost, z)
    if np.log10(heights.min()) > -FAR:
        return z
    before = math.inf
    for _ in range(ROUNDS):
        # One that is too loud counts too, since a true descent would silence all to quieten it.
        excess = np.maximum(np.abs(np.log10(heights)) - NEAR, 0).sum()
        if not 0 < excess < 0.9 * before:
            break
        log_thresholds = LOG_THRESHOLD * peaks * np.minimum(heights, 1.0)
        with cost.model.workspace.distorted(log_thresholds, None):  # type: ignore[attr-defined]
            z, before = on_distorted_fit(cost, z, ITERATIONS, False), excess
        heights, peaks = _heights(cost, z)
    return z


def _heights(cost: Cost, z: Array) -> tuple[Array, Array]:
    """Per row: its observable's peak over that of the data, and the latter.

    These are 1 and 0 for a row that has a logarithm already, or no data.
    """
    model: Any = cost.model
    design, position = model.design, model.layout.position
    heights, peaks = np.ones(len(position)), np.zeros(len(position))
    if cost.read(z, Quantity.VALUE, cost.roughest).value == math.inf:
        return heights, peaks
    rows = np.flatnonzero((design.per_log == 0) & (np.nan_to_num(design.data) != 0))
    of_data, of_model = np.zeros((2, len(design.observable_ids)))
    np.maximum.at(of_data, design.channels[rows], np.abs(design.data[rows]))
    np.maximum.at(of_model, design.channels[rows], np.abs(model.workspace.y[position[rows]]))
    rows = np.flatnonzero(
        (design.per_log == 0) & ~np.isnan(design.data) & (of_data[design.channels] > 0)
    )
    peaks[rows] = of_data[design.channels[rows]]
    heights[rows] = np.maximum(of_model[design.channels[rows]] / peaks[rows], _DEEPEST)
    return heights, peaks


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
