"""Ensembles of parameter vectors, and what they predict."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd
import pypesto
from pypesto.ensemble import Ensemble

from ..arrays import Array
from ..errors import InputError, RunError
from ..objective.host.hierarchical import flattened
from ..objective.host.objective import description_of
from ..objective.host.time_courses import TimeCourse, time_courses
from ..objective.likelihood.evaluation import AMICI, Model
from ..objective.likelihood.fast_path import CompiledModel
from ..objective.likelihood.objective_model import ObjectiveModel
from ..objective.likelihood.prepared import PreparedProblem, take_apart
from ..optimization.search.options import is_count, is_number
from ..simulation.amici.quiet import lean_host
from ..simulation.interface import Accuracy, SimulationFailed
from .fisher import identifiability_of
from .hierarchical import on_all_parameters
from .information import agrees_with_objective
from .scales import free_names
from .simulated_fit import SimulatedFit, predicted, tight_models

logger = logging.getLogger(__name__)


def ensemble_of(problem: pypesto.Problem, points: Array) -> Ensemble:
    return Ensemble(points.T, free_names(problem), lower_bound=problem.lb, upper_bound=problem.ub)


@on_all_parameters
def search_ensemble(
    problem: pypesto.Problem,
    result: pypesto.Result,
    *,
    cutoff: float | None = None,
    max_size: int = 100,
) -> Ensemble:
    """Points from the search and its profiles that fit within `cutoff` of the best value.

    This is not a posterior sample: the points lie where the search happened to go. The default
    cutoff is that of a 95 % profile interval, which is 1.92 for a negative log-likelihood.
    """
    if not is_count(max_size) or not (cutoff is None or (is_number(cutoff) and cutoff >= 0)):
        raise InputError("max_size must be a whole number from 1, and cutoff not negative.")
    return ensemble_near(SimulatedFit(problem, result), cutoff, max_size)


def ensemble_near(fit: SimulatedFit, cutoff: float | None, max_size: int) -> Ensemble:
    problem, result = fit.problem, fit.result
    cutoff = identifiability_of(fit)._rise if cutoff is None else cutoff
    starts = [start for start in result.optimize_result.list if np.isfinite(start.fval)]
    free, limit = problem.x_free_indices, starts[0].fval + cutoff
    points = [
        start.x[free] for start in starts if start.fval <= limit and start.get("feasible", True)
    ]
    points += [point for start in starts for point in start.get("good_points", ())]
    for found in filter(None, result.profile_result.list[-1] if result.profile_result.list else ()):
        points += list(found.x_path[free].T[found.fval_path <= limit])
    distinct = np.array(list({point.tobytes(): point for point in points}.values()))
    models: list[Model] = [model for model, _ in fit.checked] or [ObjectiveModel(problem)]
    kept: list[Array] = []
    with lean_host():
        # The best point first. The search saw the others at loose tolerances.
        for index in [0, *1 + np.random.default_rng(0).permutation(len(distinct) - 1)]:
            if len(kept) < max_size and (
                index == 0
                or sum(own.value_at(distinct[index], Accuracy.FINE) for own in models) <= limit
            ):
                kept.append(distinct[index])
    if len(distinct) == 1:
        logger.warning("The result has only its best point, so the ensemble shows no uncertainty.")
    return ensemble_of(problem, np.array(kept))


def prediction_bands(
    problem: pypesto.Problem,
    ensemble: Ensemble,
    *,
    coverage: float = 1.0,
    n_times: int = 100,
    simulator: str = "auto",
) -> pd.DataFrame:
    """The range of the ensemble's predictions for each observable that a condition measures.

    The columns are condition, observable, time, lower, median and upper. A band holds the central
    `coverage` of the members: all by default, and 0.95 suits a bootstrap or a posterior sample.
    With `simulator="amici"`, no generated code is used.
    """
    if simulator not in ("auto", AMICI):
        raise InputError(f"simulator must be 'auto' or 'amici', not {simulator!r}.")
    if (flat := flattened(problem)) and len(ensemble.x_vectors) == flat.problem.dim:
        problem = flat.problem
    if not (parts := take_apart(problem).amici_parts):
        raise InputError("Prediction bands need an AMICI objective.")
    if not (is_number(coverage) and 0 < coverage <= 1 and is_count(n_times, least=2)):
        raise InputError("coverage must be above 0 and at most 1, and n_times at least 2.")
    vectors = ensemble.x_vectors
    points = (vectors if len(vectors) == problem.dim else vectors[problem.x_free_indices]).T
    prepared, is_described = take_apart(problem), all(map(description_of, parts))
    is_ours = is_described and simulator != AMICI and problem.dim
    models = tight_models(prepared, points[0]) if is_ours else []
    agrees = all(agrees_with_objective(model, points[0]) for model in models)
    return bands_of(prepared, models if agrees else [], points, coverage, int(n_times))


def bands_of(
    problem: PreparedProblem,
    models: list[CompiledModel],
    points: Array,
    coverage: float = 1.0,
    n_times: int = 100,
    shown: Collection[str] | None = None,
) -> pd.DataFrame:
    """By AMICI, unless there are `models`. Those leave out the conditions that are not `shown`."""
    courses = [
        course
        for part, model in zip(problem.summands, models, strict=False)
        for course in _courses(part, model, points, n_times, shown)
    ] or [c for part in problem.amici_parts for c in time_courses(problem, part, points, n_times)]
    if not courses:
        raise RunError("No member of the ensemble could be simulated.")
    levels, sizes = [(1 - coverage) / 2, 0.5, (1 + coverage) / 2], [len(c.times) for c in courses]
    bands = np.hstack([np.quantile(course.values, levels, axis=0) for course in courses])
    return pd.DataFrame(
        {
            "condition": np.repeat([course.condition for course in courses], sizes),
            "observable": np.repeat([course.observable for course in courses], sizes),
            "time": np.concatenate([course.times for course in courses]),
        }
        | dict(zip(("lower", "median", "upper"), bands, strict=True))
    )


def _courses(
    problem: PreparedProblem,
    model: CompiledModel,
    points: Array,
    n_times: int,
    shown: Collection[str] | None,
) -> Iterator[TimeCourse]:
    design = model.design.with_curves(n_times, shown)
    if not len(design.times) or not (parts := problem.parts_of(design)):
        return
    dense, members = (
        CompiledModel(problem, parts, False),
        np.full((len(points), len(design.times)), np.nan),
    )
    for member, x in zip(members, points, strict=True):
        with contextlib.suppress(SimulationFailed):
            member[:] = predicted(dense, x).y
    for condition in design.conditions:
        own = members[:, condition.rows]
        own, channels = own[np.isfinite(own).all(1)], design.channels[condition.rows]
        for channel in np.unique(channels) if len(own) else ():
            times = design.times[condition.rows][channels == channel]
            yield TimeCourse(
                condition.id, design.observable_ids[channel], times, own[:, channels == channel]
            )
