"""The steps that are tried with one Jacobian. They take no derivatives.

A trial's residuals show how the valley bends, and a correction from them follows the bend (a
second-order step at the price of one simulation). A step that succeeds at the rim of the trust
region is doubled before the Jacobian is renewed.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..arrays import Array
from ..cost.cost import Cost
from ..likelihood.evaluation import Evaluation, Quantity
from ..simulation.interface import Accuracy
from .trust_region import QuadraticModel

CORRECTS = True
DOUBLINGS = 2


class Trials:
    def __init__(
        self,
        cost: Cost,
        z: Array,
        base: Evaluation,
        value: float,
        model: QuadraticModel,
        accuracy: Accuracy,
        penalty: Callable[[Array], float] | None = None,
    ) -> None:
        """`penalty` is added to the value at each trial, and must be 0 at `z`."""
        self._penalty = penalty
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

    def bend(self, trial: Evaluation, step: Array) -> Array:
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

    def _try(self, step: Array) -> tuple[Evaluation, float]:
        box = self._cost.box
        z = np.minimum(np.maximum(self._start + step * box.width, box.lower), box.upper)
        trial = self._cost.read(z, Quantity.RESIDUALS, self._accuracy)
        self.failed |= trial.value == math.inf
        extra = self._penalty(z) if self._penalty else 0.0
        if trial.value + extra < self.value:
            self.z, self.best, self.value = z, trial, trial.value + extra
        if trial.squares is not None and self._base.squares is not None:
            return trial, self._base.squares - trial.squares - extra
        return trial, self._start_value - trial.value - extra
