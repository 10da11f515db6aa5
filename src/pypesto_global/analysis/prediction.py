"""What the fitted model predicts, how surely, and how well it meets new data."""

from __future__ import annotations

import functools
import logging
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import pypesto
from scipy import stats

from ..arrays import Array, Indices
from ..errors import InputError, RunError
from ..islands.world import from_root, is_root
from ..likelihood.added_rows import as_limits, limit_extension, stored_table
from ..models.builder import typed
from ..models.censoring import PER_LOG
from ..models.load import study_of
from ..optimizers.engine import checked_workers, run_independently
from ..reading.extension import Extension, TableSource, extended
from ..reading.study import Study
from ..simulation.diagnosis import diagnose
from ..simulation.measurements import simulated_rows
from ..simulation.quiet import lean_host
from ..waiting import progress_bar
from .fisher import identifiability
from .host_problems import as_loaded
from .information import best_point
from .prediction_profile import End, PredictionProfile
from .profile_walk import RISE
from .refit import trust_at

logger = logging.getLogger(__name__)
_DENSE_ROWS = 30_000
Tables: TypeAlias = TableSource | Sequence[TableSource] | None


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
    progress: bool = False,
) -> pd.DataFrame:
    """The rows of `table` with the column `simulation`; by default dense time courses.

    `conditions` and `observables` are further PEtab tables. With `intervals`, `lower` and `upper`
    are the 95 % limits from the prediction profile likelihood, and `note` names an end that the
    data do not bound. Where the rows have measurements, `attrs["validation"]` scores them.
    """
    workers = checked_workers(workers) or 1
    problem, result = as_loaded(problem, result)
    x, study, extensions = best_point(problem, result), study_of(problem), []
    assert study is not None
    if (given := stored_table(result)) is not None:
        extensions.append(limit_extension(problem, given))
    rows = _time_courses(study, 11 if intervals else 100) if table is None else table
    base = extensions[0].study if extensions else study
    own = from_root(lambda: extended(base, rows, _listed(conditions), _listed(observables)))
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
    numbers, trust = np.arange(own.first, own.first + len(y)) - limits.n_data, trust_at(problem, x)
    rise = from_root(lambda: identifiability(problem, result, noise=noise)._rise)
    if not 0 < rise < math.inf:
        raise InputError("The residuals leave no variance to estimate. Use noise='known'.")
    make = functools.partial(PredictionProfile, problem, limits, x, rise, trust)
    if intervals:
        optima = [
            s.x[problem.x_free_indices] for s in result.optimize_result.list[1:6] if s.x is not None
        ]
        ends = _intervals(make, optima, numbers, workers, progress)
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
        reach = np.array([make().standard_errors[numbers] * math.sqrt(2 * rise)] * 2)
    if is_validation:
        found.attrs["validation"] = _validation(own, y, sigmas, reach, math.sqrt(rise / RISE))
    return found


def _listed(tables: Tables) -> list[TableSource]:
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


def _ends(
    make: Callable[[], PredictionProfile], fits: list[Array], rows: Indices
) -> list[tuple[End, End]]:
    with lean_host():
        profile = make()
        return [profile.ends(row, fits) for row in rows]


def _intervals(
    make: Callable[[], PredictionProfile],
    optima: list[Array],
    rows: Indices,
    workers: int,
    progress: bool,
) -> list[tuple[End, End]]:
    with lean_host():
        fits = from_root(lambda: make().other_fits(optima))
    chunks = np.array_split(rows, min(len(rows), max(10, 4 * workers, len(rows) // 20)))
    with progress_bar(len(rows), "interval", progress and is_root()) as bar:
        work = [functools.partial(_ends, make, fits, chunk) for chunk in chunks]
        found = run_independently(list(work), workers, lambda _, ends: bar.update(len(ends)))
    return [pair for chunk in found for pair in chunk]


def _validation(
    own: Extension, y: Array, sigmas: Array, reach: Array, stretch: float
) -> dict[str, float]:
    """The 95 % band adds the noise and the prediction's `reach` in squares, on the noise scale."""
    kinds = [own.study.observables[m.observable] for m in own.study.measurements[own.first :]]
    per_log = np.array([PER_LOG[kind.transformation] for kind in kinds])
    quantile = np.where(
        [kind.distribution == "laplace" for kind in kinds], math.log(20), stats.norm.ppf(0.975)
    )
    with np.errstate(all="ignore"):
        data, centre, lower, upper = (
            np.where(per_log > 0, np.log(np.maximum(values, 0.0)) * per_log, values)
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
