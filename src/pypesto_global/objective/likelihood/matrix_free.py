"""A model with so many parameters that its Jacobian and its Hessian are never formed."""

from __future__ import annotations

import dataclasses

import numpy as np

from ...arrays import Array
from ...kernel.binding import lib, pointer_to
from ...simulation.interface import Accuracy, Demand
from ...simulation.layout import Layout
from .evaluation import Evaluation, Quantity
from .fast_path import CompiledModel


class MatrixFreeModel(CompiledModel):
    """Gradients come from adjoints, and a product with the Hessian from one more sensitivity."""

    route = "adjoint"
    has_residuals = has_jacobian = False
    has_products = True

    def _prepare_simulator(self, demand: Demand) -> Layout:
        layout = super()._prepare_simulator(dataclasses.replace(demand, has_one_column=True))
        self._for_gradient, self.derivative_work, self.is_slow = lib.BY_ADJOINTS, 4.0, True
        return layout

    def evaluate(self, x: Array, quantity: Quantity, accuracy: Accuracy) -> Evaluation:
        return self.evaluate_as(
            x, self.derivatives_of_order(quantity >= Quantity.GRADIENT), accuracy
        )

    def hessian_product(self, vector: Array, accuracy: Accuracy) -> Array | None:
        """At the point of the last evaluation. None if it fails."""
        workspace, product = self.workspace, np.empty(len(vector))
        works = lib.hessian_product(
            workspace.pointer,
            self.handle,
            accuracy,
            workspace.evaluation,
            pointer_to(vector),
            pointer_to(product),
        )
        workspace.check_memory()
        return product if works else None
