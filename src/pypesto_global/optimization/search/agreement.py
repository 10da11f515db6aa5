"""When the ends of two independent searches count as the same fit."""

from __future__ import annotations

import math

import numpy as np

from ...arrays import Array
from ...objective.accounting.record import Point
from ...objective.cost import Cost
from ...objective.likelihood.evaluation import Quantity
from ...simulation.interface import Accuracy

# Deviations below this share of the data are the integrator's error as much as the model's: ten
# times the tolerance at which a search ends.
_RESOLVED = 1e-4
_NUDGE = 1e-9  # of the box, for residuals that come without data; far above rounding
_ANY_BETTER_VALUE = 1e100  # as a margin, since all fits that reproduce the data agree


def agreement_margin(unit: float) -> float:
    """A gain below this changes no conclusion: a 95 % interval ends at a rise of 1.92 units."""
    return max(min(unit, 1.0), 0.01 * unit)


def judged_end(cost: Cost, z: Array, merit: float, unit: float) -> tuple[float, float, Array]:
    """The merit of a search's end, the margin within which a fit is the same, and its point.

    Data without noise have no misfit to measure a gain by: each further digit of the parameters
    lowers the value by many units. All fits that reproduce such data are the same.
    """
    margin = agreement_margin(unit)
    if merit == math.inf:
        return merit, margin, np.empty(0)
    found = cost.read(z, Quantity(cost.model.has_residuals), Accuracy.FULL)
    merit = cost.verifier.confirmed(Point(merit, merit, found.point, False, unit), margin)
    is_exact = found.deviations is not None and _reproduces_data(cost, z, found.deviations)
    return merit, _ANY_BETTER_VALUE if is_exact else margin, found.point


def _reproduces_data(cost: Cost, z: Array, deviations: Array) -> bool:
    if (sizes := cost.model.data_sizes) is not None:
        return bool((np.abs(deviations) <= _RESOLVED * sizes).all())
    box, changes = cost.box, []
    for side in (-1, 1):  # A cliff lies on one side only.
        nudged = z + side * _NUDGE * box.width * np.cos(np.arange(len(z)))
        moved = cost.read(np.clip(nudged, box.lower, box.upper), Quantity.RESIDUALS, Accuracy.FULL)
        if moved.deviations is None or moved.deviations.shape != deviations.shape:
            return False
        changes.append(np.linalg.norm(moved.deviations - deviations))
    return bool(np.linalg.norm(deviations) <= min(changes))
