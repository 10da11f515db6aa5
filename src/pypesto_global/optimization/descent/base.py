"""What the local solvers share."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...objective.accounting.record import NOWHERE, Point
from ...objective.cost import Cost
from ...objective.likelihood.evaluation import Evaluation, Quantity
from ...simulation.interface import Accuracy

_SCIPY_STEP = 1e-8  # of its finite differences


@dataclass(frozen=True)
class DescentSettings:
    rival: float = math.inf  # A descent that cannot catch up with this value may be dropped.
    polish: bool = False  # Converge tightly, at the user's own tolerances.
    is_final: bool = True  # Before the end, a generated simulator is fine enough below that.
    tolerance: float = 1e-6  # of a tight descent, in the unit of an evaluation
    patience: float = math.inf  # Gauss-Newton ends after this many iterations of crawling.
    stays_rough: bool = False  # Gauss-Newton does not raise its accuracy as it converges.
    published: bool = False  # as in the papers: scipy's defaults, and no early end

    @property
    def is_tight(self) -> bool:
        return self.polish or self.published


# A solver returns its end point, and whether it converged there.
Solver = Callable[[Cost, Array, DescentSettings], tuple[Point, bool]]


class DescentObjective:
    """Logged evaluations for a solver whose state cannot be saved. Keeps the best point."""

    def __init__(self, cost: Cost, settings: DescentSettings) -> None:
        self.cost, self.best, self.n_asked = cost, NOWHERE, 0
        self.accuracy = Accuracy.FULL if settings.polish else Accuracy.FINE
        self._longest_step = _SCIPY_STEP if settings.published else math.inf

    def _gain(self, evaluation: Evaluation) -> Point | None:
        point = self.cost.point(evaluation) if evaluation.value < self.best.merit else NOWHERE
        return point if point.merit < self.best.merit else None

    def value(self, z: Array) -> float:
        """`z` must lie in the box. Only a gain is worth the space of a point in the replay log."""
        cost = self.cost
        self.n_asked += 1
        if cost.replay_log.replay:
            answer = cost.replay_log.replay.popleft()
        else:
            evaluation = cost.read(z, Quantity.VALUE, self.accuracy)
            answer = self._gain(evaluation) or evaluation.value
        cost.replay_log.answers.append(answer)
        if isinstance(answer, float):
            return answer
        self.best = Point(*answer)
        return self.best.value

    def with_gradient(self, z: Array) -> tuple[float, Array | None]:
        def ask() -> tuple[float, Array | None, Point | None]:
            inside = np.clip(z, self.cost.box.lower, self.cost.box.upper)
            evaluation = read_gradient(self.cost, inside, self.accuracy, self._longest_step)
            return evaluation.value, evaluation.gradient, self._gain(evaluation)

        value, gradient, gain = self.cost.replay_log.remember(ask)
        self.best = Point(*gain) if gain else self.best
        return value, gradient


def _differences(
    cost: Cost, z: Array, quantity: Quantity, base: Evaluation, longest_step: float = math.inf
) -> list[tuple[float, Evaluation]]:
    """An evaluation one small step along each coordinate; the base itself where that fails."""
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
        evaluation = cost.read(shifted, quantity, Accuracy.FULL)
        failed = evaluation.value == math.inf or (quantity and evaluation.deviations is None)
        found.append((step or 1.0, base if failed else evaluation))
    return found


def _read_derivatives(
    cost: Cost, z: Array, quantity: Quantity, accuracy: Accuracy
) -> Evaluation | None:
    """None if the model has none, or if they keep failing, so that differences must serve."""
    record = cost.record
    if not (cost.model.has_jacobian if quantity == Quantity.JACOBIAN else cost.model.has_gradient):
        return None
    if record.failed_derivatives >= 6 and record.failed_derivatives % 4:
        record.failed_derivatives += 1
        return None
    evaluation = cost.read(z, quantity, accuracy)
    record.failed_derivatives = (
        0 if evaluation.gradient is not None else record.failed_derivatives + 1
    )
    return None if record.failed_derivatives >= 6 else evaluation


def read_gradient(
    cost: Cost, z: Array, accuracy: Accuracy, longest_step: float = math.inf
) -> Evaluation:
    if evaluation := _read_derivatives(cost, z, Quantity.GRADIENT, accuracy):
        return evaluation
    base = cost.read(z, Quantity.VALUE, Accuracy.FULL)
    if base.value < math.inf:
        shifted = _differences(cost, z, Quantity.VALUE, base, longest_step)
        base.gradient = np.array([(other.value - base.value) / step for step, other in shifted])
    return base


def read_jacobian(cost: Cost, z: Array, accuracy: Accuracy) -> Evaluation:
    if evaluation := _read_derivatives(cost, z, Quantity.JACOBIAN, accuracy):
        return evaluation
    base = cost.read(z, Quantity.RESIDUALS, Accuracy.FULL)
    if base.deviations is None:
        return base
    residuals = base.weights * base.deviations
    columns, rest = [], []
    for step, other in _differences(cost, z, Quantity.RESIDUALS, base):
        assert other.deviations is not None
        moved = base.weights * other.deviations
        columns.append((moved - residuals) / step)
        # what priors and noise parameters add to the change in the sum of squares
        change = other.value - base.value - 0.5 * (moved - residuals) @ (moved + residuals)
        rest.append(0.0 if cost.model.is_exact else change / step)
    base.jacobian = jacobian = np.array(columns).T
    base.gradient, base.hessian = residuals @ jacobian + np.array(rest), jacobian.T @ jacobian
    return base
