"""Steps of the reflective trust-region method of Coleman and Li (1996), in the unit box.

Each coordinate is scaled by the root of its distance to the bound that the gradient points at.
A step that leaves the box is replaced by the best, under the quadratic model, of its reflection
at the bound, its projection into the box, and a step along the gradient.
"""

from __future__ import annotations

import math

import numpy as np

from ..arrays import Array

_TO_BOUND = 0.995  # Iterates stay strictly inside the box.


class QuadraticModel:
    def __init__(self, u: Array, gradient: Array, hessian: Array) -> None:
        self.gradient, self.hessian = gradient, hessian
        room = np.maximum(np.where(gradient > 0, u, 1.0 - u), 1e-16)
        self.scaling = scaling = np.sqrt(room)
        scaled = hessian * scaling * scaling[:, None]
        scaled.flat[:: len(u) + 1] += np.abs(gradient)
        self._scaled = scaled
        curvatures, self._axes = np.linalg.eigh(scaled)
        self._curvatures = np.maximum(curvatures, 1e-15 * curvatures[-1] + 1e-300)
        self._slopes = (gradient * scaling) @ self._axes
        self._damping = 0.0
        self._lowest, self._highest = -_TO_BOUND * u, _TO_BOUND * (1.0 - u)

    def greatest_gain(self) -> float:
        return 0.5 * float(self._slopes @ (self._slopes / self._curvatures))

    def gain(self, step: Array) -> float:
        return -float(step @ (self.gradient + 0.5 * (self.hessian @ step)))

    def length(self, step: Array) -> float:
        scaled = step / self.scaling
        return math.sqrt(scaled @ scaled)

    def inside(self, step: Array) -> Array:
        return np.minimum(np.maximum(step, self._lowest), self._highest)

    def damped(self, gradient: Array) -> Array:
        """The step for another gradient, with the damping of the last step."""
        along = (gradient * self.scaling) @ self._axes / (self._curvatures + self._damping)
        return -self.scaling * (self._axes @ along)

    def step(self, radius: float) -> Array:
        damping = 0.0
        for _ in range(20):  # Newton's method on 1 / length, which converges from below
            shifted = self._curvatures + damping
            along = self._slopes / shifted
            length = math.sqrt(along @ along)
            if length <= 1.1 * radius:
                break
            damping += (length / radius - 1.0) * length**2 / (along @ (along / shifted))
        self._damping = damping
        step = -self.scaling * (self._axes @ along)
        projected = self.inside(step)
        if (projected == step).all():
            return step
        return min(projected, *self._other_steps(step, radius), key=self._scaled_value)

    def _scaled_value(self, step: Array) -> float:
        scaled = step / self.scaling
        return float(step @ self.gradient + 0.5 * scaled @ self._scaled @ scaled)

    def _other_steps(self, step: Array, radius: float) -> list[Array]:
        reach = self._reach(0.0 * step, step)
        first = int(reach.argmin())
        on_bound, reflected = reach[first] * step, step.copy()
        reflected[first] *= -1
        downhill = -self.gradient * self.scaling**2
        return [
            self._best_along(on_bound, reflected, 1.0 - reach[first]),
            self._best_along(0.0 * step, downhill, radius / self.length(downhill)),
        ]

    def _reach(self, start: Array, direction: Array) -> Array:
        room = np.where(direction > 0, self._highest - start, start - self._lowest)
        return room / (np.abs(direction) + 1e-300)

    def _best_along(self, start: Array, direction: Array, farthest: float) -> Array:
        scaled = direction / self.scaling
        bent = self._scaled @ scaled
        slope = direction @ self.gradient + (start / self.scaling) @ bent
        best = float(-slope / (scaled @ bent + 1e-300))
        return (
            start
            + max(0.0, min(best, farthest, float(self._reach(start, direction).min()))) * direction
        )
