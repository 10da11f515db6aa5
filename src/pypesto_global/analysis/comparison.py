"""Ranks fits of the same data."""

from __future__ import annotations

import logging
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pypesto
from scipy import stats

from ..arrays import Array
from ..errors import InputError
from ..models.load import study_of
from ..models.objective import amici_parts
from ..models.priors import LOG_OF_BASE
from ..simulation.objectives import likelihood_and_chi2
from ..simulation.quiet import lean_host
from .information import best_point, natural_sizes
from .scales import free_names, to_linear

logger = logging.getLogger(__name__)
_CRITERIA = ("aic", "aicc", "bic")
_Datum = tuple[str, str, float, float]  # observable, condition, time and value


class _Fit:
    def __init__(self, name: str, pair: Any) -> None:
        is_pair = isinstance(pair, tuple | list) and len(pair) == 2
        if not (
            is_pair and isinstance(pair[0], pypesto.Problem) and amici_parts(pair[0].objective)
        ):
            raise InputError(f"'{name}' must be a pair of a problem with data and its result.")
        self.name, (self.problem, result) = name, pair
        self.full = np.array(self.problem.get_full_vector(best_point(*pair)))
        self.fval, self.nllh = float(result.optimize_result[0].fval), self.nllh_at(self.full)
        self.data = Counter(_data(self.problem))

    def nllh_at(self, full: Array) -> float:
        with lean_host():
            return -likelihood_and_chi2(self.problem.objective, full)[0]

    def linear_values(self, full: Array) -> dict[str, float]:
        """Also those that only its model gives."""
        study, values = study_of(self.problem), {}
        if study:
            document = study.model.document()
            values = {p.getId(): p.getValue() for p in document.getModel().getListOfParameters()}
        return values | dict(zip(self.problem.x_names, to_linear(self.problem, full), strict=True))


def compare(fits: Mapping[str, tuple[pypesto.Problem, pypesto.Result]]) -> pd.DataFrame:
    """One row per fit, best first by AIC, with AICc, BIC and the weights of each.

    Where a problem is another with parameters fixed, `nested_in` names the smallest such, and
    `p_value` is that of the likelihood-ratio test. Fits of different data are refused.
    """
    from petab_select import criteria  # slow to import

    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise InputError("A comparison needs at least two fits, each under a name of its own.")
    every, rows = [_Fit(str(name), pair) for name, pair in fits.items()], {}
    for fit in every:
        _require_same_data(every[0], fit)
        k, n = fit.problem.dim, fit.data.total()
        rows[fit.name] = {
            "fval": fit.fval,
            "nllh": fit.nllh,
            "n_parameters": k,
            "n_data": n,
            "aic": criteria.calculate_aic(fit.nllh, k),
            "aicc": criteria.calculate_aicc(fit.nllh, k, n, 0) if n > k + 1 else math.inf,
            "bic": criteria.calculate_bic(fit.nllh, k, n, 0),
        } | _ratio_test(fit, every)
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("name")
    for name in _CRITERIA:
        odds = np.exp((table[name].min() - table[name]) / 2)
        table.insert(table.columns.get_loc(name) + 1, f"{name}_weight", odds / odds.sum())
    return table.sort_values("aic", kind="stable")


def _data(problem: pypesto.Problem) -> Iterator[_Datum]:
    if study := study_of(problem):
        yield from ((m.observable, m.experiment, m.time, m.value) for m in study.measurements)
        return
    for part in amici_parts(problem.objective):
        names = part.amici_model.get_observable_ids()
        for edata in part.edatas:
            times, values = (
                edata.get_timepoints(),
                np.reshape(edata.get_measurements(), (-1, len(names))),
            )
            for at, channel in np.argwhere(~np.isnan(values)):
                yield names[channel], edata.id, times[at], values[at, channel]


def _require_same_data(one: _Fit, other: _Fit) -> None:
    """Models may name observables and conditions differently; names that both use must agree."""
    shared = [{datum[n] for datum in one.data} & {datum[n] for datum in other.data} for n in (0, 1)]

    def key(datum: _Datum) -> tuple[object, ...]:
        names = (datum[n] if datum[n] in shared[n] else "" for n in (0, 1))
        return *names, f"{datum[2]:.12g}", f"{datum[3]:.12g}"

    for first, second in ((one, other), (other, one)):
        extra = Counter(map(key, first.data.elements())) - Counter(map(key, second.data.elements()))
        if extra:
            name, condition, time, value = next(
                datum for datum in first.data if key(datum) in extra
            )
            raise InputError(
                f"These are fits of different data. '{first.name}' has {first.data.total()} "
                f"measurements, of which '{second.name}' lacks {extra.total()}, such as {name} = "
                f"{value:g} in '{condition}' at time {time:g}."
            )


def _ratio_test(small: _Fit, every: list[_Fit]) -> dict[str, Any]:
    larger = [fit for fit in every if _is_nested(small, fit)]
    short = [fit.name for fit in larger if fit.nllh > small.nllh + 0.01]
    notes = [
        f"'{name}' contains '{small.name}' but fits worse, so its search fell short. Fit it again."
        for name in short
    ]
    for note in notes:
        logger.warning(note)
    if not larger:
        return {
            "nested_in": None,
            "lr_statistic": math.nan,
            "lr_dof": math.nan,
            "p_value": math.nan,
            "note": "",
        }
    large = min(larger, key=lambda fit: (fit.problem.dim, fit.nllh))
    statistic, dof = 2 * (small.nllh - large.nllh), large.problem.dim - small.problem.dim
    return {
        "nested_in": large.name,
        "lr_statistic": statistic,
        "lr_dof": dof,
        "p_value": math.nan
        if large.name in short
        else float(stats.chi2.sf(max(statistic, 0.0), dof)),
        "note": " ".join(notes),
    }


def _is_nested(small: _Fit, large: _Fit) -> bool:
    """By the likelihoods, which must agree at the smaller fit and beside it."""
    if not set(free_names(small.problem)) < set(free_names(large.problem)):
        return False
    problem, beside = small.problem, small.full.copy()
    free = problem.x_free_indices
    beside[free] += 0.02 * natural_sizes(problem, beside[free]) * np.cos(np.arange(problem.dim))
    for full in (small.full, beside):
        values = large.linear_values(large.full) | small.linear_values(full)
        linear = np.array([values[name] for name in large.problem.x_names])
        logs = np.array([LOG_OF_BASE[scale] for scale in large.problem.x_scales])
        with np.errstate(all="ignore"):
            moved = np.where(logs > 0, np.log(np.maximum(linear, 1e-300)) / logs, linear)
        if not math.isclose(small.nllh_at(full), large.nllh_at(moved), rel_tol=1e-6, abs_tol=1e-3):
            return False
    return True
