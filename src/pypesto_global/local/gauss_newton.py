"""Gauss-Newton descent that spends cheap simulations to save dear Jacobians.

Trial steps take no derivatives. A trial's residuals show how the valley bends, and a correction
from them follows the bend (a second-order step at the price of one simulation). A step that
succeeds at the rim of the trust region is doubled before the Jacobian is renewed. The integration
accuracy rises as the descent converges, and only while it can still win.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from ..evaluation.cost import Cost
from ..evaluation.reading import Accuracy, Array, Reading, Want
from ..evaluation.tally import NOWHERE, Point
from .descent import Goal, read_jacobian
from .secant import Secant
from .trust_region import QuadraticModel

FIRST_RADIUS = 0.1
CORRECTS = True
DOUBLINGS = 2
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
    iteration: int = 0
    secant: Secant | None = None


def gauss_newton(cost: Cost, z: Array, goal: Goal) -> tuple[Point, bool]:
    accuracy = Accuracy.FULL if goal.polish else cost.roughest
    state = _State(z, NOWHERE, FIRST_RADIUS / (10 if goal.polish else 1), int(accuracy), ())
    place = len(cost.journal)
    while state.status == _RUNNING and state.iteration < _MAX_ITERATIONS:
        state = _State(*cost.remember(functools.partial(_iterate, cost, state, goal)))
        del cost.journal[place:-1]  # The last state says it all.
    return Point(*state.point), state.status != _DROPPED


def _iterate(cost: Cost, state: _State, goal: Goal) -> _State:
    box, accuracy = cost.box, Accuracy(state.accuracy)
    state = state._replace(iteration=state.iteration + 1)
    base = read_jacobian(cost, state.z, accuracy)
    if base.gradient is None or base.hessian is None:
        if accuracy == Accuracy.ROUGH and state.values:
            return state._replace(accuracy=int(Accuracy.FINE), values=(), secant=None)
        has_just_converged = state.point[1] < math.inf and not state.values
        return state._replace(status=_CONVERGED if has_just_converged else _DROPPED)
    values = tuple(state.values) or (base.value,)
    tolerance = goal.tolerance * base.unit if goal.polish else TOLERANCE[accuracy] * _scale(base)
    width = np.where(box.width > 0, box.width, 1.0)
    with np.errstate(all="ignore"):
        gradient, plain = base.gradient * width, base.hessian * width * width[:, None]
        last = Secant(*state.secant) if state.secant else None
        extra = last.updated(gradient) if last else np.zeros_like(plain)
        hessian = plain + extra if last and last.helps else plain
        if not np.isfinite(hessian).all():
            return state._replace(point=cost.point(base), status=_DROPPED)
        model = QuadraticModel((state.z - box.lower) / width, gradient, hessian)
        is_worth_a_step = model.greatest_gain() > 0.1 * tolerance
    trials = _Trials(cost, state.z, base, values[-1], model, accuracy)
    radius = trials.search(state.radius, 1e-2 * tolerance) if is_worth_a_step else state.radius
    secant = None
    if trials.best is not base and trials.best.deviations is not None:
        step = (trials.z - state.z) / width
        with np.errstate(all="ignore"):
            error = trials.value - values[-1] - step @ (gradient + 0.5 * plain @ step)
            helps = bool(abs(error - 0.5 * step @ extra @ step) < abs(error))
            foreseen = gradient + plain @ step + trials.bend(trials.best, step)
        secant = Secant(extra, step, foreseen, helps)
    values = (*values[-WINDOW:], trials.value)
    state = state._replace(z=trials.z, point=cost.point(trials.best), values=values)
    state = state._replace(radius=radius, secant=secant)
    return _judged(state, trials, tolerance, trials.value - goal.rival, base)


def _scale(reading: Reading) -> float:
    """With many data points, optima lie many units apart, and a search need not split hairs."""
    return reading.unit * max(1.0, np.size(reading.deviations) / 150)  # type: ignore[arg-type]


def _judged(state: _State, trials: _Trials, tolerance: float, gap: float, base: Reading) -> _State:
    values, accuracy = state.values, Accuracy(state.accuracy)
    if trials.best is base or (len(values) > 3 and values[-4] - values[-1] < tolerance):
        is_blocked = accuracy == Accuracy.ROUGH and trials.failed
        if is_blocked or _can_win(gap / _scale(base), accuracy):
            return state._replace(accuracy=accuracy + 1, values=(), radius=max(state.radius, 1e-2))
        return state._replace(status=_CONVERGED)
    if len(values) > WINDOW and gap > _scale(base) and gap > PATIENCE * (values[0] - values[-1]):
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

    def bend(self, trial: Reading, step: Array) -> Array:
        """What the residuals' departure from a straight line adds to the gradient."""
        base, width = self._base, self._cost.box.width
        assert base.jacobian is not None and base.deviations is not None
        moved = base.weights * (trial.deviations - base.deviations)  # type: ignore[operator]
        return ((moved - base.jacobian @ (step * width)) @ base.jacobian) * width

    def _follow(self, step: Array, predicted: float) -> float:
        """Try the step, and its correction if it falls short. Returns gain over predicted gain."""
        model = self._model
        trial, gain = self._try(step)
        if CORRECTS and gain < 0.75 * predicted and trial.deviations is not None:
            with np.errstate(all="ignore"):
                corrected = model.inside(step + model.damped(self.bend(trial, step)))
                is_small = model.length(corrected - step) < model.length(step)
            if is_small:
                gain = max(gain, self._try(corrected)[1])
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
