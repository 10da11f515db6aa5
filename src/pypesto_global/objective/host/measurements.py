"""The simulation of each measurement of a study, by the user's own objective."""

from __future__ import annotations

import copy
from typing import Any

import amici.sim.sundials as sundials
import numpy as np

from ...arrays import Array
from ...simulation.amici.quiet import lean_host
from .experiments import filled_edatas
from .time_courses import simulated


def simulated_rows(objective: Any, full: Array) -> tuple[Array, Array]:
    """The values and the sigmas, in the study's order. NaN where the simulation fails."""
    objective, grids = copy.deepcopy(objective), objective.amici_object_builder.description.grids
    numbers = {name: grid.numbers for name, grid in grids.items()}
    objective.amici_solver.set_sensitivity_order(sundials.SensitivityOrder.none)
    objective.amici_solver.set_return_data_reporting_mode(sundials.RDataReporting.full)
    found = np.full((2, len(objective.amici_object_builder.study.measurements)), np.nan)
    for edata in filled_edatas(objective, full):
        cells = numbers[edata.id] >= 0
        given = np.reshape(edata.get_noise_scales(), cells.shape)
        edata.clear_observations()  # An undefined likelihood must not hide a prediction.
        with lean_host():
            rdata = simulated(objective, edata)
        if rdata.status >= 0:
            sigmas = np.where(np.isnan(given), rdata.sigmay, given)
            found[:, numbers[edata.id][cells]] = rdata.y[cells], sigmas[cells]
    return found[0], found[1]


def states_at(objective: Any, full: Array, time: float) -> dict[str, float]:
    """Of the first experiment, after all changes at that time."""
    objective = copy.deepcopy(objective)
    objective.amici_solver.set_sensitivity_order(sundials.SensitivityOrder.none)
    objective.amici_solver.set_return_data_reporting_mode(sundials.RDataReporting.full)
    edata = filled_edatas(objective, full)[0]
    edata.set_timepoints([time])
    edata.clear_observations()
    with lean_host():
        rdata = simulated(objective, edata)
    states = np.ravel(rdata.x) if rdata.status >= 0 and objective.amici_model.nx_rdata else ()
    return dict(zip(objective.amici_model.get_state_ids(), states, strict=False))
