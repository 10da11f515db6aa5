"""What the local solvers share."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..evaluation.cost import Cost
from ..evaluation.reading import Accuracy, Array, Reading, Want
from ..evaluation.tally import NOWHERE, Point

_SCIPY_STEP = 1e-8  # of its finite differences


@dataclass(frozen=True)
class Goal:
    rival: float = math.inf  # A descent that cannot catch up with this value may be dropped.
    polish: bool = False  # Converge tightly, at the user's own tolerances.
    tolerance: float = 1e-6  # for the polish, in the unit of a reading
    patience: float = math.inf  # Gauss-Newton ends after this many iterations of crawling.
    published: bool = False  # Use scipy's default settings, as the iEACOP paper does.


# A solver returns its end point, and whether it converged there.
Solver = Callable[[Cost, Array, Goal], tuple[Point, bool]]


class Probe:
    """Journalled evaluations for a solver whose state cannot be saved. Keeps the best point."""

    def __init__(self, cost: Cost, goal: Goal) -> None:
        self.cost, self.best, self.n_asked = cost, NOWHERE, 0
        self.accuracy = Accuracy.FULL if goal.polish else Accuracy.FINE
        self._longest_step = _SCIPY_STEP if goal.published else math.inf

    def _gain(self, reading: Reading) -> Point | None:
        point = self.cost.point(reading) if reading.value < self.best.merit else NOWHERE
        return point if point.merit < self.best.merit else None

    def value(self, z: Array) -> float:
        """`z` must lie in the box. Only a gain is worth the room of a point in the journal."""
        cost = self.cost
        self.n_asked += 1
        if cost.replay:
            answer = cost.replay.popleft()
        else:
            reading = cost.read(z, Want.VALUE, self.accuracy)
            answer = self._gain(reading) or reading.value
        cost.journal.append(answer)
        if isinstance(answer, float):
            return answer
        self.best = Point(*answer)
        return self.best.value

    def with_gradient(self, z: Array) -> tuple[float, Array | None]:
        def ask() -> tuple[float, Array | None, Point | None]:
            inside = np.clip(z, self.cost.box.lower, self.cost.box.upper)
            reading = read_gradient(self.cost, inside, self.accuracy, self._longest_step)
            return reading.value, reading.gradient, self._gain(reading)

        value, gradient, gain = self.cost.remember(ask)
        self.best = Point(*gain) if gain else self.best
        return value, gradient


def _differences(
    cost: Cost, z: Array, want: Want, base: Reading, longest_step: float = math.inf
) -> list[tuple[float, Reading]]:
    """A reading one small step along each coordinate; the base itself where that fails."""
    box = cost.box
    if cost.model.is_exact:
        sizes = np.minimum(np.maximum(np.abs(z), 1e-3 * box.width), box.width)
        steps = np.minimum(2e-8 * sizes, np.maximum(longest_step, 1e-10 * np.abs(z)))
    else:  # A shorter step would measure the integrator's noise.
        steps = 1e-5 * box.width
    steps = np.where(z + steps > box.upper, -steps, steps)
    found = []
    for index, step in enumerate(steps):
        shifted = z.copy()
        shifted[index] += step
        reading = cost.read(shifted, want, Accuracy.FULL)
        failed = reading.value == math.inf or (want and reading.deviations is None)
        found.append((step or 1.0, base if failed else reading))
    return found


def _read_derivatives(cost: Cost, z: Array, want: Want, accuracy: Accuracy) -> Reading | None:
    """None if the model has none, or if they keep failing, so that differences must serve."""
    tally = cost.tally
    if not (cost.model.has_jacobian if want == Want.JACOBIAN else cost.model.has_gradient):
        return None
    if tally.failed_derivatives >= 6 and tally.failed_derivatives % 4:
        tally.failed_derivatives += 1
        return None
    reading = cost.read(z, want, accuracy)
    tally.failed_derivatives = 0 if reading.gradient is not None else tally.failed_derivatives + 1
    return None if tally.failed_derivatives >= 6 else reading


def read_gradient(
    cost: Cost, z: Array, accuracy: Accuracy, longest_step: float = math.inf
) -> Reading:
    if reading := _read_derivatives(cost, z, Want.GRADIENT, accuracy):
        return reading
    base = cost.read(z, Want.VALUE, Accuracy.FULL)
    if base.value < math.inf:
        shifted = _differences(cost, z, Want.VALUE, base, longest_step)
        base.gradient = np.array([(other.value - base.value) / step for step, other in shifted])
    return base


def read_jacobian(cost: Cost, z: Array, accuracy: Accuracy) -> Reading:
    if reading := _read_derivatives(cost, z, Want.JACOBIAN, accuracy):
        return reading
    base = cost.read(z, Want.RESIDUALS, Accuracy.FULL)
    if base.deviations is None:
        return base
    residuals = base.weights * base.deviations
    columns, rest = [], []
    for step, other in _differences(cost, z, Want.RESIDUALS, base):
        assert other.deviations is not None
        moved = base.weights * other.deviations
        columns.append((moved - residuals) / step)
        # what priors and noise parameters add to the change in the sum of squares
        change = other.value - base.value - 0.5 * (moved - residuals) @ (moved + residuals)
        rest.append(0.0 if cost.model.is_exact else change / step)
    base.jacobian = jacobian = np.array(columns).T
    base.gradient, base.hessian = residuals @ jacobian + np.array(rest), jacobian.T @ jacobian
    return base
