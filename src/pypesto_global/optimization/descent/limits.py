"""Meets limits on the outputs exactly, by the method of multipliers.

A search sees a limit as a soft wall, which the best fit presses into. Each round moves the wall
back by as much as it was passed, and hardens it if that does not help. Where the limits cannot be
met, the walls end up so hard that the data no longer count, which gives the closest point.
"""

from __future__ import annotations

import math
from typing import cast

import numpy as np

from ...arrays import Array
from ...objective.accounting.budget import Budget, Stop, StopReason
from ...objective.accounting.record import NOWHERE, Point
from ...objective.cost import Cost
from ...objective.domain.constraints import TOLERANCE
from ...objective.likelihood.fast_path import FastModel
from .base import DescentSettings
from .solvers import choose, solve

_ROUNDS = 14  # Each should cut the error to a quarter, which takes it from 1 to below 1e-8.
_MARGIN = 2 * TOLERANCE  # Two integrators differ, and the user's must find the limits met.


def meet_limits(cost: Cost, point: Point) -> Point:
    model, limits = cast(FastModel, cost.model).twin(), cost.model.limits
    assert limits
    walls = model.walls.copy()
    margin = np.minimum(_MARGIN * limits.sizes, (limits.upper - limits.lower) / 2)
    aims = np.array([limits.lower + margin, limits.upper - margin])
    rows = np.flatnonzero(np.isfinite(aims).any(0))
    outputs, shift, before = model.outputs(point.x), np.zeros(len(margin)), math.inf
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
        model.move_walls(walls)
        if (end := descend_aside(cost, model, point.x, 1e-6)).value == math.inf:
            break
        point, outputs = end, model.outputs(end.x)
    return point._replace(merit=math.inf, value=math.inf)  # The penalties are no part of it.


def descend_aside(
    cost: Cost, model: FastModel, x: Array, tolerance: float, is_final: bool = True
) -> Point:
    """A tight descent on a model with other walls. It uses the run's budget, but not its record."""
    left = cost.meter.budget.max_evals - cost.record.n_evals - 2
    if left < 1 or cost.meter.stop_request == StopReason.INTERRUPTED:
        return NOWHERE
    aside = Cost(model, cost.box, Budget(left), cost.constraints)
    aside.verifier.verifies = False
    settings = DescentSettings(polish=True, is_final=is_final, tolerance=tolerance, patience=50)
    solver, z = choose(aside, "auto"), aside.position(x)
    try:
        return solve(aside, z, solver, settings)[0]
    except Stop:
        return aside.record.best
    finally:
        counts = aside.record
        cost.meter.count(counts.n_evals - counts.n_derivative_evals, counts.n_derivative_evals)
