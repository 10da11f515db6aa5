"""A model too large for forward sensitivities: values from the fast path, gradients by adjoints.

The states keep the user's tolerances. Loose ones gain little here, and a search that makes so few
descents would follow their errors for long before a descent's end is verified.
"""

from __future__ import annotations

import math

from ...arrays import Array
from ...simulation.interface import Accuracy
from .evaluation import Evaluation, Quantity
from .fast_path import FastModel
from .objective_model import LooseModel
from .prepared import PreparedProblem


class AdjointModel(LooseModel):
    route = "adjoint"
    roughest = Accuracy.FULL

    def __init__(self, prepared: PreparedProblem, fast: FastModel, threads: int) -> None:
        """`fast` must have no closed forms."""
        super().__init__(prepared, threads)
        self._fast = fast
        self.derivative_work = 50.0
        self._loose.use_adjoints(fast.design)

    def evaluate(self, x: Array, quantity: Quantity, accuracy: Accuracy) -> Evaluation:
        if quantity < Quantity.GRADIENT:
            return self._fast.evaluate(x, quantity, Accuracy.FULL)
        found = super().evaluate(x, quantity, Accuracy.FULL)
        if found.gradient is not None:
            return found
        # After a late switch, tight tolerances ask for a step too short to move the clock. Our
        # solver gets past that, but not while it records its steps for the adjoints.
        found = self._fast.evaluate(x, Quantity.VALUE, Accuracy.FULL)
        if found.value < math.inf:
            found.gradient = super().evaluate(x, quantity, Accuracy.ROUGH).gradient
        return found
