"""Holds the fast path against the user's own objective."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ...differences import STEPS, slope_agrees
from ...simulation.interface import Accuracy
from ..domain.box import Box
from ..host.copies import tightened
from ..likelihood.evaluation import GENERATED, Evaluation, Model, Quantity
from ..likelihood.objective_model import ObjectiveModel
from ..likelihood.prepared import PreparedProblem
from ..likelihood.routes import Trust

_POOR_FIT = 10.0  # a mean squared residual
_LOOSE_SHARE = 1e-3  # Values that agree this well need no closer look.
_INTEGRATION_ERROR = 1e-6  # over the size of the data; ten times the tightest tolerance of a step
FALLBACKS = {
    Trust.NO_GENERATED_CODE: "The work goes on with AMICI's simulator, which is slower.",
    Trust.NO_FAST_PATH: "The work goes on with the objective as it is, which is slower.",
    Trust.NO_DERIVATIVES: "The objective's own gradient is wrong too, so none is used.",
}


class Disagreement(BaseException):
    """Ends a search from inside an evaluation, as `Stop` does."""

    def __init__(self, text: str, trust: Trust) -> None:
        super().__init__(text)
        self.text, self.trust = text, trust


class SelfCheck:
    """`count` is called for each evaluation."""

    def __init__(
        self, problem: PreparedProblem, model: Model, box: Box, count: Callable[[], None]
    ) -> None:
        self._problem, self._model, self._box, self._count = problem, model, box, count
        is_generated = model.engine.name == GENERATED
        self._next_trust = Trust.NO_GENERATED_CODE if is_generated else Trust.NO_FAST_PATH

    def compare_value(self, own: Evaluation, loose: float) -> None:
        """`loose` is what the search was told at that point, or inf."""
        allowed = _allowed(own)
        if self._next_trust == Trust.NO_GENERATED_CODE and own.unit > _POOR_FIT:
            allowed += 1e-2 * abs(own.value)  # Two integrators differ most where rates are wild.
        if not own.value < math.inf or abs(loose - own.value) <= allowed:
            return
        self._count()
        fast = self._model.value_at(own.point, Accuracy.FULL)
        if fast == math.inf or (gap := abs(fast - own.value)) <= allowed:
            return
        if gap <= (allowed := allowed + self._effect_of_integration(own)):
            return
        # Where the objective itself moves that much with its tolerances, neither is wrong.
        self._count()
        tighter = ObjectiveModel(PreparedProblem(self._problem, tightened(self._problem.objective)))
        if gap > allowed + 30 * abs(tighter.verify(own.point).value - own.value):
            text = f"The fast path gives {fast:.10g} where the objective gives {own.value:.10g}."
            raise Disagreement(text, self._next_trust)

    def _effect_of_integration(self, own: Evaluation) -> float:
        """On the value. It matters where the data are about as precise as the integrator."""
        model = self._model
        self._count()
        found = model.evaluate(own.point[model.searched], Quantity.RESIDUALS, Accuracy.FULL)
        if found.deviations is None or (sizes := model.data_sizes) is None:
            return 0.0
        rows, weights = np.isfinite(sizes), np.broadcast_to(found.weights, sizes.shape)
        errors = _INTEGRATION_ERROR * (weights * sizes)[rows]
        return float(errors @ (np.abs(weights * found.deviations)[rows] + errors / 2))

    def compare_slope(self, own: Evaluation) -> None:
        """Along one fixed direction."""
        model, box = self._model, self._box
        self._count()
        x = own.point[model.searched]
        if model.is_slow:  # A whole Jacobian at this accuracy may take minutes.
            start = model.evaluate_gradient(x, Accuracy.FULL)
        else:
            start = model.evaluate(x, Quantity.GRADIENT, Accuracy.FULL)
        if start.gradient is None:
            return
        x = start.point[model.searched]
        sizes = box.large_steps(x)
        to_bound = np.minimum(x - box.outward(box.lower), box.outward(box.upper) - x)
        direction = np.zeros(model.n_free)
        direction[model.searched] = np.minimum(sizes, to_bound / max(STEPS)) * np.cos(
            1.0 + 2.4 * np.arange(len(x))
        )
        shares = start.gradient * direction[model.searched]

        def value(step: float) -> float:
            self._count()
            return model.verify(start.point + step * direction).value

        slope, error = float(shares.sum()), 0.05 * float(np.abs(shares).sum()) + _allowed(start)
        if slope_agrees(value, start.value, slope, error) is False:
            found = (value(STEPS[0]) - value(-STEPS[0])) / (2 * STEPS[0])
            text = f"The fast path gives the slope {slope:.6g} where the objective has {found:.6g}."
            if self._next_trust == Trust.NO_GENERATED_CODE:
                raise Disagreement(text, self._next_trust)
            self._count()
            gradient = (
                ObjectiveModel(self._problem)
                .evaluate(start.point, Quantity.GRADIENT, Accuracy.FULL)
                .gradient
            )
            is_right = (
                gradient is not None and abs(gradient @ direction - found) < abs(slope - found) / 3
            )
            raise Disagreement(text, Trust.NO_FAST_PATH if is_right else Trust.NO_DERIVATIVES)


def _allowed(evaluation: Evaluation) -> float:
    return _LOOSE_SHARE * evaluation.unit + 1e-5 * abs(evaluation.value)
