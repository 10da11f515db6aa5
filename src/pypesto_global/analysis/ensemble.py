"""Ensembles of parameter vectors, and what they predict."""

from __future__ import annotations

import logging

import numpy as np
import pandas as pd
import pypesto
from pypesto.ensemble import Ensemble

from ..arrays import Array
from ..errors import InputError, RunError
from ..objective.host.hierarchical import flattened
from ..objective.host.time_courses import time_courses
from ..objective.likelihood.objective_model import ObjectiveModel
from ..objective.likelihood.prepared import take_apart
from ..optimization.search.options import is_count, is_number
from ..simulation.amici.quiet import lean_host
from .fisher import identifiability
from .hierarchical import on_all_parameters
from .scales import free_names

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
    if cutoff is None:
        cutoff = identifiability(problem, result)._rise
    starts = [start for start in result.optimize_result.list if np.isfinite(start.fval)]
    if not starts:
        raise InputError("The result holds no optimization with a finite value. Fit first.")
    free, limit = problem.x_free_indices, starts[0].fval + cutoff
    points = [
        start.x[free] for start in starts if start.fval <= limit and start.get("feasible", True)
    ]
    points += [point for start in starts for point in start.get("good_points", ())]
    for found in filter(None, result.profile_result.list[-1] if result.profile_result.list else ()):
        points += list(found.x_path[free].T[found.fval_path <= limit])
    distinct = np.array(list({point.tobytes(): point for point in points}.values()))
    model = ObjectiveModel(take_apart(problem))
    kept: list[Array] = []
    with lean_host():
        # The best point first. The search saw the others at loose tolerances.
        for index in [0, *1 + np.random.default_rng(0).permutation(len(distinct) - 1)]:
            if len(kept) < max_size and (
                index == 0 or model.verify(distinct[index]).value <= limit
            ):
                kept.append(distinct[index])
    if len(distinct) == 1:
        logger.warning("The result has only its best point, so the ensemble shows no uncertainty.")
    return ensemble_of(problem, np.array(kept))


def prediction_bands(
    problem: pypesto.Problem, ensemble: Ensemble, *, coverage: float = 1.0, n_times: int = 100
) -> pd.DataFrame:
    """The range of the ensemble's predictions for each observable that a condition measures.

    The columns are condition, observable, time, lower, median and upper. A band holds the central
    `coverage` of the members: all by default, and 0.95 suits a bootstrap or a posterior sample.
    """
    if (flat := flattened(problem)) and len(ensemble.x_vectors) == flat.problem.dim:
        problem = flat.problem
    if not (parts := take_apart(problem).amici_parts):
        raise InputError("Prediction bands need an AMICI objective.")
    if not (is_number(coverage) and 0 < coverage <= 1 and is_count(n_times, least=2)):
        raise InputError("coverage must be above 0 and at most 1, and n_times at least 2.")
    vectors = ensemble.x_vectors
    points = (vectors if len(vectors) == problem.dim else vectors[problem.x_free_indices]).T
    frames, levels = [], [(1 - coverage) / 2, 0.5, (1 + coverage) / 2]
    for course in (c for part in parts for c in time_courses(problem, part, points, int(n_times))):
        bands = np.quantile(course.values, levels, axis=0)
        frame = {
            "condition": course.condition,
            "observable": course.observable,
            "time": course.times,
        }
        frames.append(
            pd.DataFrame(frame | dict(zip(("lower", "median", "upper"), bands, strict=True)))
        )
    if not frames:
        raise RunError("No member of the ensemble could be simulated.")
    return pd.concat(frames, ignore_index=True)
