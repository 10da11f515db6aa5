"""Ranks fits of the same data."""

from __future__ import annotations

import itertools
import logging
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pypesto
from scipy import stats

from ..arrays import Array
from ..errors import InputError
from ..objective.host.copies import likelihood_and_chi2
from ..objective.host.hierarchical import flattened
from ..objective.host.priors import LOG_OF_BASE
from ..objective.host.qualitative import require_likelihood
from ..objective.likelihood.prepared import PreparedProblem, take_apart
from ..objective.likelihood.routes import transparent_models
from ..simulation.amici.quiet import lean_host
from .fisher import identifiability
from .information import natural_sizes
from .scales import free_names, to_linear
from .simulated_fit import best_point

logger = logging.getLogger(__name__)
_CRITERIA = ("aic", "aicc", "bic")
# observable, condition, time, and the value or the ends of a censored one
_Datum = tuple[str, str, float, tuple[float, ...]]
_UNWEIGHTED = (
    "Its sigmas are all 1, so the variance is taken from its residuals, and counts as a parameter."
)
_NO_TEST = {"nested_in": None, "lr_statistic": math.nan, "lr_dof": math.nan, "p_value": math.nan}


class _Fit:
    def __init__(self, name: str, pair: Any, noise: str) -> None:
        is_pair = isinstance(pair, tuple | list) and len(pair) == 2
        if not (
            is_pair and isinstance(pair[0], pypesto.Problem) and take_apart(pair[0]).amici_parts
        ):
            raise InputError(f"'{name}' must be a pair of a problem with data and its result.")
        require_likelihood(pair[0], "A comparison")
        if flat := flattened(pair[0]):
            pair = flat.problem, flat.widened(pair[1])
        self.name, self.problem, self._result, self._noise = (
            name,
            take_apart(pair[0]),
            pair[1],
            noise,
        )
        self.full = np.array(self.problem.get_full_vector(best_point(*pair)))
        self.fval, self.nllh = float(pair[1].optimize_result[0].fval), self.nllh_at(self.full)
        self.n_parameters = self.problem.dim + len(self.problem.inner_names)
        self.data = Counter(_data(self.problem))

    @cached_property
    def scatter(self) -> tuple[float, int] | None:
        """chi2 and its degrees of freedom, where `profile` would take the variance from them."""
        models = transparent_models(self.problem)
        may_be_unweighted = all((model.predict(self.full).sd == 1).all() for model in models)
        if self._noise == "known" or (self._noise == "auto" and not may_be_unweighted):
            return None
        found = identifiability(self.problem, self._result, noise=self._noise)
        is_usable = found.noise == "residuals" and found.chi2 and found.dof
        return (found.chi2, found.dof) if is_usable else None  # type: ignore[return-value]

    def objective_at(self, full: Array) -> float:
        priors = self.problem.priors
        return self.nllh_at(full) - sum(float(p["density_fun"](full[p["index"]])) for p in priors)

    def nllh_at(self, full: Array) -> float:
        with lean_host():
            return -likelihood_and_chi2(self.problem.objective, full)[0]

    def linear_values(self, full: Array) -> dict[str, float]:
        """Also those that only its model gives."""
        study, values = self.problem.study, {}
        if study:
            document = study.model.document()
            values = {p.getId(): p.getValue() for p in document.getModel().getListOfParameters()}
        return values | dict(zip(self.problem.x_names, to_linear(self.problem, full), strict=True))


def compare(
    fits: Mapping[str, tuple[pypesto.Problem, pypesto.Result]], *, noise: str = "auto"
) -> pd.DataFrame:
    """One row per fit, best first by AIC, with AICc, BIC and the weights of each.

    Where a problem is another with parameters fixed or tied, `nested_in` names the smallest, and
    `p_value` is that of the test that its profiles stand for: with its priors, and with the
    variance as `noise` says. Fits of different data are refused.
    """
    from petab_select import criteria  # slow to import

    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise InputError("A comparison needs at least two fits, each under a name of its own.")
    every, rows = [_Fit(str(name), pair, noise) for name, pair in fits.items()], {}
    for fit in every:
        _require_same_data(every[0], fit)
    for fit in every:
        k, n, nllh, test = fit.n_parameters, fit.data.total(), fit.nllh, _ratio_test(fit, every)
        if fit.scatter:  # the likelihood at the best common sigma
            k, nllh = k + 1, nllh - fit.scatter[0] / 2 + n / 2 * (1 + math.log(fit.scatter[0] / n))
            test["note"] = f"{test['note']} {_UNWEIGHTED}".strip()
        if n <= k + 1:
            test["note"] = f"{test['note']} The data are too few for AICc.".strip()
        rows[fit.name] = {
            "fval": fit.fval,
            "nllh": nllh,
            "n_parameters": fit.n_parameters,
            "n_data": n,
            "aic": criteria.calculate_aic(nllh, k),
            "aicc": criteria.calculate_aicc(nllh, k, n, 0) if n > k + 1 else math.inf,
            "bic": criteria.calculate_bic(nllh, k, n, 0),
        } | test
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("name")
    for name in _CRITERIA:
        odds = np.exp((table[name].min() - table[name]) / 2).fillna(1.0)  # if all are infinite
        table.insert(table.columns.get_loc(name) + 1, f"{name}_weight", odds / odds.sum())
    return table.sort_values("aic", kind="stable")


def _data(problem: PreparedProblem) -> Iterator[_Datum]:
    if study := problem.study:
        for m in study.measurements:
            yield m.observable, m.experiment, m.time, m.censoring or (m.value,)
        return
    for part in problem.amici_parts:
        names = part.amici_model.get_observable_ids()
        for edata in part.edatas:
            times = edata.get_timepoints()
            values = np.reshape(edata.get_measurements(), (-1, len(names)))
            for at, channel in np.argwhere(~np.isnan(values)):
                yield names[channel], edata.id, times[at], (values[at, channel],)


def _require_same_data(one: _Fit, other: _Fit) -> None:
    """Models may name observables and conditions differently; names that both use must agree."""
    names = [[{datum[n] for datum in fit.data} for fit in (one, other)] for n in (0, 1)]
    # `new` numbers its conditions, so a problem with more groups uses the same names for others.
    is_regrouped = len(names[1][0]) != len(names[1][1]) and one.data.total() == other.data.total()
    shared = [names[0][0] & names[0][1], set() if is_regrouped else names[1][0] & names[1][1]]

    def key(datum: _Datum) -> tuple[object, ...]:
        names = (datum[n] if datum[n] in shared[n] else "" for n in (0, 1))
        return *names, f"{datum[2]:.12g}", *(f"{number:.12g}" for number in datum[3])

    for first, second in ((one, other), (other, one)):
        extra = Counter(map(key, first.data.elements())) - Counter(map(key, second.data.elements()))
        if extra:
            name, condition, time, value = next(
                datum for datum in first.data if key(datum) in extra
            )
            shown = f"= {value[0]:g}" if len(value) == 1 else "between {:g} and {:g}".format(*value)
            raise InputError(
                f"These are fits of different data. '{first.name}' has {first.data.total()} "
                f"measurements, of which '{second.name}' lacks {extra.total()}, such as {name} "
                f"{shown} in '{condition}' at time {time:g}."
            )


def _ratio_test(small: _Fit, every: list[_Fit]) -> dict[str, Any]:
    rises = {fit: rise for fit in every if (rise := _rise_within(small, fit)) is not None}
    if not rises:
        priors = " with the same priors" * any(fit.problem.priors for fit in every)
        return _NO_TEST | {"note": f"No other fit contains it{priors}, so it has no test."}
    statistics = {
        fit: 2 * rise / (fit.scatter[0] / fit.scatter[1] if fit.scatter else 1)
        for fit, rise in rises.items()
    }
    short = [fit for fit, statistic in statistics.items() if statistic < -0.02]
    notes = [
        f"'{fit.name}' contains '{small.name}' but fits worse, so its search fell short. "
        "Fit it again."
        for fit in short
    ]
    for note in notes:
        logger.warning(note)
    large = min(rises, key=lambda fit: (fit.problem.dim, fit.fval))
    statistic, dof = statistics[large], large.problem.dim - small.problem.dim
    if statistic == math.inf:
        notes.append(f"The priors of '{large.name}' rule out its fixed values.")
    chance = (
        stats.f.sf(statistic / dof, dof, large.scatter[1])
        if large.scatter
        else stats.chi2.sf(statistic, dof)
    )
    return {
        "nested_in": large.name,
        "lr_statistic": statistic,
        "lr_dof": dof,
        "p_value": math.nan if large in short else float(chance),
        "note": " ".join(notes),
    }


def _rise_within(small: _Fit, large: _Fit) -> float | None:
    """Of the larger problem's objective, from its own fit to the smaller one's.

    None unless the two are nested: at the smaller fit and beside it their likelihoods must agree,
    and their objectives but for a constant.
    """
    rises = (_rise_with(small, large, ties) for ties in _possible_ties(small, large))
    return next((rise for rise in rises if rise is not None), None)


def _possible_ties(small: _Fit, large: _Fit) -> Iterator[dict[str, str]]:
    """Which parameter of the smaller problem may stand for each that it lacks, as `kd` for `kd_WT`.

    The names only propose this, and the likelihoods decide.
    """
    own, theirs = free_names(small.problem), free_names(large.problem)
    known, values = small.linear_values(small.full), large.linear_values(large.full)
    choices = {}
    for name in (name for name in theirs if name not in own and name not in small.problem.x_names):
        alike = [other for other in own if other.split("_")[0] == name.split("_")[0]]
        alike.sort(
            key=lambda other: (
                -len({*name.split("_")} & {*other.split("_")}),
                abs(known[other] - values[name]),
            )
        )
        choices[name] = [name] * (name in known) + alike[:3] or [name]
    for chosen in itertools.islice(itertools.product(*choices.values()), 30):
        if len(own) < len(theirs) and {*own} <= {*theirs, *chosen}:
            yield dict(zip(choices, chosen, strict=True))


def _rise_with(small: _Fit, large: _Fit, ties: dict[str, str]) -> float | None:
    problem, beside = small.problem, small.full.copy()
    free = problem.x_free_indices
    beside[free] += 0.02 * natural_sizes(problem, beside[free]) * np.cos(np.arange(problem.dim))
    beside[free] = np.clip(beside[free], *problem.bounds)
    values = []
    for full in (small.full, beside):
        known = large.linear_values(large.full) | small.linear_values(full)
        linear = np.array([known[ties.get(name, name)] for name in large.problem.x_names])
        logs = np.array([LOG_OF_BASE[scale] for scale in large.problem.x_scales])
        with np.errstate(all="ignore"):
            moved = np.where(logs > 0, np.log(np.maximum(linear, 1e-300)) / logs, linear)
            if not _is_close(small.nllh_at(full), large.nllh_at(moved)):
                return None
            values.append((small.objective_at(full), large.objective_at(moved)))
    (own, theirs), (own_beside, theirs_beside) = values
    if theirs < math.inf and not _is_close(own_beside + theirs - own, theirs_beside):
        return None
    return theirs - large.fval


def _is_close(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=1e-6, abs_tol=1e-3)
