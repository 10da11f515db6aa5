"""The curvature that J'J lacks where residuals stay large, learnt from the steps of a descent.

After a step s, the new gradient differs by y from the one that the old Jacobian gives for the new
residuals. That difference is the missing curvature times s, and a sized BFGS update takes it in
(Dennis, Gay and Welsch 1981). It is used only while it explains the last step better than J'J.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array


class Secant(NamedTuple):
    curvature: Array
    step: Array
    foreseen_gradient: Array
    helps: bool

    def updated(self, gradient: Array) -> Array:
        step, missed = self.step, gradient - self.foreseen_gradient
        along = float(step @ missed)
        expected = float(step @ self.curvature @ step)
        sized = self.curvature * min(1.0, abs(along) / (abs(expected) + 1e-300))
        if not along > 0.02 * np.sqrt((step @ step) * (missed @ missed)):
            return sized
        bent = sized @ step
        removed = np.outer(bent, bent) / (step @ bent + 1e-300)
        return sized - removed + np.outer(missed, missed) / along
