"""Gauss-Newton descent that spends cheap simulations to save dear Jacobians.

Trial steps take no derivatives. A trial's residuals show how the valley bends, and a correction
from them follows the bend (a second-order step at the price of one simulation). A step that
succeeds at the rim of the trust region is doubled before the Jacobian is renewed. The integration
accuracy rises as the descent converges, and only while it can still win.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..evaluation.cost import Cost
from ..evaluation.reading import Accuracy, Array, Reading, Want
from ..evaluation.tally import NOWHERE, Point
from .descent import Goal, read_jacobian
from .trust_region import QuadraticModel

FIRST_RADIUS = 0.1
CORRECTIONS = 2
DOUBLINGS = 3
WINDOW = 4  # iterations over which progress is judged
PATIENCE = 100.0  # A descent is dropped if this many more such windows would not close its gap.
TOLERANCE = {Accuracy.ROUGH: 3e-2, Accuracy.FINE: 1e-3, Accuracy.FULL: 1e-3}
CONTENDER = 2.0  # the gap, in units, within which a descent goes on at a higher accuracy
_MAX_ITERATIONS = 1000
_RUNNING, _CONVERGED, _DROPPED = range(3)


class _State(NamedTuple):
    z: Array
    point: Point
    radius: float
    accuracy: int
    values: tuple[float, ...]  # of the last iterations at this accuracy
    status: int = _RUNNING


def gauss_newton(cost: Cost, z: Array, goal: Goal) -> tuple[Point, bool]:
    accuracy = Accuracy.FULL if goal.polish else cost.roughest
    state = _State(z, NOWHERE, FIRST_RADIUS / (10 if goal.polish else 1), int(accuracy), ())
    for _ in range(_MAX_ITERATIONS):
        state = _State(*cost.remember(lambda: _iterate(cost, state, goal)))  # noqa: B023
        if state.status != _RUNNING:
            break
    return Point(*state.point), state.status != _DROPPED


def _iterate(cost: Cost, state: _State, goal: Goal) -> _State:
    box, accuracy = cost.box, Accuracy(state.accuracy)
    base = read_jacobian(cost, state.z, accuracy)
    if base.gradient is None or base.hessian is None:
        if accuracy == Accuracy.ROUGH and state.values:
            return state._replace(accuracy=int(Accuracy.FINE), values=())
        has_just_converged = state.point[1] < math.inf and not state.values
        return state._replace(status=_CONVERGED if has_just_converged else _DROPPED)
    values = tuple(state.values) or (base.value,)
    tolerance = base.unit * (goal.tolerance if goal.polish else TOLERANCE[accuracy])
    width = np.where(box.width > 0, box.width, 1.0)
    with np.errstate(all="ignore"):
        hessian = base.hessian * width * width[:, None]
        if not np.isfinite(hessian).all():
            return state._replace(point=cost.point(base), status=_DROPPED)
        model = QuadraticModel((state.z - box.lower) / width, base.gradient * width, hessian)
    trials = _Trials(cost, state.z, base, values[-1], model, accuracy)
    radius = state.radius
    if model.greatest_gain() > 0.1 * tolerance:
        radius = trials.search(radius, 1e-2 * tolerance)
    values = (*values[-WINDOW:], trials.value)
    state = _State(trials.z, cost.point(trials.best), radius, int(accuracy), values)
    gain, gap = values[0] - values[-1], values[-1] - goal.rival
    stuck = trials.best is base
    if stuck or (len(values) > 3 and values[-4] - values[-1] < tolerance):
        blocked = accuracy == Accuracy.ROUGH and trials.failed
        if blocked or _can_win(gap / base.unit, accuracy):
            return state._replace(accuracy=accuracy + 1, values=(), radius=max(radius, 1e-2))
        return state._replace(status=_CONVERGED)
    if len(values) > WINDOW and gap > base.unit and gap > PATIENCE * gain:
        return state._replace(status=_DROPPED)
    return state


def _can_win(gap: float, accuracy: Accuracy) -> bool:
    """Whether a descent that has converged deserves the next accuracy. `gap` is in units."""
    if accuracy == Accuracy.ROUGH:
        return gap < CONTENDER and abs(gap) > 0.02  # Closer than that, it is the same optimum.
    return accuracy == Accuracy.FINE and gap < -0.01


class _Trials:
    """The steps that are tried with one Jacobian."""

    def __init__(
        self,
        cost: Cost,
        z: Array,
        base: Reading,
        value: float,
        model: QuadraticModel,
        accuracy: Accuracy,
    ) -> None:
        self._cost, self._start, self._base = cost, z, base
        self._model, self._accuracy = model, accuracy
        # A simulation with sensitivities takes other steps, so its value is not quite comparable.
        self._start_value = value
        self.z, self.best, self.value, self.failed = z, base, value, False
        self._is_dear = cost.model.derivative_work > 2 or not cost.model.has_jacobian

    def search(self, radius: float, negligible: float) -> float:
        """Returns the radius for the next iteration."""
        doublings = DOUBLINGS if self._is_dear else 0
        for _ in range(14):
            with np.errstate(all="ignore"):
                step = self._model.step(radius)
                predicted, length = self._model.gain(step), self._model.length(step)
            if not predicted > negligible:
                break
            before = self.best
            ratio = self._follow(step, predicted)
            if self.best is before:
                if before is not self._base:
                    return radius / 2
                radius, doublings = min(radius, length) / 4, 0
            elif ratio < 0.25:
                return min(radius, length) / 2
            elif ratio < 0.75 or length < 0.7 * radius:
                break
            elif not doublings:
                return 2 * radius
            else:
                radius, doublings = 2 * radius, doublings - 1
        return radius

    def _follow(self, step: Array, predicted: float) -> float:
        """Try the step and its corrections. Returns the best gain over the predicted one."""
        base, model, width = self._base, self._model, self._cost.box.width
        assert base.jacobian is not None and base.deviations is not None
        trial, gain = self._try(step)
        corrected, linear = step, None
        for _ in range(CORRECTIONS):
            if gain > 0.75 * predicted or trial.deviations is None:
                break
            with np.errstate(all="ignore"):
                if linear is None:
                    linear = base.jacobian @ (step * width)
                bend = base.weights * (trial.deviations - base.deviations) - linear
                correction = model.damped((bend @ base.jacobian) * width)
                corrected = model.inside(corrected + correction)
                if not model.length(corrected - step) < model.length(step):
                    break
            trial, new_gain = self._try(corrected)
            if not new_gain > gain:
                break
            gain = new_gain
        return gain / predicted

    def _try(self, step: Array) -> tuple[Reading, float]:
        box = self._cost.box
        z = np.minimum(np.maximum(self._start + step * box.width, box.lower), box.upper)
        trial = self._cost.read(z, Want.RESIDUALS, self._accuracy)
        self.failed |= trial.value == math.inf
        if trial.value < self.value:
            self.z, self.best, self.value = z, trial, trial.value
        if trial.squares is not None and self._base.squares is not None:
            return trial, self._base.squares - trial.squares
        return trial, self._start_value - trial.value
