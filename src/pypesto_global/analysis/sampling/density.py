"""The posterior as a density without bounds, which a sampler can roam."""

from __future__ import annotations

import copy
import math
from typing import Any

import numpy as np
from scipy.special import logit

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


class PosteriorDensity:
    """Of v, the logit of a parameter's place between its bounds. x is on pyPESTO's scales.

    The objective has each prior as a density of the value that it was stated for. So where that
    is the linear value and x its logarithm, the density of x gains the factor d(value)/dx.
    """

    def __init__(self, prepared: PreparedProblem, trust: Trust) -> None:
        self.prepared, self.accuracy = prepared, Accuracy.FINE
        self.model: Any = model_for(prepared, Route(closed_forms=False), trust)
        self.box = box = box_of(prepared, np.arange(prepared.dim))
        priors = {prior["index"]: prior for prior in prepared.priors}
        self.implied: dict[
            str, str
        ] = {}  # the scale on which a parameter without a prior is uniform
        self.tilt = np.zeros(prepared.dim)  # the slope in x of the log of that factor
        for column, (index, name) in enumerate(
            zip(prepared.x_free_indices, free_names(prepared), strict=True)
        ):
            scale = prepared.x_scales[index]
            is_linear = index in priors and not is_on_parameter_scale(priors[index])
            self.tilt[column] = LOG_OF_BASE[scale] * is_linear
            if index not in priors:
                self.implied[name] = scale
        self._map = structure("Unbounding", bounds=box.for_kernel(), tilt=self.tilt)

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

    def in_kernel(self, origin: Array, root: Array) -> Any:
        """The kernel's Target, for a density that is safe on threads."""
        model = self.model
        model.workspace.full[:] = model.plain.full
        return structure(
            "Target",
            map=self._map,
            workspace=model.workspace.pointer,
            simulator=model.handle,
            accuracy=self.accuracy,
            wanted=model.derivatives_of_order(1),
            evaluation=model.workspace.evaluation,
            origin=origin,
            root=root,
            spare=np.empty(3 * len(origin)),
        )

    def _placed(self, v: Array) -> tuple[Array, Array]:
        x, factors = np.empty(np.shape(v)), np.empty(np.shape(v)[:-1] or 1)
        lib.place_in_box(self._map, factors.size, pointer_to(v), pointer_to(x), pointer_to(factors))
        return x, factors.reshape(np.shape(v)[:-1])

    def to_x(self, v: Array) -> Array:
        return np.clip(self._placed(v)[0], *self.prepared.bounds)

    def from_x(self, x: Array) -> Array:
        return logit(np.clip(self.box.unit(self.box.inward(x)), 1e-6, 1 - 1e-6))

    def log_factor(self, v: Array) -> Array:
        """The log-density of v plus the objective, up to a constant. Along the last axis."""
        return self._placed(v)[1]

    def value(self, v: Array) -> float:
        found = self.model.evaluate(self.to_x(v), Quantity.VALUE, self.accuracy)
        return float(self.log_factor(v) - found.value)

    def with_gradient(self, v: Array) -> tuple[float, Array]:
        x, factor = self._placed(v)
        value, slopes = self._objective(x) if factor > -math.inf else (math.inf, None)
        if value == math.inf:
            return -math.inf, v
        lib.slopes_by_logits(self._map, *map(pointer_to, (v, x, slopes, by_v := np.empty(len(v)))))
        return float(factor - value), by_v

    def _objective(self, x: Array) -> tuple[float, Any]:
        model = self.model
        for accuracy in range(self.accuracy, Accuracy.FULL + 1):  # A loose one may fail alone.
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
            model.evaluate(x + step, Quantity.VALUE, self.accuracy).value for step in np.diag(steps)
        ]
        return found.value, np.nan_to_num(
            (np.array(values) - found.value) / steps, posinf=0, neginf=0
        )

    def covariance(self, v: Array) -> Array:
        """From the curvature there, and no wider than the bounds leave it."""
        x, n = self.to_x(v), len(v)
        found = (
            self.model.evaluate(x, Quantity.GRADIENT, self.accuracy)
            if self.model.has_gradient
            else None
        )
        if found and found.hessian is not None:
            per_v = (self.to_x(v + 1e-4) - self.to_x(v - 1e-4)) / 2e-4
            curvature = found.hessian * np.outer(per_v, per_v)
        else:
            rows = [
                self.with_gradient(v - h)[1] - self.with_gradient(v + h)[1]
                for h in 1e-3 * np.eye(n)
            ]
            curvature = np.nan_to_num(np.array(rows) / 2e-3)
        sizes, axes = np.linalg.eigh((curvature + curvature.T) / 2)
        return (axes / (np.maximum(sizes, 0) + 0.3)) @ axes.T
