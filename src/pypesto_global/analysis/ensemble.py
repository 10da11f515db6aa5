"""Ensembles of parameter vectors, and what they predict."""

from __future__ import annotations

import copy

import numpy as np
import pandas as pd
import pypesto
from pypesto.ensemble import Ensemble
from pypesto.objective import ObjectiveBase
from pypesto.predict import AmiciPredictor

from ..errors import InputError, RunError
from ..evaluation.objective_model import ObjectiveModel
from ..evaluation.reading import Array
from ..islands.loop import lean_host
from ..problems.objective import amici_part
from ..search.options import is_count, is_number
from .fisher import identifiability
from .scales import free_names


def ensemble_of(problem: pypesto.Problem, points: Array) -> Ensemble:
    return Ensemble(points.T, free_names(problem), lower_bound=problem.lb, upper_bound=problem.ub)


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
    model = ObjectiveModel(problem)
    kept: list[Array] = []
    with lean_host():
        # The best point first. The search saw the others at loose tolerances.
        for index in [0, *1 + np.random.default_rng(0).permutation(len(distinct) - 1)]:
            if len(kept) < max_size and (
                index == 0 or model.verify(distinct[index]).value <= limit
            ):
                kept.append(distinct[index])
    return ensemble_of(problem, np.array(kept))


def prediction_bands(
    problem: pypesto.Problem, ensemble: Ensemble, *, coverage: float = 1.0, n_times: int = 100
) -> pd.DataFrame:
    """The range of the ensemble's predictions for each observable that a condition measures.

    The columns are condition, observable, time, lower, median and upper. A band holds the central
    `coverage` of the members: all by default, and 0.95 suits a bootstrap or a posterior sample.
    """
    if (part := amici_part(problem.objective)) is None:
        raise InputError("Prediction bands need an AMICI objective.")
    if not (is_number(coverage) and 0 < coverage <= 1 and is_count(n_times, least=2)):
        raise InputError("coverage must be above 0 and at most 1, and n_times at least 2.")
    objective, measured = copy.deepcopy(part), []
    ObjectiveBase.update_from_problem(
        objective,
        problem.dim_full,
        problem.x_free_indices,
        problem.x_fixed_indices,
        problem.x_fixed_vals,
    )
    objective.guess_steadystate = False
    for edata in objective.edatas:
        times = np.array(edata.get_timepoints())
        measured.append(
            np.flatnonzero(~np.isnan(edata.get_measurements()).reshape(len(times), -1).all(0))
        )
        last = times[np.isfinite(times)].max(initial=-np.inf)
        start = np.nan_to_num(edata.t_start)
        grid = np.linspace(start, max(start, last), int(n_times) * (last >= start))
        edata.set_timepoints(np.unique(np.r_[grid, times[np.isinf(times) | (len(times) < 50)]]))
        edata.clear_observations()
    vectors = ensemble.x_vectors
    members = ensemble_of(
        problem, (vectors if len(vectors) == problem.dim else vectors[problem.x_free_indices]).T
    )
    with lean_host("pypesto.predict"):
        predictions = members.predict(
            AmiciPredictor(objective), progress_bar=False
        ).prediction_results
    ids, frames = objective.amici_model.get_observable_ids(), []
    levels = [(1 - coverage) / 2, 0.5, (1 + coverage) / 2]
    for number, (edata, channels) in enumerate(zip(objective.edatas, measured, strict=True)):
        outputs = np.array([prediction.conditions[number].output for prediction in predictions])[
            ..., channels
        ]
        outputs = outputs[np.isfinite(outputs).all((1, 2))]
        for column, channel in enumerate(channels if len(outputs) else ()):
            bands = np.quantile(outputs[..., column], levels, axis=0)
            frame = {
                "condition": edata.id or str(number),
                "observable": ids[channel],
                "time": edata.get_timepoints(),
            }
            frames.append(
                pd.DataFrame(frame | dict(zip(("lower", "median", "upper"), bands, strict=True)))
            )
    if not frames:
        raise RunError("No member of the ensemble could be simulated.")
    return pd.concat(frames, ignore_index=True)
