"""Dynamic hill climbing (de la Maza and Yuret 1994): a descent without derivatives.

Each axis has its own step, which doubles on success and is halved and reversed on failure. The
sum of a sweep's successful steps is tried as one more direction, which follows oblique valleys.
"""

from __future__ import annotations

import numpy as np

from ..evaluation.cost import Cost
from ..evaluation.reading import Array
from ..evaluation.tally import Point
from .descent import Goal, Probe

_WINDOW = 6


def hill_climbing(cost: Cost, z: Array, goal: Goal) -> tuple[Point, bool]:
    box, probe = cost.box, Probe(cost, goal)
    lower, upper = box.lower.tolist(), box.upper.tolist()
    z, value = z.copy(), probe.value(z)
    steps = (box.width * (1e-3 if goal.polish else 2e-2)).tolist()
    smallest = box.width * (1e-10 if goal.polish else 1e-7)
    values, anchor = [value], z.copy()
    for _ in range(2000):
        for axis, step in enumerate(steps):
            here = z[axis]
            for signed in (step, -step):
                z[axis] = min(max(here + signed, lower[axis]), upper[axis])
                if z[axis] != here and (trial := probe.value(z)) < value:
                    value, steps[axis] = trial, 2 * signed
                    break
            else:
                z[axis], steps[axis] = here, step / 4
        direction, anchor = z - anchor, z.copy()
        while direction.any():
            further = np.clip(z + direction, box.lower, box.upper)
            if not (trial := probe.value(further)) < value:
                break
            z, value, direction = further, trial, 2 * direction
        values = [*values[-_WINDOW:], value]
        if (np.abs(steps) <= smallest).all():
            break
        if len(values) > _WINDOW:
            gain = values[0] - value
            if not gain > probe.best.unit * (goal.tolerance if goal.polish else 1e-3):
                break
            if value - goal.rival > max(20 * gain, probe.best.unit):
                return probe.best, gain < 0.1 * probe.best.unit
    return probe.best, True
