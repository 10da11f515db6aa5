"""A model too large for forward sensitivities: values from the fast path, gradients by adjoints.

The states keep the user's tolerances. Loose ones gain little here, and a search that makes so few
descents would follow their errors for long before a descent's end is verified.
"""

from __future__ import annotations

import math

import numpy as np
import pypesto
from amici.sim.sundials import SensitivityMethod

from .fast_path import FastModel
from .objective_model import LooseModel
from .reading import Accuracy, Array, Reading, Want

_BACKWARD_TOLERANCE = 1e-3


class AdjointModel(LooseModel):
    roughest = Accuracy.FULL

    def __init__(self, problem: pypesto.Problem, fast: FastModel, threads: int) -> None:
        """`fast` must have no closed forms."""
        super().__init__(problem, threads)
        self._fast = fast
        self.derivative_work = 50.0
        wiring, solver = self._fast.wiring, self._solver
        sizes = np.abs([1.0, *wiring.data, *wiring.model.get_initial_state()])
        solver.set_sensitivity_method(SensitivityMethod.adjoint)
        solver.set_relative_tolerance_b(_BACKWARD_TOLERANCE)
        solver.set_absolute_tolerance_b(_BACKWARD_TOLERANCE / sizes[np.isfinite(sizes)].max())
        # Under error control, the quadratures of the many parameters would set the step size.
        solver.set_absolute_tolerance_quadratures(math.inf)

    def evaluate(self, x: Array, want: Want, accuracy: Accuracy) -> Reading:
        if want < Want.GRADIENT:
            return self._fast.evaluate(x, want, Accuracy.FULL)
        return super().evaluate(x, want, Accuracy.FULL)
