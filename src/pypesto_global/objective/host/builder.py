"""Makes the AMICI objects of a study: model, data, and the mapping of parameters."""

from __future__ import annotations

import math
from collections import Counter
from functools import cached_property
from typing import Any

import amici.sim.sundials as sundials
import numpy as np
import pandas as pd
import petab.v1 as petab
from petab.v1.models.sbml_model import SbmlModel
from pypesto.objective.amici import AmiciObjectBuilder

from ...arrays import Indices
from ...problem.lowering.lowered_model import Setting, lower
from ...problem.lowering.outputs import Outputs
from ...problem.reading.study import Experiment, Study
from ...simulation.amici.module import load_module, model_name
from ...simulation.amici.private import private
from ...simulation.building.cache import has_entry
from .censoring import CensoredRows
from .early import EarlyModel

_AMICIS_MOST_EVENTS = 10  # its default; they are outputs that no PEtab problem has


class StudyBuilder(AmiciObjectBuilder):
    def __init__(self, study: Study, integrator: dict[str, Any]) -> None:
        self.study = study
        self._lowered_model, self._settings = lower(study)
        self._name = model_name(self._lowered_model)
        channels = {channel.id: channel for channel in self._lowered_model.channels}
        self.outputs = Outputs(channels, "<event " in self._lowered_model.sbml)
        self.integrator = integrator  # the settings that the user gave
        self.censored: dict[str, CensoredRows] = {}  # by experiment; filled with the data
        # Per experiment, which measurement of the study each cell of its data is, or -1.
        self.numbers: dict[str, Indices] = {}
        self.early: EarlyModel | None = None  # until AMICI's model has been handed over

    def __deepcopy__(self, memo: dict[int, object]) -> StudyBuilder:
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "petab_problem"}

    def create_early_model(self) -> Any:
        """A stand-in, if the model is still to be compiled."""
        if has_entry(self._name):
            return self.create_model()
        self.early = EarlyModel(self._lowered_model, self._name, len(self.study.experiments))
        return self.early.model

    def create_model(self) -> Any:
        return load_module(self._lowered_model, self._name, len(self.study.experiments)).get_model()

    def create_solver(self, model: Any) -> Any:
        return model.create_solver()

    def create_edatas(self, model: Any) -> list[Any]:
        return [
            self._edata(model, experiment, self._settings[name])
            for name, experiment in self.study.experiments.items()
        ]

    def _edata(self, model: Any, experiment: Experiment, setting: Setting) -> Any:
        measurements = self.study.measurements
        # Replicates repeat their time point.
        counts = Counter((measurements[index].time, channel) for index, channel, _ in setting.rows)
        repeats: Counter[float] = Counter()
        for (time, _), count in counts.items():
            repeats[time] = max(repeats[time], count)
        times = sorted(repeats.elements())
        first = {time: position for position, time in reversed(list(enumerate(times)))}
        columns = {name: column for column, name in enumerate(model.get_observable_ids())}
        values, sigmas = np.full((2, len(times), len(columns)), np.nan)
        censored = []
        self.numbers[experiment.id] = numbers = np.full(values.shape, -1)
        placed: Counter[tuple[float, str]] = Counter()
        for index, channel, sigma in setting.rows:
            time = measurements[index].time
            cell = first[time] + placed[time, channel], columns[channel]
            placed[time, channel] += 1
            numbers[cell] = index
            values[cell], sigmas[cell] = measurements[index].value, sigma
            if ends := measurements[index].censoring:
                values[cell] = math.nan
                censored.append((cell, ends, self.outputs.channels[channel]))
        if censored:
            self.censored[experiment.id] = CensoredRows.of(times, censored)
        edata = sundials.ExpData(len(columns), 0, _AMICIS_MOST_EVENTS)
        edata.fixed_parameters = model.get_fixed_parameters()
        edata.id = experiment.id
        edata.set_timepoints(times)
        edata.set_measurements(values.ravel())
        edata.set_noise_scales(sigmas.ravel())
        edata.t_start = experiment.start
        if experiment.preequilibrates:
            edata.t_start_preeq = 0.0
            states = model.get_state_ids()
            edata.reinitialization_state_idxs_sim = list(map(states.index, setting.reinitialized))
        return edata

    def create_mapping(self, model: Any) -> Any:
        free = dict(zip(model.get_free_parameter_ids(), model.get_free_parameters(), strict=True))
        fixed = dict(
            zip(model.get_fixed_parameter_ids(), model.get_fixed_parameters(), strict=True)
        )
        parameters = self.study.parameters
        mappings = []
        for name, experiment in self.study.experiments.items():
            setting = self._settings[name]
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


def typed(table: pd.DataFrame) -> pd.DataFrame:
    """A table of text, with numbers in every column that is no identifier and has only numbers."""
    table = table.where(table != "", math.nan)
    for column in table:
        if not str(column).endswith(("Id", "Name")):
            numbers = pd.to_numeric(table[column], errors="coerce")
            if numbers.notna().equals(table[column].notna()):
                table[column] = numbers
    return table
