"""The experimental design of an AMICI objective: its conditions and its data points."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import amici.sim.sundials as sundials
import numpy as np
from amici.sim.sundials.petab.v1 import fill_in_parameters

from ..arrays import Array, Indices
from ..objective.host.calculator import PetabCalculator, censored_rows
from ..objective.host.censoring import PER_LOG
from ..problem.lowering.outputs import Channel, Outputs, outputs_of
from .amici.sources import is_in_dynamics, source_folder

_LOG_OF_BASE = {0: 0.0, 1: 1.0, 2: np.log(10.0)}  # by AMICI's parameter scale; 0 is linear


class Unsupported(Exception):
    """The fast path does not cover this objective."""


@dataclass
class Condition:
    id: str
    edata: Any
    source: Indices  # per model parameter: the problem parameter that sets it, or -1
    constants: Array  # per model parameter: its linear value, where the source is -1
    rows: Indices


class Design:
    """Each data point is a row. Parameters are counted as in the problem's full vector."""

    def __init__(self, objective: Any, full: Array, free: Indices) -> None:
        self.model, self.solver = objective.amici_model.clone(), objective.amici_solver
        self.parameter_ids, self.n_states = (
            self.model.get_free_parameter_ids(),
            self.model.nx_solver,
        )
        if self.model.nz or len(objective.x_ids) != len(full):
            raise Unsupported
        self.sources = source_folder(objective.amici_model)
        self.is_dynamic = np.array(is_in_dynamics(objective.amici_model), dtype=bool)
        self.outputs: Outputs | None = outputs_of(objective)
        self.log_of_base = np.zeros(len(full))
        self.conditions: list[Condition] = []
        # The host's own code fills in marked values, so its every rule holds here too.
        marks = 0.5 + (np.arange(len(full)) + 1) / (np.pi * 1e5)
        actual = full.copy()
        actual[free] = marks[free]
        columns, count = [], 0
        for marked, edata in zip(
            filled_edatas(objective, marks), filled_edatas(objective, actual), strict=True
        ):
            if np.isin(edata.fixed_parameters, marks[free]).any():
                raise Unsupported
            shape = edata.nt(), edata.nytrue()
            data = np.reshape(edata.get_measurements(), shape)
            ends = np.full((2, *shape), np.nan)
            if censored := censored_rows(objective, edata):
                ends[:, censored.at, censored.channel] = censored.ends
            at, channel = np.nonzero(~np.isnan(data) | ~np.isnan(ends[0]))
            numbers: Any = getattr(objective.amici_object_builder, "numbers", {}).get(edata.id)
            sigmas = np.reshape(edata.get_noise_scales(), shape)[at, channel]
            columns.append(
                (
                    np.array(edata.get_timepoints())[at],
                    channel,
                    data[at, channel],
                    sigmas,
                    *ends[:, at, channel],
                    numbers[at, channel] if np.shape(numbers) == shape else np.full(len(at), -1),
                )
            )
            rows = np.arange(count, count := count + len(at))
            name = edata.id or str(len(self.conditions))
            self.conditions.append(Condition(name, edata, *self._trace(marked, marks), rows))
        self.times, self.channels, self.data, self.given_sigmas, low, high, numbers = map(
            np.concatenate, zip(*columns, strict=True)
        )
        self.measurement_numbers = numbers  # among the study's, for a problem from load_petab
        # For these rows the data are NaN, and the ends are on the scale of the noise.
        self.censored = np.flatnonzero(~np.isnan(low))
        self.censoring_ends = np.array([low, high])[:, self.censored]
        self.limited: Indices = np.empty(0, dtype=np.intp)
        self.settles = isinstance(objective.calculator, PetabCalculator)
        if not count:
            raise Unsupported
        self.transformation, self.is_laplace = self._noise_models()

    def _trace(self, edata: Any, marks: Array) -> tuple[Indices, Array]:
        values = np.array(edata.free_parameters, dtype=float)
        scales = list(edata.pscale) or list(self.model.get_parameter_scale())
        logs = np.array([_LOG_OF_BASE[int(scale)] for scale in scales])
        nearest = np.minimum(np.searchsorted(marks, values), len(marks) - 1)
        mapped = marks[nearest] == values
        self.log_of_base[nearest[mapped]] = logs[mapped]
        with np.errstate(all="ignore"):
            linear = np.where(logs > 0, np.exp(values * logs), values)
        return np.where(mapped, nearest, -1), np.where(mapped, 0.0, linear)

    def limit_rows_from(self, first: int) -> None:
        """The study's measurements from this one on are no data, but outputs under a limit."""
        self.limited = rows = np.argsort(self.measurement_numbers)[first:]
        self.data[rows], self.given_sigmas[rows] = np.nan, 1.0
        self.transformation[rows], self.is_laplace[rows] = "lin", False

    def place(self, row: int) -> str:
        condition = next(condition for condition in self.conditions if row in condition.rows)
        name = self.observable_ids[self.channels[row]].partition(" (copy")[0]
        return f"in '{condition.id}' at time {self.times[row]:g}, the observable '{name}'"

    def channel(self, index: int) -> Channel:
        assert self.outputs
        return self.outputs.channels[self.observable_ids[index]]

    def _noise_models(self) -> tuple[np.ndarray, np.ndarray]:
        self.observable_ids = self.model.get_observable_ids()
        count = len(self.observable_ids)
        if self.outputs:
            kinds = [(c.transformation, c.distribution) for c in map(self.channel, range(count))]
        elif self.model.has_quadratic_llh() and not any(
            self.model.get_observable_scaling(index) for index in range(count)
        ):
            kinds = [("lin", "normal")] * count
        else:
            raise Unsupported
        transformation, distribution = np.array(kinds)[self.channels].T
        if not np.isin(distribution, ("normal", "laplace")).all():
            raise Unsupported
        return transformation, distribution == "laplace"

    @property
    def per_log(self) -> Array:
        """Per row, 1 / log(base) of the noise's scale, or 0 where that is linear."""
        return np.select([self.transformation == name for name in PER_LOG], list(PER_LOG.values()))

    def on_noise_scale(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.where(self.per_log > 0, np.log(values) * self.per_log, values)

    def linear(self, full: Array) -> Array:
        logs = self.log_of_base
        with np.errstate(over="ignore", invalid="ignore"):
            return np.where(logs > 0, np.exp(full * logs), full)


def filled_edatas(objective: Any, x: Array) -> list[Any]:
    edatas = [sundials.ExpData(edata) for edata in objective.edatas]
    values = dict(zip(objective.x_ids, x, strict=True))
    if simulator := getattr(objective, "_petab_simulator", None):  # pyPESTO's PEtab 2 objective
        nominal = simulator.exp_man.petab_problem.get_x_nominal_dict()
        for edata in edatas:
            simulator.exp_man.apply_parameters(edata, nominal | values)
    else:
        mapping, model = objective._parameter_mapping_full, objective.amici_model
        fill_in_parameters(edatas, values, True, mapping, model, warn_unused=False)
    return edatas
