"""What the fitted model predicts, how surely, and how well it meets new data."""

from __future__ import annotations

import functools
import itertools
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
import pypesto

from ..arrays import Array, Indices
from ..errors import InputError, RunError
from ..objective.checking.self_check import FALLBACKS
from ..objective.domain.constraints import refuse_constraints
from ..objective.host.diagnosis import diagnose
from ..objective.host.measurements import simulated_rows
from ..objective.host.qualitative import require_likelihood
from ..objective.likelihood.added_rows import as_limits, limit_extension, stored_table
from ..objective.likelihood.limits import Limits
from ..objective.likelihood.prepared import PreparedProblem, take_apart
from ..objective.likelihood.routes import Trust
from ..optimization.islands.world import from_root, is_root
from ..problem.noise import DISTRIBUTIONS, PER_LOG, on_noise_scale
from ..problem.reading.extension import Extension, TableSource, extended
from ..problem.reading.study import Study
from ..problem.reading.tables import typed
from ..simulation.amici.quiet import lean_host
from ..waiting import progress_bar
from .fisher import identifiability_of
from .hierarchical import on_all_parameters
from .host_problems import as_loaded
from .prediction_profile import SIMULATIONS_FAIL, Doubt, End, PredictionProfile
from .profile_walk import RISE
from .sharing import Sharing
from .simulated_fit import SimulatedFit, best_point

logger = logging.getLogger(__name__)
_DENSE_ROWS = 30_000
Ends: TypeAlias = tuple[End, End]
Tables: TypeAlias = TableSource | Sequence[TableSource] | None


@on_all_parameters
def predict(
    problem: pypesto.Problem,
    result: pypesto.Result,
    table: TableSource | None = None,
    *,
    conditions: Tables = None,
    observables: Tables = None,
    intervals: bool = False,
    noise: str = "auto",
    workers: int = 1,
    cores: int | str = 1,
    progress: bool = False,
) -> pd.DataFrame:
    """The rows of `table` with the column `simulation`; by default dense time courses.

    `conditions` and `observables` are further PEtab tables. With `intervals`, `lower` and `upper`
    are the 95 % limits from the prediction profile likelihood, and `note` names an end that the
    data do not bound. Where the rows have measurements, `attrs["validation"]` scores them.
    """
    sharing, given_problem = Sharing(workers, cores), problem
    if intervals:
        refuse_constraints(result, "The interval of a prediction")
    problem, result = as_loaded(problem, result)
    problem = take_apart(problem).seen_from(best_point(problem, result))
    x, study, extensions = best_point(problem, result), problem.study, []
    assert study is not None
    if (given := stored_table(result)) is not None:
        extensions.append(limit_extension(problem, given))
    rows = _time_courses(study, 11 if intervals else 100) if table is None else table
    base = extensions[0].study if extensions else study
    own = from_root(lambda: extended(base, rows, listed(conditions), listed(observables)))
    limits, full = as_limits(problem, [*extensions, own]), np.array(problem.get_full_vector(x))
    y, sigmas = (column[own.first :] for column in simulated_rows(limits.objective, full))
    if (failed := np.flatnonzero(~np.isfinite(y))).size:
        reason = diagnose(limits.objective, full)
        raise RunError(
            f"No prediction for {own.labels[failed[0]]}: {reason or 'it is not finite.'}"
        )
    found = typed(own.rows).assign(simulation=y)
    is_validation = bool(np.isfinite(own.measured).any())
    if not (intervals or is_validation):
        return found
    require_likelihood(given_problem, "An interval, or the score of a validation,")
    trust = (fit := SimulatedFit(problem, result)).trust
    if trust >= Trust.NO_FAST_PATH or not problem.parts:
        raise InputError(
            "Intervals and validation need an objective that is the likelihood of its PEtab "
            "tables, with or without priors. This one is not, so predict without them."
        )
    rise = from_root(lambda: identifiability_of(fit, noise)._rise)
    if not 0 < rise < math.inf:
        raise InputError("The residuals leave no variance to estimate. Use noise='known'.")
    asked = _Asked([*extensions, own], limits, x, rise, trust)
    if not asked.profile(problem).agrees_at_fit(y):
        logger.warning(
            "The generated simulator differs on these rows. %s", FALLBACKS[Trust.NO_GENERATED_CODE]
        )
        asked = replace(asked, trust=Trust.NO_GENERATED_CODE)
    if intervals:
        optima = [
            s.x[problem.x_free_indices] for s in result.optimize_result.list[1:6] if s.x is not None
        ]
        ends = _intervals(problem, asked, optima, sharing, progress)
        lower, upper = np.array([[end.value for end in pair] for pair in ends]).T
        found["lower"], found["upper"] = np.minimum(lower, y), np.maximum(upper, y)
        found["note"] = [
            "; ".join(
                f"{side}: {end.note}"
                for side, end in zip(("lower", "upper"), pair, strict=True)
                if end.note
            )
            for pair in ends
        ]
        reach = np.abs(found[["lower", "upper"]].to_numpy().T - y)
    else:
        reach = np.array(
            [asked.profile(problem).standard_errors[asked.rows] * math.sqrt(2 * rise)] * 2
        )
    if is_validation:
        found.attrs["validation"] = _validation(own, y, sigmas, reach, math.sqrt(rise / RISE))
    return found


def listed(tables: Tables) -> list[TableSource]:
    return [] if tables is None else list(tables) if isinstance(tables, list | tuple) else [tables]


def _time_courses(study: Study, n_times: int) -> pd.DataFrame:
    """In each fitted experiment: its observables, those with no placeholders, and the species."""
    table = study.tables["measurement"]
    place = [column for column in table if column.endswith(("ConditionId", "experimentId"))]
    kept = [*place, "observableId", *table.columns.intersection(["observableParameters"])]
    everywhere = [o.id for o in study.observables.values() if not o.placeholders]
    everywhere += sorted(study.model.species - study.observables.keys())
    groups = table.groupby([m.experiment for m in study.measurements], sort=False)
    n_times = int(
        np.clip(_DENSE_ROWS / len(groups) / len(everywhere or [0]), min(n_times, 20), n_times)
    )
    frames = []
    for name, rows in groups:
        times, start = rows["time"].astype(float), study.experiments[name].start
        grid = np.linspace(start, max(times[np.isfinite(times)], default=start), n_times)
        grid = np.unique(np.r_[grid, times[np.isinf(times)]])
        others = pd.DataFrame({"observableId": everywhere} | rows[place].iloc[0].to_dict())
        outputs = pd.concat([rows[kept], others]).drop_duplicates("observableId")
        frames.append(outputs.merge(pd.DataFrame({"time": grid}), how="cross"))
    return pd.concat(frames, ignore_index=True)


@dataclass(frozen=True)
class _Asked:
    """The rows to predict are those of the last extension."""

    extensions: list[Extension]
    limits: Limits
    x: Array
    rise: float
    trust: Trust

    @property
    def rows(self) -> Indices:
        """Among the limits."""
        return np.arange(len(self.limits.lower))[-len(self.extensions[-1].rows) :]

    def profile(self, problem: PreparedProblem) -> PredictionProfile:
        return PredictionProfile(problem, self.limits, self.x, self.rise, self.trust)

    def alone(self, problem: PreparedProblem, row: int) -> _Asked:
        extensions = [*self.extensions[:-1], self.extensions[-1].only(row - self.rows[0])]
        return replace(self, extensions=extensions, limits=as_limits(problem, extensions))


def _ends(
    asked: _Asked, fits: list[Array], rows: Indices, problem: PreparedProblem
) -> list[Ends | None]:
    """None for a row at whose ends AMICI disagrees."""
    found: list[Ends | None] = []
    with lean_host():
        profile = asked.profile(problem)
        for row in rows:
            try:
                found.append(profile.ends(row, fits))
            except Doubt:
                found.append(None)
    return found


def _ends_alone(problem: PreparedProblem, asked: _Asked, fits: list[Array], row: int) -> Ends:
    """Without the other rows, whose simulations may be the ones that fail; then on AMICI."""
    asked = asked.alone(problem, row)
    for trust in (asked.trust, Trust.NO_GENERATED_CODE):
        if ends := _ends(replace(asked, trust=trust), fits, asked.rows, problem)[0]:
            return ends
    unknown = "no limit was found, since the simulations near the fit are not reliable"
    return End(-math.inf, unknown), End(math.inf, unknown)


def _intervals(
    problem: PreparedProblem, asked: _Asked, optima: list[Array], sharing: Sharing, progress: bool
) -> list[Ends]:
    with lean_host():
        fits = from_root(lambda: asked.profile(problem).other_fits(optima))
    rows = asked.rows
    chunks = np.array_split(rows, min(len(rows), max(10, 4 * sharing.workers, len(rows) // 20)))
    with progress_bar(len(rows), "interval", progress and is_root()) as bar:
        work = [functools.partial(_ends, asked, fits, chunk) for chunk in chunks]
        found = sharing.run(problem, asked.trust, work, lambda _, ends: bar.update(len(ends)))
    return [
        ends
        if ends and not any(end.note == SIMULATIONS_FAIL for end in ends)
        else _ends_alone(problem, asked, fits, row)
        for row, ends in zip(rows, itertools.chain(*found), strict=True)
    ]


def _validation(
    own: Extension, y: Array, sigmas: Array, reach: Array, stretch: float
) -> dict[str, float]:
    """The 95 % band adds the noise and the prediction's `reach` in squares, on the noise scale."""
    kinds = [own.study.observables[m.observable] for m in own.study.measurements[own.first :]]
    per_log = np.array([PER_LOG[kind.transformation] for kind in kinds])
    quantile = np.array([DISTRIBUTIONS[kind.distribution].reach for kind in kinds])
    with np.errstate(all="ignore"):
        data, centre, lower, upper = (
            on_noise_scale(values, per_log)
            for values in (own.measured, y, y - reach[0], y + reach[1])
        )
        own_part = np.where(data < centre, centre - lower, upper - centre)
        is_inside = np.abs(data - centre) <= np.hypot(own_part, quantile * sigmas * stretch)
    rows = np.isfinite(own.measured)
    return {
        "n": int(rows.sum()),
        "chi2": float(np.sum(((data - centre) / sigmas)[rows] ** 2)),
        "share_inside": float(is_inside[rows].mean()),
    }
