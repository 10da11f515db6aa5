"""What a problem does at its nominal values. Generated code shows it, so AMICI need not build."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import sympy as sp

from ..arrays import Array
from ..errors import RunError
from ..objective.host.scales import nominal_or_middle
from ..objective.likelihood.evaluation import Quantity
from ..objective.likelihood.fast_path import FastModel
from ..problem.lowering.event_flags import with_event_flags
from ..problem.reading.formulas import symbol
from ..problem.reading.study import Experiment, Measurement, Observable, Period, Study
from ..simulation.interface import Accuracy, SimulationFailed
from .variants import model_of

_N_TIMES = 120


def first_look(study: Study) -> pd.DataFrame:
    """A row for each measurement, and then the curves. Scales and offsets suit the data."""
    model = model_of(study, closed_forms=True)
    x: Array = nominal_or_middle(study)[model.plain.free]
    found = model.evaluate(x[model.searched], Quantity.VALUE, Accuracy.FINE)
    x = found.point if found.value < math.inf else x
    rows = [*study.measurements, *_between(study)]
    values = _simulated(model_of(replace(study, measurements=rows)), x)
    is_data = np.arange(len(rows)) < len(study.measurements)
    return pd.DataFrame(
        {
            "observable": [row.observable for row in rows],
            "experiment": [row.experiment for row in rows],
            "scale": [_scales(study, row) for row in rows],
            "time": [row.time for row in rows],
            "data": np.where(is_data, [row.value for row in rows], np.nan),
            "side": [math.isinf(row.censoring[1]) - 0.5 if row.censoring else 0 for row in rows],
            "simulation": values,
        }
    )


def early_events(study: Study) -> list[str]:
    """A warning if events of the model fire during a pre-equilibration."""
    firsts = {
        frozenset(own.periods[0].changes.items()): name
        for name, own in study.experiments.items()
        if own.preequilibrates
    }
    facts, flags = with_event_flags(study.model) if firsts else (study.model, {})
    if not flags:
        return []
    alone = replace(
        study,
        model=facts,
        observables={n: Observable(n, symbol(n), sp.S.One, "lin", "normal", (), ()) for n in flags},
        experiments={n: Experiment(n, (Period(0.0, dict(c)),)) for c, n in firsts.items()},
        measurements=[Measurement(f, n, math.inf, 0.0, ()) for n in firsts.values() for f in flags],
    )
    model = model_of(alone)
    values = _simulated(model, nominal_or_middle(study)[model.plain.free])
    fired = [row for row, value in zip(alone.measurements, values, strict=True) if value > 0.5]
    return [
        f"the model's event '{flags[flag]}' fires during the pre-equilibration of '{name}', where "
        "the time runs too. If it belongs to the experiment alone, give its trigger a parameter "
        "that the pre-equilibration sets to 0."
        for flag, name in {row.observable: row.experiment for row in reversed(fired)}.items()
    ]


def _simulated(model: FastModel, x: Array) -> Array:
    """In the order of the study."""
    try:
        return model.predict(x, Accuracy.FINE).y[np.argsort(model.design.measurement_numbers)]
    except SimulationFailed as error:
        raise RunError(f"At its own values, {error}.") from None


def _scales(study: Study, row: Measurement) -> str:
    return ";".join(map(str, row.overrides[: len(study.observables[row.observable].placeholders)]))


def _between(study: Study) -> list[Measurement]:
    """Like the last measurement of each series, so that the compiled model is the same."""
    finite = sorted((m for m in study.measurements if m.time < math.inf), key=lambda m: m.time)
    rows = []
    for last in {(m.observable, m.experiment, _scales(study, m)): m for m in finite}.values():
        changes = [period.time for period in study.experiments[last.experiment].periods]
        edges = [t * share for t in changes if 0 < t <= last.time for share in (1 - 1e-6, 1)]
        times = np.unique([*np.linspace(0, last.time, _N_TIMES), *edges])
        rows += [replace(last, time=time, censoring=None) for time in times.tolist()]
    return rows
