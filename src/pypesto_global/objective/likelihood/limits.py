"""Limits on simulated outputs. They are further rows of the same simulations as the data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Array

_SOFTNESS = 3e-3  # the excess, as a share of a limit, that costs a search 1/2
_ACTIVE = 1e-4  # as a share of a limit


@dataclass(frozen=True)
class Limits:
    objective: Any  # of the problem with the limited rows after its `n_data` measurements
    n_data: int
    lower: Array
    upper: Array
    sizes: Array  # what an excess is measured against
    labels: list[str]  # where each row stands, and what it is
    table: str  # the tidied rows, from which a stored result gets its limits back

    def walls(self) -> Array:
        return np.array([self.lower, self.upper, _SOFTNESS * self.sizes])

    def excess(self, outputs: Array) -> Array:
        return (outputs - np.clip(outputs, self.lower, self.upper)) / self.sizes

    def violation(self, outputs: Array) -> float:
        """The sum of squares decides which point is closest, as it does in a descent."""
        return float(np.fmin(np.linalg.norm(self.excess(outputs)), 1e100))

    def states(self, outputs: Array, tolerance: float) -> list[str]:
        gaps = np.minimum(outputs - self.lower, self.upper - outputs) / self.sizes
        is_broken = ~(np.abs(self.excess(outputs)) <= tolerance)
        return np.select([is_broken, gaps <= _ACTIVE], ["not met", "active"], "inactive").tolist()
