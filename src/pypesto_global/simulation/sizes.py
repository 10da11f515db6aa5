"""How small a value can matter, from which both simulators take their absolute tolerances."""

from __future__ import annotations

import math

import numpy as np

from ..arrays import Array

ABSOLUTE_SHARE = 1e-4  # of a typical size times the relative tolerance
DEFAULT_ABSOLUTE = 1e-16  # AMICI's


def typical_size(data: Array, initial_state: Array) -> float:
    """A cautious size for the states, so that a model in molar units keeps its accuracy."""
    sizes = [1.0]
    for values in (np.abs(data), np.abs(initial_state)):
        if (usable := np.isfinite(values) & (values > 0)).any():
            sizes.append(float(np.median(values[usable])))
    return min(sizes)


def smallest_resolved(absolute: float) -> float:
    """An absolute tolerance below AMICI's default says that values 1e8 times as large matter."""
    return 1e8 * absolute if absolute < DEFAULT_ABSOLUTE else math.inf
