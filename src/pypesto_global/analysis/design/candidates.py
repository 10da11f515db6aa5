"""The rows that could be measured, and their noise."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...arrays import Array
from ...problem.reading.extension import Extension, TableSource, extended, frame_from
from ...problem.reading.study import Study

SHARE_OF_PEAK = 0.1
_MOST_ROWS = 6000


@dataclass(frozen=True)
class Candidates:
    extension: Extension
    is_bare: np.ndarray  # a species, for which nobody has stated a noise
    is_fitted_noise: np.ndarray
    resolved: Array  # two rows: the values between which the assay has given numbers


def candidates_for(
    study: Study,
    table: TableSource | None,
    conditions: Sequence[TableSource],
    observables: Sequence[TableSource],
) -> Candidates:
    stated = {
        name for own in observables for name in frame_from(own, "observableId")["observableId"]
    }
    rows = _on_a_grid(study, conditions, sorted(stated)) if table is None else table
    own = extended(study, rows, conditions, observables)
    names = own.rows["observableId"]
    has_noise = np.zeros(len(names), dtype=bool)
    if table is not None and "noiseParameters" in (given := frame_from(table, "observableId")):
        has_noise = (given["noiseParameters"] != "").to_numpy()
    limits = {name: [-math.inf, math.inf] for name in names}
    for row in study.measurements:
        if row.censoring and row.observable in limits and math.isinf(sum(row.censoring)):
            is_right = row.censoring[1] == math.inf
            limits[row.observable][is_right] = row.censoring[not is_right]
    is_fitted = names.isin(list(study.observables)).to_numpy()
    is_bare = ~is_fitted & ~names.isin(stated).to_numpy() & ~has_noise
    return Candidates(own, is_bare, is_fitted & ~has_noise, np.array([limits[n] for n in names]).T)


def _on_a_grid(study: Study, conditions: Sequence[TableSource], stated: list[str]) -> pd.DataFrame:
    """In each experiment: all observables, and else the species, up to twice the last time."""
    table = study.tables["measurement"].assign(key=[m.experiment for m in study.measurements])
    place = [column for column in table if column.endswith(("ConditionId", "experimentId"))]
    outputs = ["observableId", *table.columns.intersection(["observableParameters"])]
    seen = {str(observable.formula) for observable in study.observables.values()}
    species = sorted(study.model.species - study.observables.keys() - seen)
    others = pd.DataFrame({"observableId": stated or species})
    groups = [(rows, rows[place].iloc[0].to_dict()) for _, rows in table.groupby("key", sort=False)]
    column, key = (
        ("simulationConditionId", "conditionId") if study.version == 1 else ("experimentId",) * 2
    )
    befores = table.get("preequilibrationConditionId", pd.Series([""])).unique()
    for source in conditions:
        for name in dict.fromkeys(frame_from(source, "conditionId").get(key, ())):
            where = {column: name} | (
                {"preequilibrationConditionId": befores[0]}
                if len(befores) == 1 and befores[0]
                else {}
            )
            groups += [(table, where)] * (name not in set(table[column]))
    n_series = len(groups) * (table["observableId"].nunique() + len(others))
    count, frames = int(np.clip(_MOST_ROWS / n_series, 6, 30)), []
    for rows, where in groups:
        times = rows["time"].astype(float)
        start = min(study.experiments[name].start for name in rows["key"].unique())
        span = max(times[np.isfinite(times)], default=start) - start
        shares = np.r_[
            np.linspace(0, 1, 2 * count // 3 + 1),
            np.geomspace(0.003, 0.03, count // 8),
            1.25,
            1.5,
            2,
        ]
        grid = [
            float(f"{start + share * span:.3g}" if not start else start + share * span)
            for share in shares
        ]
        grid += list(times.unique()[:: 1 + times.nunique() // count])
        grid = sorted({*(grid if np.isfinite(times).any() else ()), *times[np.isinf(times)]})
        series = pd.concat([rows[outputs], table[outputs], others]).drop_duplicates("observableId")
        frames.append(series.assign(**where).merge(pd.DataFrame({"time": grid}), how="cross"))
    found = pd.concat(frames, ignore_index=True)
    return found[
        ["observableId", *found.columns.intersection(place or [column]), "time", *outputs[1:]]
    ]
