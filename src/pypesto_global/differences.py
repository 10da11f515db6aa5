"""Holds a derivative against central differences."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

STEPS = (1e-4, 1e-3, 1e-5, 1e-6)  # Long ones meet curvature, and short ones noise.


def slope_agrees(
    value: Callable[[float], float], centre: float, slope: float, error: float
) -> bool | None:
    """None where the differences do not agree with each other, and so prove nothing.

    `value` takes a step of which 1 would be a large one. `error` is allowed for the slope.
    """
    found, is_at_kink = [], True
    for step in STEPS:
        ahead, behind = value(step), value(-step)
        found.append((ahead - behind) / (2 * step))
        # Near an optimum the slope is small, and its error is not.
        bend = abs(ahead + behind - 2 * centre) / step**2 * (step >= 1e-4)
        if abs(found[-1] - slope) <= error + 1e-6 * bend < math.inf:
            return True
        # At a kink, such as the optimum of Laplace noise, any slope between its sides is right.
        jump = abs(ahead + behind - 2 * centre) / step
        is_at_kink &= not abs(found[-1] - slope) > error + jump
    if is_at_kink:
        return None
    usable = np.sort([difference for difference in found if math.isfinite(difference)])
    if len(usable) > 1 and np.abs(usable - slope).min() > 3 * np.diff(usable).min():
        return False
    return None
