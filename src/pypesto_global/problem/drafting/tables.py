"""Casts a study into the tables of PEtab 1 where that can say it, and else of PEtab 2."""

from __future__ import annotations

import math
import re
from typing import Any

import pandas as pd
import sympy as sp
from petab.v1.math import petab_math_str

from ..reading.read_parameters import SCALE_COLUMNS
from .experiments import Trial
from .model import Model
from .observables import Observables
from .parameters import Parameters
from .study import Point

Rows = list[dict[str, Any]]


def version_for(trials: list[Trial], model: Model) -> int:
    periods = [period for trial in trials for period in trial.periods]
    values = [value for period in periods for value in period.changes.values()]
    are_plain = all(v.is_Number or (v.is_Symbol and v.name not in model.moving) for v in values)
    return 1 if are_plain and all(period.time <= 0 for period in periods) else 2


def tables_of(
    trials: list[Trial], model: Model, observables: Observables, parameters: Parameters
) -> dict[str, pd.DataFrame]:
    version = version_for(trials, model)
    tables, places = (_conditions if version == 1 else _experiments)(trials, model)
    placed = [(p, place) for trial, place in zip(trials, places, strict=True) for p in trial.points]
    sheets = {sheet: n for n, sheet in enumerate(dict.fromkeys(p.sheet for p, _ in placed))}
    placed.sort(key=lambda entry: (sheets[entry[0].sheet], entry[0].row.line))
    tables["measurement"] = [_measurement(point, place, observables) for point, place in placed]
    tables["observable"] = observables.rows(version)
    tables["parameter"] = [
        {
            "parameterId": name,
            SCALE_COLUMNS[version]: "log10" if own.lower > 0 else "lin",
            "lowerBound": float(f"{own.lower:.6g}"),
            "upperBound": float(f"{own.upper:.6g}"),
            "nominalValue": own.value,
            "estimate": 1 if version == 1 else "true",
        }
        for name, own in parameters.table().items()
    ]
    return {kind: pd.DataFrame(rows).dropna(axis=1, how="all") for kind, rows in tables.items()}


def _measurement(point: Point, place: dict[str, str], observables: Observables) -> dict[str, Any]:
    own, noise = observables.overrides(point)
    labels = "_".join(f"{name}_{text}" for name, text in point.labels.items())
    return {
        "observableId": observables.outputs[point.quantity].id,
        **place,
        "measurement": point.value,
        "time": point.time,
        "observableParameters": own or None,
        "noiseParameters": noise,
        "measurementType": point.censoring or None,
        "censoringBounds": point.value if point.censoring else None,
        "replicateId": re.sub(r"\W", "_", labels) or None,
    }


def _cell(value: sp.Expr) -> float | str:
    if value.is_number:
        return float(value)
    return f"({text})" if (text := str(petab_math_str(value)))[0] in "+-" else text


def _conditions(trials: list[Trial], model: Model) -> tuple[dict[str, Rows], Rows]:
    """An empty cell means the model's own value, which not every tool knows of parameters."""
    targets = dict.fromkeys(
        n for trial in trials for period in trial.periods for n in period.changes
    )
    plain = [n for n in targets if n not in model.facts.species and not model.is_computed(n)]
    defaults = {name: model.anatomy.value(name) for name in plain if name not in model.moving}
    rows, places, starts = [], [], dict[object, str]()

    def add(name: str, label: str, changes: dict[str, sp.Expr]) -> None:
        cells = {target: _cell(value) for target, value in changes.items()}
        rows.append({"conditionId": name, "conditionName": label} | defaults | cells)

    for trial in trials:
        *before, main = (period.changes for period in trial.periods)
        places.append({"simulationConditionId": trial.id})
        for first in before:
            if (key := frozenset(first.items())) not in starts:
                starts[key] = model.new_id("before")
                add(starts[key], starts[key], first)
            places[-1]["preequilibrationConditionId"] = starts[key]
            main = {n: value for n, value in first.items() if n not in model.moving} | main
        add(trial.id, trial.name, main)
    return {"condition": rows}, places


def _experiments(trials: list[Trial], model: Model) -> tuple[dict[str, Rows], Rows]:
    conditions, periods, known = [], [], dict[object, str]()
    for trial in trials:
        for period in trial.periods:
            if period.changes and (key := frozenset(period.changes.items())) not in known:
                when = "before" if period.time == -math.inf else f"at_{period.time:g}"
                known[key] = model.new_id(f"{trial.id}_{when}")
                conditions += [
                    {"conditionId": known[key], "targetId": target, "targetValue": _cell(value)}
                    for target, value in period.changes.items()
                ]
            condition = known[key] if period.changes else ""
            row = {"experimentId": trial.id, "time": period.time, "conditionId": condition}
            periods.append(row | {"experimentName": trial.name})
    places = [{"experimentId": trial.id} for trial in trials]
    return {"condition": conditions, "experiment": periods}, places
