"""Meets limits on the outputs exactly, by the method of multipliers.

A search sees a limit as a soft wall, which the best fit presses into. Each round moves the wall
back by as much as it was passed, and hardens it if that does not help. Where the limits cannot be
met, the walls end up so hard that the data no longer count, which gives the closest point.
"""

from __future__ import annotations

import math

import numpy as np

from ..arrays import Array
from ..cost.budget import Budget, Stop, StopReason
from ..cost.constraints import TOLERANCE
from ..cost.cost import Cost
from ..cost.record import NOWHERE, Point
from ..likelihood.fast_path import FastModel
from .base import DescentSettings
from .solvers import choose, descend

_ROUNDS = 14
_MARGIN = 2 * TOLERANCE  # Two integrators differ, and the user's must find the limits met.


def meet_limits(cost: Cost, point: Point) -> Point:
    model = cost.model
    assert isinstance(model, FastModel) and model.limits
    limits, walls = model.limits, model.walls
    margin = np.minimum(_MARGIN * limits.sizes, (limits.upper - limits.lower) / 2)
    aims, given = np.array([limits.lower + margin, limits.upper - margin]), walls.copy()
    rows = np.flatnonzero(np.isfinite(aims).any(0))
    outputs, shift, before = model.outputs(point.x), np.zeros(len(margin)), math.inf
    try:
        for _ in range(_ROUNDS):
            pressed = outputs + shift - np.clip(outputs + shift, *aims)
            error = float(np.abs((pressed - shift) / limits.sizes)[rows].max(initial=0.0))
            if not error > TOLERANCE / 2:
                break
            if error > before / 4:
                walls[2, rows] /= 5
                pressed /= 25
            shift[rows], before = pressed[rows], error
            walls[:2, rows] = (aims - shift)[:, rows]
            if (end := descend_aside(cost, point.x, 1e-6)).value == math.inf:
                break
            point, outputs = end, model.outputs(end.x)
    finally:
        walls[:] = given
    return point._replace(merit=math.inf, value=math.inf)  # The penalties are no part of it.


def descend_aside(cost: Cost, x: Array, tolerance: float, is_final: bool = True) -> Point:
    """A tight descent on the model as it is now. It uses the run's budget, but not its record."""
    left = cost.budget.max_evals - cost.record.n_evals - 2
    if left < 1 or cost.stop_request == StopReason.INTERRUPTED:
        return NOWHERE
    aside = Cost(cost.model, cost.box, Budget(left), cost.constraints)
    aside.verifies, aside.workspace = False, cost.spare_workspace
    settings = DescentSettings(polish=True, is_final=is_final, tolerance=tolerance, patience=50)
    try:
        descend(aside, aside.position(x), choose(aside, "auto"), settings)
    except Stop:
        pass
    finally:
        cost.model.deadline, cost.spare_workspace = cost.deadline, aside.workspace
        counts = aside.record
        cost.count(counts.n_evals - counts.n_derivative_evals, counts.n_derivative_evals)
    return aside.record.best
