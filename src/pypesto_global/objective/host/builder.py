"""Makes the AMICI objects of a described problem: model, data, and the mapping of parameters."""

from __future__ import annotations

import contextlib
from functools import cached_property
from typing import Any

import pandas as pd
import petab.v1 as petab
from amici.sim import sundials
from amici.sim.sundials.petab.v1 import fill_in_parameters
from petab.v1.models.sbml_model import SbmlModel
from pypesto.objective.amici import AmiciObjectBuilder

from ...errors import RunError
from ...problem.description import Description
from ...problem.equations.graph import Declined
from ...problem.reading.study import Experiment
from ...problem.reading.tables import typed
from ...simulation.amici.integrator_settings import configure, foreseen_settings
from ...simulation.amici.module import load_module
from ...simulation.amici.private import private
from ...simulation.design import AmiciObjects
from ...simulation.generated.library import generated_model
from ...simulation.interface import SolverSettings
from .censoring import CensoredRows
from .scales import nominal_or_middle

_AMICIS_MOST_EVENTS = 10  # its default; they are outputs that no PEtab problem has


class StudyBuilder(AmiciObjectBuilder):
    def __init__(self, description: Description, integrator: dict[str, Any]) -> None:
        self.description, self.study = description, description.study
        self.integrator = integrator  # the settings that the user gave
        self.chosen_steps = 0  # the solver's limit, once it has been made

    def __deepcopy__(self, memo: dict[int, object]) -> StudyBuilder:
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "petab_problem"}

    def create_model(self) -> Any:
        def build_ours() -> None:
            with contextlib.suppress(Declined, RunError):  # It comes again when a search asks.
                generated_model(self.description.model, len(self.study.experiments))

        return load_module(self.description.lowered, build_ours).get_model()

    def create_solver(self, model: Any) -> Any:
        solver = model.create_solver()
        solver.set_sensitivity_method(sundials.SensitivityMethod.forward)
        configure(solver, model, self.create_edatas(model), self.description, self.integrator)
        self.chosen_steps = solver.get_max_steps()
        return solver

    @cached_property
    def foreseen_settings(self) -> SolverSettings:
        return foreseen_settings(self.description, self.integrator)

    def create_edatas(self, model: Any) -> list[Any]:
        """With the nominal values filled in."""
        edatas = [self._edata(model, experiment) for experiment in self.study.experiments.values()]
        values = dict(zip(self.study.parameters, nominal_or_middle(self.study), strict=True))
        fill_in_parameters(
            edatas, values, True, self.create_mapping(model), model, warn_unused=False
        )
        return edatas

    def objects_of(self, model: Any, solver: Any) -> AmiciObjects:
        return AmiciObjects(model, solver, {edata.id: edata for edata in self.create_edatas(model)})

    def _edata(self, model: Any, experiment: Experiment) -> Any:
        grid = self.description.grids[experiment.id]
        edata = sundials.ExpData(grid.values.shape[1], 0, _AMICIS_MOST_EVENTS)
        edata.fixed_parameters = model.get_fixed_parameters()
        edata.id = experiment.id
        edata.set_timepoints(grid.times)
        edata.set_measurements(grid.values.ravel())
        edata.set_noise_scales(grid.sigmas.ravel())
        edata.t_start = experiment.start
        if experiment.preequilibrates:
            edata.t_start_preeq = 0.0
            restarted = self.description.settings[experiment.id].reinitialized
            edata.reinitialization_state_idxs_sim = list(
                map(model.get_state_ids().index, restarted)
            )
        return edata

    def censored_rows(self) -> dict[str, CensoredRows]:
        channels = self.description.lowered.channels
        return {
            name: CensoredRows.of(grid, channels)
            for name, grid in self.description.grids.items()
            if grid.censoring_ends.size
        }

    def create_mapping(self, model: Any) -> Any:
        free = dict(zip(model.get_free_parameter_ids(), model.get_free_parameters(), strict=True))
        fixed = dict(
            zip(model.get_fixed_parameter_ids(), model.get_fixed_parameters(), strict=True)
        )
        parameters = self.study.parameters
        mappings = []
        for name, experiment in self.study.experiments.items():
            setting = self.description.settings[name]
            variable = {key: setting.free.get(key, default) for key, default in free.items()}
            scales = {
                key: parameters[value].scale if isinstance(value, str) else "lin"
                for key, value in variable.items()
            }
            before = fixed | setting.fixed_before if experiment.preequilibrates else None
            mappings.append(
                private("ParameterMappingForCondition")(
                    map_sim_var=variable,
                    scale_map_sim_var=scales,
                    map_preeq_fix=before,
                    map_sim_fix=fixed | setting.fixed,
                )
            )
        return private("ParameterMapping")(mappings)

    @cached_property
    def petab_problem(self) -> Any:
        """The tidied problem as petab's own object, which some of pyPESTO's tools look for."""
        if self.study.version != 1:
            raise AttributeError("petab_problem exists for PEtab 1 problems only")
        tables = {kind: typed(table) for kind, table in self.study.tables.items()}
        named = tables["measurement"].filter(like="ConditionId").stack().dropna().unique()
        bare = pd.DataFrame({"conditionId": named})
        return petab.Problem(
            model=SbmlModel(sbml_document=self.study.model.document()),
            parameter_df=tables["parameter"].set_index("parameterId"),
            observable_df=tables["observable"].set_index("observableId"),
            condition_df=tables.get("condition", bare).set_index("conditionId"),
            measurement_df=tables["measurement"],
        )
