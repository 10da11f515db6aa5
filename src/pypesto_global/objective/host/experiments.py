"""Reads the data and the solver's settings back from an AMICI objective."""

from __future__ import annotations

from typing import Any

import numpy as np
from amici.sim import sundials
from amici.sim.sundials.petab.v1 import fill_in_parameters

from ...arrays import Array
from ...problem.description import DataGrid
from ...simulation.amici.integrator_settings import settings_in
from ...simulation.interface import SolverSettings
from .calculator import PetabCalculator, censored_rows
from .objective import description_of


def filled_edatas(objective: Any, x: Array) -> list[Any]:
    """Copies of its experiments, with the values of a vector of all parameters."""
    edatas = [sundials.ExpData(edata) for edata in objective.edatas]
    values = dict(zip(objective.x_ids, x, strict=True))
    values |= getattr(objective.calculator, "necessary_par_dummy_values", {})  # the inner ones
    if simulator := getattr(objective, "_petab_simulator", None):  # pyPESTO's PEtab 2 objective
        manager = simulator.exp_man
        nominal = manager.petab_problem.get_x_nominal_dict()
        nominal = getattr(manager, "scale_parameters", dict)(nominal)  # from AMICI 1.2 on
        for edata in edatas:
            manager.apply_parameters(edata, nominal | values)
    else:
        mapping, model = objective._parameter_mapping_full, objective.amici_model
        fill_in_parameters(edatas, values, True, mapping, model, warn_unused=False)
    return edatas


def grid_of(objective: Any, edata: Any) -> DataGrid:
    """As it is now, whatever the user has changed."""
    shape, description = (edata.nt(), edata.nytrue()), description_of(objective)
    made = description.grids.get(edata.id) if description else None
    rows, nowhere = censored_rows(objective, edata), np.empty(0, dtype=np.intp)
    return DataGrid(
        np.array(edata.get_timepoints(), dtype=float),
        np.reshape(edata.get_measurements(), shape),
        np.reshape(edata.get_noise_scales(), shape),
        made.numbers if made and made.numbers.shape == shape else np.full(shape, -1),
        (rows.at, rows.channel) if rows else (nowhere, nowhere),
        rows.ends if rows else np.empty((2, 0)),
    )


def data_of(objective: Any) -> list[Array]:
    names = objective.amici_model.get_observable_ids()
    return [grid_of(objective, edata).in_one_row(names) for edata in objective.edatas]


def settings_of(objective: Any) -> SolverSettings:
    settles = isinstance(objective.calculator, PetabCalculator)
    found = settings_in(objective.amici_solver, settles)
    if description_of(objective):
        # The limit from AMICI's trial simulation is AMICI's own, and not known before its build.
        builder = objective.amici_object_builder
        if found.max_steps == builder.chosen_steps:
            return found._replace(max_steps=builder.foreseen_settings.max_steps)
    return found
