"""scipy's solvers and any pyPESTO optimizer, as local solvers."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np
import pypesto
import pypesto.optimize
from scipy.optimize import Bounds, minimize

from ...arrays import Array
from ...objective.accounting.record import NOWHERE, Point
from ...objective.cost import Cost
from ...objective.likelihood.evaluation import Evaluation, Quantity
from .base import DescentObjective, DescentSettings, read_gradient, read_jacobian


class _Finite:
    """For solvers that cannot take inf: a failure reads as worse than all before it."""

    def __init__(self, cost: Cost, settings: DescentSettings) -> None:
        self.objective, self._worst = DescentObjective(cost, settings), 0.0

    def _tame(self, value: float) -> float:
        if value == math.inf:
            return 2 * abs(self._worst) + 1e3
        self._worst = max(self._worst, min(value, 1e300))
        return value

    def value(self, z: Array) -> float:
        return self._tame(self.objective.value(z))

    def with_gradient(self, z: Array) -> tuple[float, Array]:
        if np.isnan(z).any():
            return self._tame(math.inf), np.zeros(len(z))
        value, gradient = self.objective.with_gradient(z)
        return self._tame(value), np.zeros(len(z)) if gradient is None else gradient


def _minimize(*arguments: Any, **options: Any) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="scipy")
        return minimize(*arguments, **options)


def lbfgsb(cost: Cost, z: Array, settings: DescentSettings) -> tuple[Point, bool]:
    finite, bounds = _Finite(cost, settings), Bounds(cost.box.lower, cost.box.upper)
    values: list[float] = []

    def drop_if_hopeless(intermediate_result: Any) -> None:
        values.append(intermediate_result.fun)
        gap, unit = values[-1] - settings.rival, finite.objective.best.unit
        if len(values) > 20 and gap > max(10 * (values[-21] - values[-1]), unit):
            raise StopIteration

    options: dict[str, float] = {"maxcor": 20, "ftol": 1e-10}
    if settings.published:  # scipy's limit counts the evaluations for differences
        options = {"maxfun": 15000 // (1 if cost.model.has_gradient else len(z) + 1)}
    elif settings.polish:
        options |= {"ftol": 1e-14, "gtol": 1e-9}
    result = _minimize(
        finite.with_gradient,
        z,
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        callback=drop_if_hopeless,
        options=options,
    )
    return finite.objective.best, result.status not in (1, 99)  # out of evaluations, or dropped


def slsqp(cost: Cost, z: Array, settings: DescentSettings) -> tuple[Point, bool]:
    box, limits, finite = cost.box, cost.constraints, _Finite(cost, settings)
    value, gradient = finite.with_gradient(z)
    # SLSQP takes the identity for its first Hessian, so its first step is the gradient.
    size = max(float(np.linalg.norm(gradient * box.width)), 1e-12)

    def position(u: Array) -> Array:
        return np.clip(box.lower + u * box.width, box.lower, box.upper)

    def scaled(u: Array) -> tuple[float, Array]:
        new_value, new_gradient = finite.with_gradient(position(u))
        return (new_value - value) / size, new_gradient * box.width / size

    def slack(u: Array, kind: str) -> Array:
        assert limits
        values = limits.values(box.outward(position(u)))
        if kind == "eq":
            return (values - limits.lower)[limits.is_equality]
        sides = np.concatenate([values - limits.lower, limits.upper - values])
        finite_side = np.isfinite(np.concatenate([limits.lower, limits.upper]))
        return sides[finite_side & ~np.tile(limits.is_equality, 2)]

    u = box.unit(z)
    kinds = [kind for kind in ("eq", "ineq") if limits and slack(u, kind).size]
    result = _minimize(
        scaled,
        u,
        jac=True,
        method="SLSQP",
        bounds=Bounds(0.0, 1.0),
        constraints=[{"type": kind, "fun": slack, "args": (kind,)} for kind in kinds],
        options={"ftol": 1e-15 if settings.polish else 1e-12, "maxiter": 100 + 10 * len(z)},
    )
    if limits and np.isfinite(result.x).all():
        finite.value(cost.repaired(position(result.x)))
    return finite.objective.best, True


class PypestoSolver:
    """Its run is one answer in the replay log, since it need not repeat itself."""

    def __init__(self, optimizer: pypesto.optimize.Optimizer) -> None:
        self.optimizer = optimizer

    def __call__(self, cost: Cost, z: Array, settings: DescentSettings) -> tuple[Point, bool]:
        return Point(*cost.replay_log.remember(lambda: self._run(cost, z, settings))), True

    def _run(self, cost: Cost, z: Array, settings: DescentSettings) -> Point:
        view = _View(cost, settings)
        parts: dict[str, Any] = {"fun": view.value, "grad": view.gradient}
        if cost.model.has_residuals:
            parts |= {"hess": view.hessian, "res": view.residuals, "sres": view.jacobian}
        problem = pypesto.Problem(
            pypesto.Objective(**parts), cost.box.lower, cost.box.upper, copy_objective=False
        )
        margin = 1e-9 * cost.box.width  # Interior methods cannot start on a bound.
        start = np.clip(z, cost.box.lower + margin, cost.box.upper - margin)
        options = pypesto.optimize.OptimizeOptions(allow_failed_starts=False)
        try:
            self.optimizer.minimize(problem, start, id="0", optimize_options=options)
        except (RuntimeError, ValueError):
            # Solvers raise when they meet a failed simulation. Any other error is a real one.
            if view.objective_raised or not view.last_failed:
                raise
        return view.best


class _View:
    """The cost in the form of pyPESTO's callbacks, which ask for one quantity at a time."""

    def __init__(self, cost: Cost, settings: DescentSettings) -> None:
        self._cost, self._accuracy = cost, DescentObjective(cost, settings).accuracy
        self._last: tuple[bytes, bool, Evaluation] | None = None
        self._weights: Array | float | None = None
        self._n_residuals = 1
        self.best, self.last_failed, self.objective_raised = NOWHERE, False, False

    def _read(self, z: Array, derivatives: bool) -> Evaluation:
        cost = self._cost
        z = np.clip(z, cost.box.lower, cost.box.upper)
        if self._last and self._last[0] == z.tobytes() and self._last[1] >= derivatives:
            return self._last[2]
        self.objective_raised = True
        if derivatives:
            read = read_jacobian if cost.model.has_residuals else read_gradient
            evaluation = read(cost, z, self._accuracy)
        else:
            evaluation = cost.read(z, Quantity(cost.model.has_residuals), self._accuracy)
        self.objective_raised = False
        self._last = z.tobytes(), derivatives, evaluation
        self.last_failed = evaluation.value == math.inf or (
            derivatives and evaluation.gradient is None
        )
        self.best = min(self.best, cost.point(evaluation), key=lambda point: point.merit)
        return evaluation

    def value(self, z: Array) -> float:
        return self._read(z, False).value

    def gradient(self, z: Array) -> Array:
        return _or_nan(self._read(z, True).gradient, len(z))

    def hessian(self, z: Array) -> Array:
        return _or_nan(self._read(z, True).hessian, len(z), len(z))

    def residuals(self, z: Array) -> Array:
        evaluation = self._read(z, False)
        if evaluation.deviations is None:
            return _or_nan(None, self._n_residuals)
        if self._weights is None:  # A least-squares solver needs weights that hold still.
            self._weights, self._n_residuals = evaluation.weights, len(evaluation.deviations)
        return self._weights * evaluation.deviations

    def jacobian(self, z: Array) -> Array:
        evaluation = self._read(z, True)
        if evaluation.jacobian is None or self._weights is None:
            return _or_nan(evaluation.jacobian, self._n_residuals, len(z))
        return evaluation.jacobian * np.reshape(self._weights / evaluation.weights, (-1, 1))


def _or_nan(array: Array | None, *shape: int) -> Array:
    return np.full(shape, np.nan) if array is None else array
