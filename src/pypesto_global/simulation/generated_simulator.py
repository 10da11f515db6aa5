"""Runs the integrator that was generated for the model."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Array, Indices
from ..models.generated.expressions import Declined
from ..models.generated.library import HERE, simulator_library
from ..models.native import Structure, structure
from ..models.steady_state import SETTLED, TIGHTER
from .design import Design
from .interface import Accuracy, Demand, Simulation, SimulationFailed
from .runs import Run, plan_runs
from .tolerances import ABSOLUTE_SHARE, smallest_resolved, typical_size

HEADER = HERE / "simulator.h"
# The relative tolerance of the states and of their sensitivities, and the step limit. A point that
# needs more steps is usually about to fail.
LEVELS = {
    Accuracy.ROUGH: (1e-3, 0.0, 800),
    Accuracy.FINE: (1e-5, 0.0, 10_000),
    Accuracy.FULL: (1e-7, 1e-3, math.inf),
}
_FAILURES = (
    "",
    "too many steps",
    "a step that is too small",
    "rates that are not finite",
    "no steady state",
    "no memory",
)
_NONE, _OWN, _SAME = range(3)


class GeneratedSimulator:
    """Its own arrays hold the rows in the `order` of runs and times, and dh run by run."""

    def __init__(self, design: Design, demand: Demand) -> None:
        """Raises Declined."""
        _check_coverage(design)
        assert design.sources
        self.library = library = simulator_library(design.sources, design.model.get_name())
        self._n_columns = len(demand.columns)
        families: dict[object, list[Run]] = {}
        for run in plan_runs(design, demand):
            key = run.dynamics if len(run.edata.fixed_parameters_pre_equilibration) else run
            families.setdefault(key, []).append(run)
        self.runs = runs = [run for family in families.values() for run in family]
        for run in runs:
            run.rows = run.rows[np.argsort(design.times[run.rows], kind="stable")]
        self.order = order = np.concatenate([run.rows for run in runs])
        self.noise = demand.constant_noise[order]
        self.computes_noise = bool(np.isnan(self.noise).any())
        count = len(design.parameter_ids)
        reaches = np.array([library.parameter_reaches_states(j) for j in range(count)], dtype=bool)
        column_of = np.full(len(design.log_of_base) + 1, -1)
        column_of[demand.columns] = np.arange(len(demand.columns))
        layouts = [_layout(column_of[run.source], reaches, run.needed) for run in runs]
        self.columns, lanes, n_lanes = zip(*layouts, strict=True)  # per run
        width = library.lane_count()
        strides = [-(-len(columns) // width) * width for columns in self.columns]
        counts = np.array([len(run.rows) for run in runs])
        first_cell = np.r_[0, np.cumsum(counts * strides)]
        self.n_cells, self.mean_sensitivities = int(first_cell[-1]), float(np.mean(n_lanes))
        model, edatas = design.model, [run.edata for run in runs]
        self.experiments = structure(HEADER, "Experiments")(
            n_runs=len(runs),
            source=[run.source for run in runs],
            column=lanes,
            inputs=[_inputs(model, run, run.edata.fixed_parameters) for run in runs],
            inputs_before=[
                _inputs(model, run, run.edata.fixed_parameters_pre_equilibration) for run in runs
            ],
            preequilibration=[
                _NONE if isinstance(key, Run) else _SAME if number else _OWN
                for key, family in families.items()
                for number in range(len(family))
            ],
            start=[edata.t_start for edata in edatas],
            start_before=[
                e.t_start if math.isnan(e.t_start_preeq) else e.t_start_preeq for e in edatas
            ],
            n_lanes=n_lanes,
            stride=strides,
            first_row=np.r_[0, np.cumsum(counts)],
            first_cell=first_cell,
            time=design.times[order],
            observable=design.channels[order],
            computes_noise=np.isnan(self.noise),
        )
        self.tolerances = _tolerances(design)

    def observations(self, sensitive: bool) -> Structure:
        """Room for the results."""
        size = self.n_cells * sensitive
        return structure(HEADER, "Observations")(
            h=np.empty(len(self.order)),
            c=self.noise.copy(),
            dh=np.zeros(size),
            dc=np.zeros(size * self.computes_noise),
        )

    def why_failed(self, status: int, observations: Structure) -> str:
        run = self.runs[observations.failed_run]
        return f"the simulation of '{run.edata.id}' failed with {_FAILURES[status]}"

    def simulate(
        self, values: Array, sensitive: bool, accuracy: Accuracy, deadline: float
    ) -> Simulation:
        into, values = self.observations(sensitive), np.ascontiguousarray(values, dtype=float)
        given = ctypes.byref(self.experiments), ctypes.byref(self.tolerances[accuracy])
        pointer = ctypes.c_void_p(values.ctypes.data)
        if status := self.library.simulate(*given, pointer, int(sensitive), ctypes.byref(into)):
            raise SimulationFailed(self.why_failed(status, into))
        result = Simulation(*np.empty((2, len(self.order))))
        result.h[self.order], result.c[self.order] = into.held["h"], into.held["c"]
        if sensitive:
            result.dh = self._spread(into.held["dh"])
            result.dc = self._spread(into.held["dc"]) if self.computes_noise else None
        return result

    def _spread(self, cells: Array) -> Array:
        dense = np.zeros((len(self.order), self._n_columns))
        blocks = np.split(cells, self.experiments.held["first_cell"][1:-1])
        for run, columns, block in zip(self.runs, self.columns, blocks, strict=True):
            dense[run.rows[:, None], columns] = block.reshape(len(run.rows), -1)[:, : len(columns)]
        return dense


def _check_coverage(design: Design) -> None:
    model, edatas = design.model, [condition.edata for condition in design.conditions]
    for is_so, reason in (
        (design.sources is None, "AMICI's sources of the model are gone"),
        (any(edata.t_presim > 0 for edata in edatas), "the problem has a presimulation"),
        (any(model.get_state_is_non_negative()), "the model clips its states at zero"),
        (len(model.get_steadystate_mask()), "the model masks states in its steady states"),
        (
            model.has_custom_initial_state()
            or any(len(e.x0) and not len(e.fixed_parameters_pre_equilibration) for e in edatas),
            "the initial states were set by hand",
        ),
    ):
        if is_so:
            raise Declined(reason)


def _layout(
    column: Indices, reaches: np.ndarray, needed: np.ndarray
) -> tuple[Indices, Indices, int]:
    """A run's columns, the place of each model parameter among them, and how many are lanes."""
    lanes = np.unique(column[reaches & (column >= 0)])
    columns = np.r_[lanes, np.setdiff1d(column[needed & (column >= 0)], lanes)]
    place = np.full(max(column.max(initial=0), 0) + 2, -1)
    place[columns] = np.arange(len(columns))
    return columns, place[column], len(lanes)


def _inputs(model: Any, run: Run, fixed: Sequence[float]) -> Array:
    restarts = np.zeros(model.nx_rdata)
    restarts[list(run.edata.reinitialization_state_idxs_sim)] = 1.0
    if run.edata.reinitialize_fixed_parameter_initial_states:
        restarts[:] = 1.0
    return np.r_[run.constants, fixed if len(fixed) else model.get_fixed_parameters(), restarts]


def _tolerances(design: Design) -> Any:
    own, kind = design.solver, structure(HEADER, "Tolerances")
    size = typical_size(design.model, [condition.edata for condition in design.conditions])
    size, levels = min(size, smallest_resolved(own)), (kind * len(LEVELS))()
    for accuracy, (relative, slopes, steps) in LEVELS.items():
        level = levels[accuracy]
        level.relative, level.slopes = max(relative, own.get_relative_tolerance()), slopes
        loose = 0.0 if accuracy == Accuracy.FULL else relative * size * ABSOLUTE_SHARE
        level.absolute = max(loose, own.get_absolute_tolerance())
        level.max_steps = int(min(steps, own.get_max_steps()))
        level.steady_rate = own.get_relative_tolerance_steady_state() * (
            TIGHTER if design.settles else 1
        )
        level.drift = SETTLED if design.settles else math.inf
    return levels
