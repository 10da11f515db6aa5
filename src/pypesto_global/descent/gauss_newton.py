"""Gauss-Newton descent that spends cheap simulations to save dear Jacobians.

The integration accuracy rises as the descent converges, and only while it can still win.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..cost.cost import Cost
from ..cost.record import NOWHERE, Point
from ..likelihood.evaluation import Evaluation
from ..simulation.interface import Accuracy
from .base import DescentSettings, read_jacobian
from .secant import Secant
from .trials import Trials
from .trust_region import QuadraticModel

FIRST_RADIUS = 0.1
WINDOW = 4  # iterations over which progress is judged
HOPELESS = 50.0  # A descent is dropped if this many more such windows would not close its gap.
TOLERANCE = {Accuracy.ROUGH: 3e-2, Accuracy.FINE: 1e-3, Accuracy.FULL: 1e-3}
CRAWL = 0.2  # a gain in two iterations, in units
CONTENDER = 2.0  # the gap, in units, within which a descent goes on at a higher accuracy
MAX_ITERATIONS = 1000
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
    crawls: int = 0


def gauss_newton(cost: Cost, z: Array, settings: DescentSettings) -> tuple[Point, bool]:
    accuracy = Accuracy.FULL if settings.polish else cost.roughest
    state = _State(z, NOWHERE, FIRST_RADIUS / (10 if settings.polish else 1), int(accuracy), ())
    place = len(cost.journal)
    while state.status == _RUNNING and state.iteration < MAX_ITERATIONS:
        state = _State(*cost.remember(functools.partial(_iterate, cost, state, settings)))
        del cost.journal[place:-1]  # The last state says it all.
    return Point(*state.point), state.status != _DROPPED


def _iterate(cost: Cost, state: _State, settings: DescentSettings) -> _State:
    box, accuracy = cost.box, Accuracy(state.accuracy)
    state = state._replace(iteration=state.iteration + 1)
    base = read_jacobian(cost, state.z, accuracy)
    if base.gradient is None or base.hessian is None:
        if accuracy == Accuracy.ROUGH and state.values:
            return state._replace(accuracy=int(Accuracy.FINE), values=(), secant=None)
        has_just_converged = state.point[1] < math.inf and not state.values
        return state._replace(status=_CONVERGED if has_just_converged else _DROPPED)
    values = tuple(state.values) or (base.value,)
    tolerance = (
        settings.tolerance * base.unit if settings.is_tight else TOLERANCE[accuracy] * _scale(base)
    )
    width = box.safe_width
    with np.errstate(all="ignore"):
        u, gradient, plain = box.in_unit_box(state.z, base.gradient, base.hessian)
        last = Secant(*state.secant) if state.secant else None
        extra = last.updated(gradient) if last else np.zeros_like(plain)
        hessian = plain + extra if last and last.helps else plain
        if not np.isfinite(hessian).all():
            return state._replace(point=cost.point(base), status=_DROPPED)
        model = QuadraticModel(u, gradient, hessian)
        is_worth_a_step = model.greatest_gain() > 0.1 * tolerance
    trials = Trials(cost, state.z, base, values[-1], model, accuracy)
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
    return _judged(state, trials, tolerance, settings, base)


def _scale(evaluation: Evaluation) -> float:
    """With many data points, optima lie many units apart, and a search need not split hairs."""
    return evaluation.unit * max(1.0, np.size(evaluation.deviations) / 150)  # type: ignore[arg-type]


def _judged(
    state: _State, trials: Trials, tolerance: float, settings: DescentSettings, base: Evaluation
) -> _State:
    values, accuracy, gap = state.values, Accuracy(state.accuracy), trials.value - settings.rival
    if values[-3:][0] - values[-1] < CRAWL * _scale(base):
        if state.crawls >= settings.patience:
            return state._replace(status=_CONVERGED)
        state = state._replace(crawls=state.crawls + 1)
    if trials.best is base or (len(values) > 3 and values[-4] - values[-1] < tolerance):
        is_blocked = accuracy == Accuracy.ROUGH and trials.failed
        if is_blocked or _can_win(gap / _scale(base), accuracy):
            return state._replace(accuracy=accuracy + 1, values=(), radius=max(state.radius, 1e-2))
        return state._replace(status=_CONVERGED)
    if len(values) > WINDOW and gap > _scale(base) and gap > HOPELESS * (values[0] - values[-1]):
        return state._replace(status=_DROPPED)
    return state


def _can_win(gap: float, accuracy: Accuracy) -> bool:
    """Whether a descent that has converged deserves the next accuracy. `gap` is in units."""
    if accuracy == Accuracy.ROUGH:
        return gap < CONTENDER and abs(gap) > 0.02  # Closer than that, it is the same optimum.
    return accuracy == Accuracy.FINE and gap < -0.01
