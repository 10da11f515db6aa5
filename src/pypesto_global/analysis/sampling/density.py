"""The posterior as a density in the box of the search coordinates."""

from __future__ import annotations

import copy
import math
from typing import Any

import numpy as np

from ...arrays import Array
from ...kernel.binding import lib, pointer_to, structure
from ...objective.host.priors import LOG_OF_BASE, is_on_parameter_scale
from ...objective.likelihood.evaluation import Quantity
from ...objective.likelihood.prepared import PreparedProblem
from ...objective.likelihood.routes import Route, Trust, model_for
from ...objective.setup import box_of
from ...simulation.interface import Accuracy
from ..scales import free_names

_STEP = 1e-5  # of differences, for an objective with no gradient
_WIDE_STEP = 2e-4  # of the box, for differences of the gradient
_OF_THE_BOX = 12.0  # one over the variance of a uniform law


class PosteriorDensity:
    """Of the search coordinates z. x is on pyPESTO's scales.

    The objective has each prior as a density of the value that it was stated for. So where that
    is the linear value and x its logarithm, the density of x gains the factor d(value)/dx.
    """

    def __init__(self, prepared: PreparedProblem, trust: Trust) -> None:
        self.prepared, self.accuracy = prepared, Accuracy.FINE
        self.model: Any = model_for(prepared, Route(closed_forms=False), trust)
        self.box = box = box_of(prepared, np.arange(prepared.dim))
        priors = {prior["index"]: prior for prior in prepared.priors}
        self.implied = dict[str, str]()  # the scale on which a parameter without a prior is uniform
        self.tilt = np.zeros(prepared.dim)  # the slope in x of the log of that factor
        for column, (index, name) in enumerate(
            zip(prepared.x_free_indices, free_names(prepared), strict=True)
        ):
            scale = prepared.x_scales[index]
            is_linear = index in priors and not is_on_parameter_scale(priors[index])
            self.tilt[column] = LOG_OF_BASE[scale] * is_linear
            if index not in priors:
                self.implied[name] = scale
        self._map = structure("Coordinates", bounds=box.for_kernel(), tilt=self.tilt)

    @property
    def is_safe_on_threads(self) -> bool:
        return bool(self.model.runs_in_kernel)

    def for_thread(self) -> PosteriorDensity:
        own = copy.copy(self)
        own.model = self.model.for_thread() if self.is_safe_on_threads else self.model
        return own

    def check_memory(self) -> None:
        if self.is_safe_on_threads:
            self.model.workspace.check_memory()

    def in_kernel(self) -> Any:
        """The kernel's Target, for a density that is safe on threads."""
        model = self.model
        model.workspace.full[:] = model.plain.full
        return structure(
            "Target",
            map=self._map,
            workspace=model.workspace.pointer,
            simulator=model.handle,
            wanted=model.derivatives_of_order(1),
            evaluation=model.workspace.evaluation,
            x=np.empty(self.prepared.dim),
        )

    def _placed(self, z: Array) -> tuple[Array, Array]:
        x, factors = np.empty(np.shape(z)), np.empty(np.shape(z)[:-1] or 1)
        lib.leave_coordinates(self._map, factors.size, *map(pointer_to, (z, x, factors)))
        return np.clip(x, *self.prepared.bounds), factors.reshape(np.shape(z)[:-1])

    def to_x(self, z: Array) -> Array:
        return self._placed(z)[0]

    def log_factor(self, z: Array) -> Array:
        """The log-density of z plus the objective, up to a constant. Along the last axis."""
        return self._placed(z)[1]

    def value(self, z: Array, accuracy: Accuracy | None = None) -> float:
        if (z < self.box.lower).any() or (z > self.box.upper).any():
            return -math.inf
        accuracy = self.accuracy if accuracy is None else accuracy
        x, factor = self._placed(z)
        return float(factor - self.model.evaluate(x, Quantity.VALUE, accuracy).value)

    def with_gradient(self, z: Array, accuracy: Accuracy) -> tuple[float, Array]:
        (x, factor), by_z = self._placed(z), np.zeros(len(z))
        value, slopes = self._objective(x, accuracy)
        if value < math.inf:
            lib.slopes_by_coordinates(self._map, *map(pointer_to, (x, slopes, by_z)))
        return float(factor - value), by_z

    def _objective(self, x: Array, loosest: Accuracy) -> tuple[float, Any]:
        model = self.model
        for accuracy in range(loosest, Accuracy.FULL + 1):  # A loose one may fail alone.
            found = model.evaluate_gradient(x, Accuracy(accuracy))
            if found.gradient is not None or model.is_exact:
                break
        if found.gradient is not None or found.value == math.inf:
            return found.value, found.gradient
        # Any gradient leaves the posterior right, since the value decides what is accepted.
        lower, upper = self.prepared.bounds
        steps = np.minimum(
            _STEP * np.maximum(np.abs(x), _STEP * (upper - lower)), (upper - lower) / 2
        )
        steps *= np.where(x + steps > upper, -1, 1)
        values = [
            model.evaluate(x + step, Quantity.VALUE, Accuracy.FULL).value for step in np.diag(steps)
        ]
        return found.value, np.nan_to_num(
            (np.array(values) - found.value) / steps, posinf=0, neginf=0
        )

    def covariance(self, z: Array) -> Array:
        """From the curvature there, and no wider than the bounds leave it."""
        box, found = self.box, None
        if self.model.has_gradient:
            found = self.model.evaluate(self.to_x(z), Quantity.GRADIENT, self.accuracy)
        if found and found.hessian is not None:
            box.convert_derivatives(found, self.to_x(z))
            curvature = found.hessian * np.outer(box.width, box.width)
        else:
            inside = np.clip(
                z, box.lower + _WIDE_STEP * box.width, box.upper - _WIDE_STEP * box.width
            )
            rows = [
                np.subtract(
                    *(self.with_gradient(inside + s * h, self.accuracy)[1] for s in (-1, 1))
                )
                for h in np.diag(_WIDE_STEP * box.width)
            ]
            curvature = np.nan_to_num(np.array(rows) * box.width / (2 * _WIDE_STEP))
        # Against a bound, the density falls off as its slope says.
        slopes = self.with_gradient(z, self.accuracy)[1] * box.width
        room = np.where(slopes > 0, 1 - box.unit(z), box.unit(z))
        curvature += np.diag(np.where(np.abs(slopes) * room < 1, slopes**2, 0.0))
        sizes, axes = np.linalg.eigh((curvature + curvature.T) / 2)
        axes *= box.width[:, None]
        return (axes / (np.maximum(sizes, 0) + _OF_THE_BOX)) @ axes.T
