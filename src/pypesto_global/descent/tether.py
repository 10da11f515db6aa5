"""A few Gauss-Newton steps with every parameter tied to an anchor by a spring.

Most poor optima of an ODE model are plateaus: a rate has become so fast, or a constant so small,
that it no longer acts, and no gradient leads back. The spring draws such parameters along the
plateau until they act again, while the data hold the others in place. It is a Gaussian prior whose
weight follows the misfit, so it needs no scale of its own.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..cost.cost import Cost
from .base import read_jacobian
from .trials import Trials
from .trust_region import QuadraticModel

ITERATIONS = 6
FIRST_RADIUS = 0.2
_RIGID = 1e4
SETTLED = 3e-3  # a gain, as a share of the spring's constant


class Tether(NamedTuple):
    anchor: Array
    strength: float  # the spring's constant in the unit box, over the sum of squared residuals
    held: int | None = None  # a parameter whose spring is all but rigid

    def springs(self) -> Array:
        springs = np.full(len(self.anchor), self.strength)
        if self.held is not None:
            springs[self.held] *= _RIGID
        return springs


def settle(cost: Cost, z: Array, tether: Tether) -> Array:
    """Where the data and the spring roughly balance."""
    radius = FIRST_RADIUS
    for _ in range(ITERATIONS):
        z, radius = cost.remember(functools.partial(_step, cost, z, radius, tether))
        if not radius:
            break
    return z


def _step(cost: Cost, z: Array, radius: float, tether: Tether) -> tuple[Array, float]:
    """The next point and radius, which is 0 once the point has settled."""
    box, accuracy = cost.box, cost.roughest
    base = read_jacobian(cost, z, accuracy)
    if base.gradient is None or base.hessian is None or base.deviations is None:
        return z, 0.0
    width = box.safe_width
    stretch = (z - tether.anchor) / width
    with np.errstate(all="ignore"):
        squares = float(np.sum((base.weights * base.deviations) ** 2))
        spring, springs = tether.strength * squares, tether.springs() * squares
        u, gradient, hessian = box.in_unit_box(z, base.gradient, base.hessian)
        hessian += np.diag(springs)
        if not (spring > 0 and np.isfinite(hessian).all()):
            return z, 0.0
        model = QuadraticModel(u, gradient + springs * stretch, hessian)

    def energy(trial: Array) -> float:
        moved = (trial - tether.anchor) / width
        return 0.5 * float(springs @ (moved**2 - stretch**2))

    trials = Trials(cost, z, base, base.value, model, accuracy, energy)
    radius = trials.search(radius, 1e-2 * SETTLED * spring)
    return trials.z, radius if base.value - trials.value > SETTLED * spring else 0.0
