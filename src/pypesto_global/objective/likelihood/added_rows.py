"""Makes the limits, or the rows of a prediction, that go with a problem."""

from __future__ import annotations

import io
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
import pypesto

from ...arrays import Array
from ...errors import InputError
from ...problem.reading.extension import IS_COMPLETE, Extension, TableSource, extended
from ..host.load import builders_for, integrator_of, problem_of, study_of
from ..host.measurements import simulated_rows
from ..host.objective import amici_part
from .limits import Limits


def limits_from(problem: pypesto.Problem, source: TableSource) -> Limits:
    return as_limits(problem, [limit_extension(problem, source)])


def limit_extension(problem: pypesto.Problem, source: TableSource) -> Extension:
    """A limit may name a species, or any other variable of the model, in place of an observable."""
    if (study := study_of(problem)) is None:
        raise InputError("Limits need a problem from load_petab, with one model.")
    return extended(study, source, are_limits=True)


def stored_table(result: pypesto.Result) -> pd.DataFrame | None:
    """The limits that the fit was made under, as text."""
    tables = [text for start in result.optimize_result.list if (text := start.get("limits"))]
    return table_from_text(tables[0]) if tables else None


def table_from_text(text: str) -> pd.DataFrame:
    table = pd.read_csv(io.StringIO(text), sep="\t", dtype=str, keep_default_na=False)
    table.attrs[IS_COMPLETE] = True
    return table


def stored_limits(problem: pypesto.Problem, result: pypesto.Result) -> Limits | None:
    return None if (table := stored_table(result)) is None else limits_from(problem, table)


def as_limits(problem: pypesto.Problem, extensions: list[Extension]) -> Limits:
    """Each extension is of the one before."""
    study, n_data = extensions[-1].study, extensions[0].first
    objective = amici_part(problem_of(builders_for([study], integrator_of(problem))).objective)
    assert objective is not None
    lower, upper = ends = np.hstack([extension.ends for extension in extensions])
    typical: dict[str, float] = defaultdict(float)
    for measurement in study.measurements[:n_data]:
        typical[measurement.observable] = max(
            typical[measurement.observable], abs(measurement.value)
        )
    sizes = np.where(np.isfinite(ends), np.abs(ends), 0.0).max(0)
    sizes = np.where(
        sizes > 0, sizes, [typical[m.observable] or 1.0 for m in study.measurements[n_data:]]
    )
    labels = [label for extension in extensions for label in extension.labels]
    table = extensions[0].rows.to_csv(sep="\t", index=False)
    return Limits(objective, n_data, lower, upper, sizes, labels, table)


def limit_rows(limits: Limits, full: Array) -> list[dict[str, Any]]:
    """Each limit, and whether it holds the fit at this vector of all parameters."""
    outputs = simulated_rows(limits.objective, full)[0][limits.n_data :]
    columns = limits.labels, limits.lower, limits.upper, outputs, limits.states(outputs, 2e-6)
    names = "row", "lower", "upper", "simulation", "state"
    return [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]
