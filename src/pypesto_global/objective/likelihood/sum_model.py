"""A sum of several AMICI objectives and priors, each likelihood on its own fast path."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...arrays import Array
from ...simulation.interface import Accuracy
from .evaluation import Evaluation, Model, Quantity
from .fast_path import FastModel
from .objective_model import ObjectiveModel
from .prepared import PreparedProblem


class SumModel(Model):
    """The summands may share any parameter, so none is solved in closed form."""

    route = "fast"
    has_residuals = True

    def __init__(self, prepared: PreparedProblem, models: list[FastModel]) -> None:
        self.plain, self.models = ObjectiveModel(prepared), models
        self.n_free, self.searched, self.roughest = (
            prepared.dim,
            models[0].searched,
            models[0].roughest,
        )
        self.has_gradient = self.has_jacobian = all(model.has_jacobian for model in models)
        self.engine = models[0].engine
        self.derivative_work = max(model.derivative_work for model in models)
        for model in models:
            model.plain.full = self.plain.full

    @property
    def data_sizes(self) -> Array:
        return np.concatenate([model.data_sizes for model in self.models])

    def verify(self, point: Array) -> Evaluation:
        return self.plain.verify(point)

    def value_at(self, point: Array, accuracy: Accuracy) -> float:
        return self.evaluate(point, Quantity.VALUE, accuracy).value

    def evaluate(self, x: Array, quantity: Quantity, accuracy: Accuracy) -> Evaluation:
        parts: list[Any] = []
        for model in self.models:
            model.deadline = self.deadline
            parts.append(model.evaluate(x, Quantity(quantity | Quantity.RESIDUALS), accuracy))
            if parts[-1].value == math.inf:
                return parts[-1]
        total = Evaluation(sum(part.value for part in parts), parts[0].point)
        total.deviations = np.concatenate([part.deviations for part in parts])
        total.weights = np.concatenate([part.weights for part in parts])
        counts = [len(part.deviations) for part in parts]
        total.variance = float(np.average([part.variance for part in parts], weights=counts))
        if all(part.gradient is not None for part in parts):
            total.jacobian = np.vstack([part.jacobian for part in parts])
            total.gradient = np.sum([part.gradient for part in parts], axis=0)
            total.hessian = np.sum([part.hessian for part in parts], axis=0)
        return total
