"""Gauss-Newton from products with the Hessian alone, for thousands of parameters.

Conjugate gradients solve (H + damping) step = -gradient roughly, in the unit box, for the
parameters that no bound holds. The damping is Levenberg's, with Nielsen's rule (1999).
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from ...arrays import Array
from ...kernel.binding import lib
from ...objective.accounting.record import NOWHERE, Point
from ...objective.cost import Cost
from ...objective.likelihood.evaluation import Evaluation, Quantity
from ...simulation.interface import Accuracy
from .base import DescentSettings

PRODUCTS = 40  # per step, at most
_RESIDUAL = 0.01  # of the conjugate gradients, over the gradient
_FIRST_STEP = 0.02  # the root mean square of its coordinates, at most
_SHORTENINGS = 6
_CRAWL = 0.2  # a gain, in the unit of an evaluation


class _NoProduct(Exception):
    pass


def truncated_newton(cost: Cost, z: Array, settings: DescentSettings) -> tuple[Point, bool]:
    accuracy = Accuracy.FULL if settings.polish and settings.is_final else Accuracy.FINE
    best, damping, crawls = NOWHERE, 0.0, 0
    for _ in range(lib.MAX_ITERATIONS):
        iterate = functools.partial(_iterate, cost, z, damping, accuracy)
        z, end, gain, damping = cost.replay_log.remember(iterate)
        if (point := Point(*end)).merit == math.inf:
            break
        best, crawls = point, crawls + (gain < _CRAWL * point.unit)
        if gain <= (settings.tolerance if settings.is_tight else 1e-3) * point.unit:
            return best, True
        if crawls > settings.patience or point.merit - settings.rival > max(200 * gain, point.unit):
            break
    return best, False


def _iterate(
    cost: Cost, z: Array, damping: float, accuracy: Accuracy
) -> tuple[Array, Point, float, float]:
    """The new position and point, the gain, and the next damping."""
    box, base = cost.box, cost.read(z, Quantity.GRADIENT, accuracy)
    if base.gradient is None:
        return z, NOWHERE, 0.0, damping
    gradient = base.gradient * box.width
    gradient[np.where(gradient > 0, z <= box.lower, z >= box.upper)] = 0.0
    if not (size := float(np.linalg.norm(gradient))):
        return z, cost.point(base), 0.0, damping
    damping = damping or size / (_FIRST_STEP * math.sqrt(len(z)))
    try:
        step = _damped_step(cost, z, gradient, damping, accuracy)
    except _NoProduct:
        step = -gradient / damping
    predicted = (damping * step @ step - gradient @ step) / 2
    for shortenings in range(_SHORTENINGS):
        trial = np.clip(z + step * box.width / 3**shortenings, box.lower, box.upper)
        found = cost.read(trial, Quantity.VALUE, accuracy)
        if (gain := base.value - found.value) > 0:
            quality = min(gain / float(predicted), 1.0)
            change = 3.0**shortenings if shortenings else max(0.1, 1 - (2 * quality - 1) ** 3)
            return trial, cost.point(found), gain, damping * change
    return z, cost.point(base), 0.0, damping


def _damped_step(
    cost: Cost, z: Array, gradient: Array, damping: float, accuracy: Accuracy
) -> Array:
    model: Any = cost.model
    box, n = cost.box, len(z)
    slopes = Evaluation(0.0, z, gradient=box.width * (gradient != 0))
    box.convert_derivatives(slopes, box.outward(z))
    per_u: Any = slopes.gradient

    def times(vector: Array) -> Array:
        cost.meter.admit()
        call = functools.partial(
            model.hessian_product, per_u * vector, max(accuracy, cost.roughest)
        )
        product = cost.meter.wait_for(call, model.cancel)
        cost.meter.count(0, 1)
        if product is None:
            raise _NoProduct
        return per_u * product + damping * vector

    operator = LinearOperator((n, n), times, dtype=float)
    return np.asarray(cg(operator, -gradient, rtol=_RESIDUAL, maxiter=PRODUCTS)[0])
