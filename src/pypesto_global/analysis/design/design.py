"""The next experiment: from a fit and the rows that could be measured, to those that should be."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import pypesto

from ...arrays import Array
from ...errors import InputError, RunError
from ...objective.accounting.budget import Budget
from ...objective.cost import Cost
from ...objective.host.qualitative import require_likelihood
from ...objective.likelihood.evaluation import Quantity
from ...objective.likelihood.fast_path import FastModel
from ...objective.likelihood.prepared import PreparedProblem, take_apart
from ...objective.likelihood.routes import Route, model_for
from ...objective.setup import box_of
from ...optimization.search.options import is_count
from ...problem.noise import figures_of
from ...problem.reading.extension import TableSource
from ...problem.reading.tables import typed
from ...simulation.amici.quiet import lean_host
from ...simulation.interface import Accuracy, SimulationFailed
from ..distant_fits import distant_fits
from ..fisher import Identifiability, identifiability
from ..hierarchical import on_all_parameters
from ..host_problems import as_loaded
from ..information import best_point, has_limits
from ..prediction import Tables, listed
from ..refit import trust_at
from ..sharing import checked_run
from ..variants import as_set_up, model_of
from ..verdicts import DETERMINED
from .candidates import SHARE_OF_PEAK, Candidates, candidates_for
from .choice import Fits, chosen_rows
from .targets import Targets

_MOST_FITS = 8
_LEAST_GAIN = 0.01
_LABELS = ["measurement", "measurementType", "censoringBounds"]


class _Member(NamedTuple):
    """A point that the data allow. From `y` on, its arrays are by the candidates."""

    x: Array
    rise: float
    gradient: Array
    information: Array
    y: Array
    predictions: Array
    sigmas: Array
    slopes: Array


def design_experiment(
    problem: pypesto.Problem,
    result: pypesto.Result,
    candidates: TableSource | None = None,
    targets: str | Iterable[str] | None = None,
    rows: int = 5,
    *,
    conditions: Tables = None,
    observables: Tables = None,
    seed: int | None = None,
    cores: int | str = 1,
) -> pd.DataFrame:
    """The `rows` measurements that would narrow the targets most, in the order of their worth.

    `candidates` is a measurement table without values; by default it has the fitted conditions, on
    a grid of times. `targets` are parameters or formulas of them, by default all that are open.
    `gain` is the share by which a row shrinks the targets' typical width. `attrs["targets"]` has
    their intervals now and as expected, and `attrs["notes"]` what was assumed. The table is empty
    if no candidate can help.
    """
    further = listed(conditions), listed(observables)
    return design_of(problem, result, candidates, targets, rows, *further, seed, cores)[0]


@on_all_parameters
def design_of(
    problem: pypesto.Problem,
    result: pypesto.Result,
    candidates: TableSource | None,
    targets: str | Iterable[str] | None,
    rows: int,
    conditions: list[TableSource],
    observables: list[TableSource],
    seed: int | None,
    cores: int | str,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """And all candidates, with what each of the allowed fits predicts for them."""
    checked_run(None, seed, cores)
    require_likelihood(problem, "A design")
    if not is_count(rows):
        raise InputError(f"rows must be a whole number from 1, not {rows!r}.")
    fisher, rng = identifiability(problem, result), np.random.default_rng(seed or 0)
    notes = ["The fit's limits and constraints are not taken into account."] * has_limits(result)
    loaded, moved = as_loaded(problem, result)
    prepared = take_apart(loaded).seen_from(x := best_point(loaded, moved))
    if not (prepared.study and prepared.parts and 0 < fisher._rise < math.inf):
        raise InputError("A design needs the likelihood of PEtab tables, and more data than rates.")
    named = [targets] if isinstance(targets, str) else list(targets or ())
    aims = Targets(prepared, named or _open_parameters(prepared, fisher))
    own = candidates_for(prepared.study, candidates, conditions, observables)
    variance = (fisher.chi2 or 1.0) / (fisher.dof or 1) if fisher.noise == "residuals" else 1.0
    with lean_host():
        model = model_of(as_set_up(own.extension.study, prepared, x), **prepared.integrator)
        optima = [x, *(point for point, _ in fisher._rivals if loaded is problem)]
        members = _members(prepared, model, own, optima, fisher._rise, rng)
    fits, usable = _linearized(prepared, members, len(optima), aims, own, variance, fisher._rise)
    chosen = chosen_rows(fits, rows, rng) if usable.size else []
    scores = [fits.after(chosen[:n]).score() for n in range(len(chosen) + 1)]
    if 1 - math.exp(scores[-1] - scores[0]) < _LEAST_GAIN:
        chosen, scores = [], scores[:1]
        notes.append("No candidate can help. Offer other observables, conditions or times.")
    every = typed(own.extension.rows.drop(columns=_LABELS, errors="ignore")).dropna(
        axis=1, how="all"
    )
    table = (
        every.iloc[usable[chosen]].assign(gain=-np.expm1(np.diff(scores))).reset_index(drop=True)
    )
    expected = _intervals(aims, fits, chosen, x)
    if chosen and (idle := list(expected.index[expected["narrowed_by"] < 5 * _LEAST_GAIN])):
        notes.append(f"These rows hardly narrow {', '.join(idle)}.")
    if own.is_bare.any():
        notes.append(
            "A species that was never measured is taken as measured on an absolute scale, with a "
            f"noise of {100 * SHARE_OF_PEAK:g} % of its peak. "
            "--observables replaces both assumptions."
        )
    spread = pd.DataFrame([member.y for member in members]).T.add_prefix("fit ")
    table.attrs |= {"targets": expected.to_dict(orient="index"), "notes": notes}
    return table, every.join(spread)


def _open_parameters(problem: PreparedProblem, fisher: Identifiability) -> list[str]:
    """All of the model's, if none is open."""
    assert problem.parts
    noises = {problem.x_names[n] for n in set(problem.parts.inner.sigma) if n < problem.dim_full}
    verdicts = fisher.to_dataframe()["verdict"].loc[lambda own: ~own.index.isin(noises)]
    return list(verdicts.index[verdicts != DETERMINED]) or list(verdicts.index) or list(noises)


def _members(
    problem: PreparedProblem,
    model: FastModel,
    candidates: Candidates,
    optima: list[Array],
    rise: float,
    rng: np.random.Generator,
) -> list[_Member]:
    """The distinct fits, and then the allowed points that lie farthest from those so far."""
    fitted = model_for(problem, Route(closed_forms=False), trust_at(problem, optima[0]))
    box, best = box_of(problem, fitted.searched), fitted.value_at(optima[0], Accuracy.FULL)
    order = np.argsort(model.design.measurement_numbers)[candidates.extension.first :]
    per_scale = np.sqrt(figures_of(model.design.distribution, "mean_information"))[order]

    def points() -> Iterator[Array]:
        yield from (taken := list(optima))
        others = list(distant_fits(Cost(fitted, box, Budget()), optima[0], best, rise, rng))
        while others:
            gaps = [
                min(math.dist(*(box.unit(box.inward(p)) for p in (x, y))) for y in taken)
                for x in others
            ]
            if max(gaps) < 0.05:
                return
            taken.append(others.pop(int(np.argmax(gaps))))
            yield taken[-1]

    members = []
    for x in points():
        at = fitted.evaluate(x, Quantity.GRADIENT, Accuracy.FULL)
        with contextlib.suppress(SimulationFailed), np.errstate(all="ignore"):
            seen = model.predict(x, with_slopes=True)
            if at.value < best + rise and at.gradient is not None and at.hessian is not None:
                parts = seen.y, seen.deviations, seen.sd, np.asarray(seen.mean_slopes)
                y, deviations, sd, slopes = (part[order] for part in parts)
                members.append(
                    _Member(
                        x,
                        at.value - best,
                        at.gradient,
                        at.hessian,
                        y,
                        deviations,
                        sd / per_scale,
                        slopes,
                    )
                )
        if not members:
            raise RunError(
                "The candidates, or their sensitivities, cannot be simulated at the fit."
            )
        if len(members) >= max(_MOST_FITS, len(optima)):
            break
    return members


def _linearized(
    problem: PreparedProblem,
    members: list[_Member],
    n_optima: int,
    targets: Targets,
    candidates: Candidates,
    variance: float,
    rise: float,
) -> tuple[Fits, np.ndarray]:
    """And which candidates its rows are. Where the data say nothing, the bounds are the prior."""
    x, rises, gradients, informations, y, predictions, sigmas, slopes = map(
        np.array, zip(*members, strict=True)
    )
    names = candidates.extension.rows["observableId"].to_numpy()
    peaks = pd.Series(np.abs(y[0])).groupby(names).transform("max").to_numpy()
    sigmas = np.where(candidates.is_fitted_noise, math.sqrt(variance), 1.0) * sigmas
    sigmas = np.where(candidates.is_bare, SHARE_OF_PEAK * peaks, sigmas)
    is_sound = np.isfinite(predictions + slopes.sum(-1)) & (sigmas > 0)
    is_resolved = (candidates.resolved[0] < y[0]) & (y[0] < candidates.resolved[1])
    usable = np.flatnonzero(is_sound.all(0) & is_resolved)
    box = box_of(problem, np.arange(problem.dim))
    spans = np.array([box.safe_width * np.where(box.is_log, math.log(10) * own, 1.0) for own in x])
    precisions = informations / variance * spans[:, None] * spans[..., None] + 12 * np.eye(
        problem.dim
    )
    covariances = np.linalg.inv(precisions) * spans[:, None] * spans[..., None]
    unit = np.array([box.unit(box.inward(own)) for own in x])
    is_pressed = ((unit < 1e-3) & (gradients > 0)) | ((unit > 1 - 1e-3) & (gradients < 0))
    gradients = np.where(
        is_pressed | (np.arange(len(x)) < n_optima)[:, None], 0.0, gradients / variance
    )
    shifts = -np.einsum("fpq,fq->fp", covariances, gradients)
    costs = np.maximum(rises / variance + 0.5 * np.sum(gradients * shifts, axis=1), 0.0)
    values, target_slopes = map(np.array, zip(*map(targets.at, x), strict=True))
    if not np.isfinite(target_slopes).all():
        raise InputError("A target has no finite value at a fit that the data allow.")
    logs = targets.are_positive()
    target_slopes[:, logs] /= values[:, logs, None]
    values[:, logs] = np.log(values[:, logs])
    weights = np.exp(-rises / variance) / np.where(
        np.arange(len(x)) < n_optima, 1, max(len(x) - n_optima, 1)
    )
    shifts, costs = (np.repeat(part[None], len(x), axis=0) for part in (shifts, costs))
    fits = Fits(
        weights / weights.sum(),
        predictions[:, usable],
        sigmas[:, usable],
        slopes[:, usable],
        values,
        target_slopes,
        covariances,
        shifts,
        costs,
        rise / variance,
    )
    return fits, usable


def _intervals(targets: Targets, fits: Fits, chosen: list[int], x: Array) -> pd.DataFrame:
    """If the best fit is the truth."""
    ends = np.array([end[0] for own in (fits, fits.after(chosen)) for end in own.intervals()])
    gain = 1 - (ends[3] - ends[2]) / (ends[1] - ends[0] + 1e-300)
    logs = targets.are_positive()
    ends[:, logs] = np.exp(np.minimum(ends[:, logs], 700))
    columns = dict(zip(("lower", "upper", "expected_lower", "expected_upper"), ends, strict=True))
    table = {"value": targets.at(x)[0], **columns, "narrowed_by": gain}
    return pd.DataFrame(table, pd.Index(targets.names, name="target"))
