"""The parametric bootstrap: simulate data from the fit, and fit them again."""

from __future__ import annotations

import copy
import functools
import logging
import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pypesto
from pypesto.ensemble import Ensemble

from ..arrays import Array
from ..errors import InputError, RunError
from ..objective.likelihood.evaluation import GENERATED, Evaluation, Model, Quantity
from ..objective.likelihood.fast_path import FastModel
from ..objective.likelihood.objective_model import ObjectiveModel
from ..objective.likelihood.prepared import PreparedProblem, take_apart
from ..objective.likelihood.routes import Route, Trust, model_for, transparent_models
from ..objective.likelihood.sum_model import SumModel
from ..objective.setup import box_of, checked_bounds
from ..optimization.islands.world import from_root
from ..optimization.search.options import is_count
from ..problem.noise import drawn
from ..simulation.design import Design
from ..simulation.interface import Accuracy
from .ensemble import ensemble_of
from .fisher import IGNORES_LIMITS, identifiability
from .hierarchical import on_all_parameters
from .information import agrees_with_objective, has_limits
from .refit import refit
from .scales import free_names, to_linear
from .sharing import Sharing
from .simulated_fit import SimulatedFit, best_point

logger = logging.getLogger(__name__)
_CHUNK = 20


@dataclass
class Bootstrap:
    intervals: pd.DataFrame  # value, std_error, lower and upper, on the linear scale
    ensemble: Ensemble  # the refitted parameters
    n_failed: int


class _Resampled(Model):
    """The problem's model with simulated data. It is its own reference."""

    has_residuals = has_gradient = is_exact = True
    route, roughest = "plain", Accuracy.FULL

    def __init__(self, problem: PreparedProblem, x: Array, trust: Trust) -> None:
        self._problem, self._fast = problem, transparent_models(problem)
        self._model: Model = (
            SumModel(problem, self._fast) if self._fast else ObjectiveModel(problem)
        )
        if self._fast and not agrees_with_objective(self._model, x):
            raise InputError(
                "No data can be simulated: the objective is more than its data's likelihood."
            )
        self.searched, self.derivative_work = self._model.searched, self._model.derivative_work
        self.has_jacobian = self.has_gradient = self._model.has_jacobian
        self.n_free = problem.dim
        self._shift: Array | float = 0.0
        self.steering: Any = self
        if len(self._fast) == 1:  # A row that may be censored rules out closed forms.
            route = Route(closed_forms=not self._fast[0].design.censored.size)
            own = model_for(problem, route, trust)
            self.steering = own if own.engine.name == GENERATED else self
            if self.steering is not self:  # Its rows may be in another order.
                self._fast = [FastModel(problem, problem.parts, False, False)]  # type: ignore[arg-type]
        if self._fast:
            self._predictions = [fast.predict(x) for fast in self._fast]
        elif self._model.has_residuals:
            self._fitted = np.asarray(
                self._model.evaluate(x, Quantity.RESIDUALS, Accuracy.FULL).deviations
            )
        else:
            raise InputError("A bootstrap needs an AMICI objective or one with residuals.")

    def draw(self, rng: np.random.Generator, size: float) -> None:
        if not self._fast:
            self._shift = size * rng.standard_normal(len(self._fitted)) - self._fitted
            return
        models = [
            fast.with_design(simulated_design(fast.design, found.y, size * found.sd, rng))
            for fast, found in zip(self._fast, self._predictions, strict=True)
        ]
        self._model = SumModel(self._problem, models)
        if self.steering is not self:
            self.steering = self.steering.with_design(models[0].design)

    def value_at(self, point: Array, accuracy: Accuracy) -> float:
        return self.verify(point).value

    def evaluate(self, x: Array, quantity: Quantity, accuracy: Accuracy) -> Evaluation:
        evaluation = self._model.evaluate(x, Quantity(quantity | Quantity.RESIDUALS), accuracy)
        evaluation.exact = True
        if not self._fast and evaluation.deviations is not None:
            evaluation.deviations = residuals = evaluation.deviations + self._shift
            evaluation.value, evaluation.squares = 0.5 * float(residuals @ residuals), None
            evaluation.variance = 2 * evaluation.value / len(residuals)
            if evaluation.jacobian is not None:
                evaluation.gradient = residuals @ evaluation.jacobian
        return evaluation

    def verify(self, point: Array) -> Evaluation:
        return self.evaluate(point, Quantity.VALUE, Accuracy.FULL)


def simulated_design(design: Design, y: Array, sd: Array, rng: np.random.Generator) -> Design:
    """With new data around `y`. A value in a range that the assay cannot resolve is censored."""
    noise = sd * drawn(design.distribution, rng)
    per_log, new = design.per_log, copy.copy(design)
    with np.errstate(all="ignore"):
        new.data = np.where(per_log > 0, y * np.exp(noise / per_log), y + noise)
    seen, rows, ends = design.on_noise_scale(new.data), [], []
    for row, ranges in _blind_ranges(design).items():
        if hit := [(low, high) for low, high in ranges if low <= seen[row] <= high]:
            rows.append(row)
            ends.append(hit[0])
    new.censored, new.censoring_ends = np.array(rows, dtype=np.intp), np.reshape(ends, (-1, 2)).T
    new.data[new.censored] = np.nan
    return new


def _blind_ranges(design: Design) -> dict[int, list[tuple[float, float]]]:
    """By row. A range holds for all rows of its observable, unless one was measured inside it."""
    found: dict[int, list[tuple[float, float]]] = defaultdict(list)
    seen, shared = design.on_noise_scale(design.data), set()
    names = np.array([name.partition(" (copy")[0] for name in design.observable_ids])[
        design.channels
    ]
    for row, (low, high) in zip(
        design.censored.tolist(), design.censoring_ends.T.tolist(), strict=True
    ):
        found[row].append((low, high))
        shared.add((names[row], low, high))
    for name, low, high in sorted(shared):
        own = np.flatnonzero(names == name)
        if not ((low < seen[own]) & (seen[own] < high)).any():
            for row in own.tolist():
                found[row].append((low, high))
    return found


def _refits(
    x: Array,
    trust: Trust,
    seed: int,
    numbers: range,
    chi2: float | None,
    dof: int,
    problem: PreparedProblem,
) -> list[Array]:
    model, found = _Resampled(problem, x, trust), []
    box = box_of(problem, model.steering.searched)
    for number in numbers:
        rng = np.random.default_rng([seed, number])
        # A variance taken from the residuals is itself uncertain, as in Student's t.
        model.draw(rng, 1.0 if chi2 is None else math.sqrt(chi2 / rng.chisquare(dof)))
        end = refit(model.steering, box, x, 1e-5).verified
        found += [end.x] if end.value < math.inf else []
    return found


@on_all_parameters
def bootstrap(
    problem: pypesto.Problem,
    result: pypesto.Result,
    *,
    n_samples: int = 200,
    confidence: float = 0.95,
    noise: str = "auto",
    seed: int | None = None,
    workers: int = 1,
    cores: int | str = 1,
) -> Bootstrap:
    """Percentile intervals from local refits to data simulated at the best fit."""
    if not is_count(n_samples, least=2):
        raise InputError(f"n_samples must be a whole number from 2, not {n_samples!r}.")
    problem, names, sharing = take_apart(problem), free_names(problem), Sharing(workers, cores)
    checked_bounds(problem)
    x, fisher = (
        best_point(problem, result),
        identifiability(problem, result, noise=noise, confidence=confidence),
    )
    problem = problem.seen_from(x)
    if has_limits(result):
        logger.warning("The bootstrap: %s", IGNORES_LIMITS)
    chi2, dof = fisher.chi2 if fisher.noise == "residuals" else None, fisher.dof or 0
    if chi2 is not None and dof <= 0:
        raise InputError("The residuals leave no variance to estimate. Use noise='known'.")
    chosen = from_root(lambda: np.random.randint(2**31) if seed is None else seed)
    chunks = [range(int(n_samples))[at : at + _CHUNK] for at in range(0, int(n_samples), _CHUNK)]
    trust = from_root(lambda: SimulatedFit(problem, result).trust)
    work = [functools.partial(_refits, x, trust, chosen, chunk, chi2, dof) for chunk in chunks]
    found = sharing.run(problem, trust, work)
    points = np.array([point for chunk in found for point in chunk])
    if len(points) < 2:
        raise RunError("The simulated data sets could not be fitted.")
    if n_failed := int(n_samples) - len(points):
        logger.warning("%d of %d refits failed, and are left out.", n_failed, n_samples)
    values = to_linear(problem, points)
    lower, upper = np.quantile(values, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0)
    table = {
        "value": to_linear(problem, x),
        "std_error": values.std(0, ddof=1),
        "lower": lower,
        "upper": upper,
    }
    index = pd.Index(names, name="parameterId")
    return Bootstrap(pd.DataFrame(table, index), ensemble_of(problem, points), n_failed)
