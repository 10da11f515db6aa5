"""A model whose Jacobian and Hessian would not fit into the memory, and are never formed."""

from __future__ import annotations

import dataclasses

from ...arrays import Array
from ...kernel.binding import lib
from ...simulation.interface import Accuracy, Demand
from ...simulation.layout import Layout
from .evaluation import Evaluation, Quantity
from .fast_path import CompiledModel


class MatrixFreeModel(CompiledModel):
    """Its gradients come from adjoints."""

    route = "adjoint"
    has_residuals = has_jacobian = False

    def _prepare_simulator(self, demand: Demand) -> Layout:
        layout = super()._prepare_simulator(dataclasses.replace(demand, has_one_column=True))
        self._for_gradient, self.derivative_work, self.is_slow = lib.BY_ADJOINTS, 4.0, True
        return layout

    def evaluate(self, x: Array, quantity: Quantity, accuracy: Accuracy) -> Evaluation:
        return self.evaluate_as(
            x, self.derivatives_of_order(quantity >= Quantity.GRADIENT), accuracy
        )
