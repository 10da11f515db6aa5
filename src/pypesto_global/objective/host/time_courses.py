"""Dense curves of what each condition measures, by the user's own model and solver."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any, NamedTuple

import amici.sim.sundials as sundials
import numpy as np
import pypesto

from ...arrays import Array
from ...simulation.amici.quiet import lean_host
from ...simulation.amici.steady_state import NoSteadyState, equilibrates, settled
from ...simulation.design import curve_times
from .calculator import PetabCalculator, censored_rows
from .experiments import filled_edatas


class TimeCourse(NamedTuple):
    condition: str
    observable: str
    times: Array
    values: Array  # a row for each point that could be simulated


def simulated(objective: Any, edata: Any) -> Any:
    """As the objective itself would simulate that condition."""
    last: list[Any] = []

    def simulate(solver: Any) -> tuple[None, list[Any]]:
        last[:] = [sundials.run_simulation(objective.amici_model, solver, edata)]
        return None, last

    if isinstance(objective.calculator, PetabCalculator) and equilibrates(edata):
        try:
            settled(simulate, objective.amici_solver)
        except NoSteadyState:
            return SimpleNamespace(status=-1, y=np.full_like(last[0].y, np.nan), x0=last[0].x0)
    else:
        simulate(objective.amici_solver)
    return last[0]


def time_courses(
    problem: pypesto.Problem, objective: Any, points: Array, n_times: int
) -> Iterator[TimeCourse]:
    """`objective` is the problem's AMICI objective, and `points` hold the free parameters."""
    objective, measured = copy.deepcopy(objective), []
    objective.guess_steadystate = False
    for edata in objective.edatas:
        times = np.array(edata.get_timepoints())
        is_missing = np.isnan(edata.get_measurements()).reshape(len(times), -1)
        if rows := censored_rows(objective, edata):
            is_missing[rows.at, rows.channel] = False
        measured.append(np.flatnonzero(~is_missing.all(0)))
        edata.set_timepoints(curve_times(np.unique(times), np.nan_to_num(edata.t_start), n_times))
        edata.clear_observations()
    solver = objective.amici_solver
    solver.set_sensitivity_order(sundials.SensitivityOrder.none)
    solver.set_return_data_reporting_mode(sundials.RDataReporting.full)
    solver.set_max_steps(solver.get_max_steps() + n_times)
    with lean_host():
        members = [
            [simulated(objective, edata) for edata in filled_edatas(objective, full)]
            for full in map(problem.get_full_vector, points)
        ]
    ids = objective.amici_model.get_observable_ids()
    for number, (edata, channels) in enumerate(zip(objective.edatas, measured, strict=True)):
        outputs = np.array([rdatas[number].y[:, channels] for rdatas in members])
        outputs = outputs[np.isfinite(outputs).all((1, 2))]
        times = np.array(edata.get_timepoints())
        for column, channel in enumerate(channels if len(outputs) else ()):
            yield TimeCourse(edata.id or str(number), ids[channel], times, outputs[..., column])
