"""What makes a result folder stand alone: the simulations, the fitted problem and its model."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypesto

from ...analysis.scales import to_linear
from ...analysis.simulated_fit import SimulatedFit
from ...files import write_petab_table, write_whole
from ...objective.host.load import study_of
from ...objective.host.measurements import simulated_rows, states_at
from ...objective.host.objective import amici_part
from ...objective.likelihood.added_rows import stored_table
from ...problem.lowering.fitted_sbml import fitted_sbml
from ...problem.writing import write_petab
from . import folder as folders


def write_fit(
    folder: Path, problem: pypesto.Problem, result: pypesto.Result, summary: dict[str, Any]
) -> None:
    """All that the other commands need."""
    write_problem(folder, problem, result)
    folders.write_result(folder, problem, result, summary)


def export(folder: Path, fit: SimulatedFit, with_copy: bool = True) -> None:
    problem, result = fit.problem, fit.result
    if (study := study_of(problem)) is None:
        return
    part, full = amici_part(problem.objective), result.optimize_result[0].x
    if with_copy:
        write_problem(folder, problem, result)
    simulations = np.full(len(study.measurements), np.nan)
    for model, prediction in fit.generated:
        simulations[model.design.measurement_numbers] = prediction.y
    simulations = simulations if fit.generated else simulated_rows(part, full)[0]
    table = study.tables["measurement"].assign(measurement=simulations)
    write_petab_table(
        folder / folders.SIMULATIONS, table.rename(columns={"measurement": "simulation"})
    )
    values = dict(zip(problem.x_names, to_linear(problem, full).tolist(), strict=True))
    text = fitted_sbml(study, values, functools.partial(states_at, part, full))
    write_whole(folder / folders.FITTED_MODEL, text)


def write_problem(result_folder: Path, problem: pypesto.Problem, result: pypesto.Result) -> None:
    folder, full = result_folder / folders.FITTED, result.optimize_result[0].x
    if (study := study_of(problem)) is None:
        return
    if (limits := stored_table(result)) is not None:
        write_petab_table(result_folder / folders.LIMITS, limits)
    folder.mkdir(exist_ok=True)
    tables = study.tables | {"parameter": folders.parameter_table(problem, full).reset_index()}
    if study.version == 1 and "condition" not in tables:
        named = tables["measurement"].filter(like="ConditionId").stack()
        tables["condition"] = pd.DataFrame({"conditionId": named[named != ""].unique()})
    write_petab(folder, study.version, study.model.annotated, tables)
