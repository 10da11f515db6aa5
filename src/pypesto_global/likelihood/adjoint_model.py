"""A model too large for forward sensitivities: values from the fast path, gradients by adjoints.

The states keep the user's tolerances. Loose ones gain little here, and a search that makes so few
descents would follow their errors for long before a descent's end is verified.
"""

from __future__ import annotations

import pypesto

from ..arrays import Array
from ..simulation.interface import Accuracy
from .evaluation import Evaluation, Quantity
from .fast_path import FastModel
from .objective_model import LooseModel


class AdjointModel(LooseModel):
    route = "adjoint"
    roughest = Accuracy.FULL

    def __init__(self, problem: pypesto.Problem, fast: FastModel, threads: int) -> None:
        """`fast` must have no closed forms."""
        super().__init__(problem, threads)
        self._fast = fast
        self.derivative_work = 50.0
        self._loose.use_adjoints(fast.design)

    def evaluate(self, x: Array, quantity: Quantity, accuracy: Accuracy) -> Evaluation:
        if quantity < Quantity.GRADIENT:
            return self._fast.evaluate(x, quantity, Accuracy.FULL)
        return super().evaluate(x, quantity, Accuracy.FULL)
