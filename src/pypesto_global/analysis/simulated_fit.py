"""Which simulator the analyses of a fit may use, and what it gives at the best point."""

from __future__ import annotations

import contextlib
import logging
import math
from functools import cached_property
from typing import Any

import numpy as np
import pypesto

from ..arrays import Array
from ..cores import available_cores
from ..errors import InputError
from ..objective.accounting.budget import Budget
from ..objective.checking.self_check import FALLBACKS, Disagreement
from ..objective.host.objective import description_of
from ..objective.likelihood.evaluation import GENERATED
from ..objective.likelihood.fast_path import CompiledModel, FastModel, Prediction
from ..objective.likelihood.prepared import PreparedProblem, take_apart
from ..objective.likelihood.routes import (
    ASKED_FOR,
    Route,
    Trust,
    on_generated_code,
    transparent_models,
)
from ..objective.setup import cost_for
from ..problem.equations.graph import Declined
from ..simulation.amici.quiet import lean_host
from ..simulation.interface import Accuracy, SimulationFailed

logger = logging.getLogger(__name__)
# Sensitivities are then right to 1e-6, the size below which a direction counts as open.
_TIGHT = {Accuracy.FINE: 1e-7, Accuracy.FULL: 1e-9}
# A model's size times its steps, from which that would take over two seconds. The usual accuracies
# then do: their slopes are exact for the steps taken, so a symmetry still shows as open.
_DEAR = 3e9
_MORE_STEPS = 7**2  # Each hundredfold tighter tolerance takes up to 7 times as many.


def starts_of(result: Any) -> list[Any]:
    """Of pyPESTO's Result, or of one optimizer's."""
    return list(result.optimize_result.list) if hasattr(result, "optimize_result") else [result]


def _best_start(result: Any) -> Any:
    for start in starts_of(result):
        if start.x is not None and np.isfinite(start.fval):
            return start
    raise InputError("The result holds no optimization with a finite value. Fit first.")


def best_point(problem: pypesto.Problem, result: pypesto.Result) -> Array:
    """The free parameters of the best start."""
    x = np.array(_best_start(result).x, dtype=float)
    if len(x) != problem.dim_full:
        raise InputError(f"The result has {len(x)} parameters, and the problem {problem.dim_full}.")
    return x[problem.x_free_indices]


def trust_at(problem: pypesto.Problem, x: Array, trust: Trust = Trust.ALL) -> Trust:
    """Which of these shortcuts pass the self-check there."""
    while trust < Trust.NO_FAST_PATH:
        cost = cost_for(problem, Route(), Budget(), trust)
        try:
            with lean_host():
                cost.evaluate_start(x)
        except Disagreement as found:
            trust = max(found.trust, Trust(trust + 1))
            logger.warning("%s %s", found.text, FALLBACKS[trust])
        else:
            break
    return trust


def tight_models(problem: PreparedProblem, x: Array) -> list[CompiledModel]:
    """Each likelihood row by row, on generated code. Empty where there is none."""
    try:
        whole: Any = on_generated_code(problem, Route(closed_forms=False), Trust.ALL)
    except Declined:
        return []
    models: list[CompiledModel] = getattr(whole, "models", [whole])
    for model in models:
        with contextlib.suppress(SimulationFailed):
            predicted(model, x, Accuracy.FINE)
        steps = model.workspace.pointer.observations.n_steps / len(model.layout.runs)
        if model.size * _MORE_STEPS * max(steps, 100) < _DEAR:  # A steady state takes none.
            model.simulator.tighten(_TIGHT)
    return models


def predicted(model: FastModel, x: Array, *how: Any) -> Prediction:
    """On all cores, as the algebra that follows is."""
    with model.on_threads(available_cores() if model.is_slow else 1), np.errstate(all="ignore"):
        return model.predict(x, *how)


class SimulatedFit:
    def __init__(self, problem: pypesto.Problem, result: pypesto.Result) -> None:
        self.problem, self.result = take_apart(problem), result
        self.x = best_point(self.problem, result)
        self._run: Any = next((start for start in starts_of(result) if "simulator" in start), {})

    @cached_property
    def checked(self) -> list[tuple[CompiledModel, Prediction]]:
        """Empty unless generated code gives the value that the user's objective has given."""
        if not (self.problem.has_model and self.problem.dim) or self.is_on_amici:
            return []
        with contextlib.suppress(SimulationFailed):
            models = tight_models(self.problem, self.x)
            found = [(model, predicted(model, self.x)) for model in models]
            if models and is_same_value(
                sum(m.last_value for m in models), _best_start(self.result).fval
            ):
                return found
        return []

    @property
    def is_on_amici(self) -> bool:
        return bool(self._run.get("simulator_reason") == ASKED_FOR)

    @property
    def is_vouched_for(self) -> bool:
        """Whether AMICI has checked the slopes too, as in any run that generated code steers."""
        return bool(self._run.get("simulator") == GENERATED and self.checked)

    @cached_property
    def trust(self) -> Trust:
        if self.is_vouched_for:
            return Trust.ALL
        return trust_at(
            self.problem, self.x, Trust.NO_GENERATED_CODE if self.is_on_amici else Trust.ALL
        )

    @cached_property
    def generated(self) -> list[tuple[CompiledModel, Prediction]]:
        """Empty too where its conditions and observables have other names than the objective's."""
        is_described = all(map(description_of, self.problem.likelihoods))
        return self.checked if is_described else []

    @property
    def models(self) -> list[CompiledModel]:
        return [model for model, _ in self.generated]

    @cached_property
    def rows(self) -> list[tuple[FastModel, Prediction]]:
        """Of each likelihood. Empty if any cannot be taken apart. Raises SimulationFailed."""
        return [*self.generated] or [
            (model, predicted(model, self.x)) for model in transparent_models(self.problem)
        ]


def is_same_value(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=1e-4, abs_tol=1e-2)
