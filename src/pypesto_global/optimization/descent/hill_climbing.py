"""Dynamic hill climbing (de la Maza and Yuret 1994): a descent without derivatives.

Each axis has its own step, which doubles on success and is halved and reversed on failure. The
sum of a sweep's successful steps is tried as one more direction, which follows oblique valleys.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Array
from ...objective.accounting.record import Point
from ...objective.cost import Cost
from .base import DescentObjective, DescentSettings

_WINDOW = 6  # sweeps over which progress is judged; a step that is too long shrinks for several


def hill_climbing(cost: Cost, z: Array, settings: DescentSettings) -> tuple[Point, bool]:
    box, objective = cost.box, DescentObjective(cost, settings)
    lower, upper = box.lower.tolist(), box.upper.tolist()
    z, value = z.copy(), objective.value(z)
    steps = (box.width * (1e-3 if settings.polish else 2e-2)).tolist()
    smallest = box.width * (1e-10 if settings.polish else 1e-7)
    values, anchor = [value], z.copy()
    for _ in range(2000):
        for axis, step in enumerate(steps):
            here = z[axis]
            for signed in (step, -step):
                z[axis] = min(max(here + signed, lower[axis]), upper[axis])
                if z[axis] != here and (trial := objective.value(z)) < value:
                    value, steps[axis] = trial, 2 * signed
                    break
            else:
                z[axis], steps[axis] = here, step / 4
        direction, anchor = z - anchor, z.copy()
        while direction.any():
            further = np.clip(z + direction, box.lower, box.upper)
            if not (trial := objective.value(further)) < value:
                break
            z, value, direction = further, trial, 2 * direction
        values = [*values[-_WINDOW:], value]
        if (np.abs(steps) <= smallest).all():
            break
        if len(values) > _WINDOW:
            gain = values[0] - value
            if not gain > objective.best.unit * (settings.tolerance if settings.polish else 1e-3):
                break
            if value - settings.rival > max(20 * gain, objective.best.unit):
                return objective.best, gain < 0.1 * objective.best.unit
    return objective.best, True
