"""Runs AMICI for all data points, and asks it for no more than they need."""

from __future__ import annotations

import math
import time
from typing import Any

import amici.sim.sundials as sundials
import numpy as np

from ...arrays import Array, Indices
from ..design import AmiciObjects, Condition, Design
from ..interface import Accuracy, Demand, Simulation, SimulationFailed
from ..runs import SimulationRun, plan_runs
from .private import run_bare, view
from .steady_state import NoSteadyState, equilibrates, settled
from .tolerances import FOR_SLOPES, loosened, time_limit, typical_size_in, why_failed

# A point that needs more is usually about to fail, and failing is dear.
STEP_LIMITS = {Accuracy.ROUGH: 1500, Accuracy.FINE: 10_000, Accuracy.FULL: math.inf}
_RUNAWAY_SECONDS = 10.0
_RECENT = 4


class _Run:
    def __init__(self, run: SimulationRun, own: AmiciObjects, order: Indices) -> None:
        """`order` has the design's position of each of AMICI's parameters, or -1."""
        self.condition, self.rows, self.dynamics = run.condition, run.rows, run.dynamics
        self.edata = own.edatas[run.condition.id]
        self.source, self.needed = np.r_[run.source, -1][order], np.r_[run.needed, False][order]
        defaults = own.model.get_free_parameters()
        self.constants = np.where(order < 0, defaults, np.r_[run.constants, 0.0][order])
        self.leader: _Run | None = None  # the run whose steady state this one starts from
        self.leads = False

    def prepare(self, design: Design, plist: Indices, columns: Indices) -> None:
        times, self.at = np.unique(design.times[self.rows], return_inverse=True)
        self.channel = design.channels[self.rows]
        n_outputs = len(design.observable_ids)
        self.cells = self.at * n_outputs + self.channel
        self.shape = len(times), len(plist), n_outputs
        self.edata = edata = sundials.ExpData(self.edata)
        edata.set_timepoints(times)
        edata.clear_observations()
        edata.pscale = sundials.parameter_scaling_from_int_vector([0] * len(self.source))
        if self.leader:
            edata.fixed_parameters_pre_equilibration = []
        # AMICI copies a vector per listed parameter at every time point, sensitivities or not.
        self.edatas = edata, sundials.ExpData(edata)
        self.edatas[False].plist, self.edatas[True].plist = [], plist.tolist()
        self.settles = design.settings.settles and equilibrates(edata)
        self.chain = (self.source[plist, None] == columns).astype(float)
        self.mapped = np.flatnonzero(self.source >= 0)
        self.origin = self.source[self.mapped]


class AmiciSimulator:
    def __init__(self, design: Design, demand: Demand, threads: int) -> None:
        columns, own = demand.columns, design.amici()
        self._model, self._threads, self._n_columns = own.model.clone(), threads, len(columns)
        self._model.set_parameter_list([])
        self._own = own.solver.clone()
        self._plain_seconds = math.inf  # of the last simulation without sensitivities
        self._size = typical_size_in(own.model, own.edatas.values())
        self._solvers: dict[tuple[Accuracy, bool, bool], Any] = {}
        self._recent: dict[tuple[bytes, Accuracy], Simulation] = {}
        self._neutral = np.array(list(demand.neutral), dtype=np.intp), list(demand.neutral.values())
        self._noise = demand.constant_noise
        self._computed_noise = np.isnan(self._noise)
        self._reads_noise = bool(self._computed_noise.any())
        self.runs = _plan(design, demand, own)
        for run in self.runs:
            head = run.leader or run
            family = [other for other in self.runs if (other.leader or other) is head]
            wanted = np.any([r.needed & np.isin(r.source, columns) for r in family], axis=0)
            run.prepare(design, np.flatnonzero(wanted), columns)
        self.mean_sensitivities = float(np.mean([run.shape[1] for run in self.runs]))
        waves: dict[tuple[bool, ...], list[_Run]] = {}
        for run in self.runs:
            waves.setdefault(
                (bool(run.leader), run.leads, run.shape[1] > 0, run.settles), []
            ).append(run)
        self._waves = [waves[key] for key in sorted(waves)]

    def _solver(self, accuracy: Accuracy, sensitive: bool, with_states: bool) -> Any:
        key = accuracy, sensitive, with_states
        if key not in self._solvers:
            solver = loosened(self._own.clone(), self._own, accuracy, self._size, sensitive)
            solver.set_sensitivity_method(sundials.SensitivityMethod.forward)
            solver.set_sensitivity_method_pre_equilibration(sundials.SensitivityMethod.forward)
            solver.set_sensitivity_order(int(sensitive))
            # The staggered method is faster, but crashes the solver for algebraic rules.
            methods, is_dae = sundials.InternalSensitivityMethod, "IDA" in solver.get_class_name()
            solver.set_internal_sensitivity_method(
                methods.simultaneous if is_dae else methods.staggered
            )
            limit = STEP_LIMITS[accuracy] + 2 * max(run.shape[0] for run in self.runs)
            limit = min(limit, solver.get_max_steps())
            solver.set_max_steps(int(min(limit * (4 if sensitive and accuracy else 1), 2**31 - 1)))
            solver.set_stability_limit_flag(
                accuracy > Accuracy.ROUGH and solver.get_stability_limit_flag()
            )
            modes = sundials.RDataReporting
            solver.set_return_data_reporting_mode(modes.full if with_states else modes.residuals)
            self._solvers[key] = solver
        return self._solvers[key]

    def _time_limit(self, deadline: float) -> float:
        """AMICI's step limit lets sensitivities grind for hours."""
        usual = self._plain_seconds * (2 + self.mean_sensitivities / 2)
        return time_limit(self._own, deadline, max(_RUNAWAY_SECONDS, 5 * usual))

    def simulate(
        self, values: Array, sensitive: bool, accuracy: Accuracy, deadline: float
    ) -> Simulation:
        """`values` are the linear values of all problem parameters."""
        values = values.copy()
        values[self._neutral[0]] = self._neutral[1]
        if sensitive and accuracy not in FOR_SLOPES:
            return self._simulate(values, True, accuracy, deadline)
        # A descent asks for sensitivities where it has just tried a step.
        key = values.tobytes(), accuracy
        plain = self._recent.get(key) or self._simulate(values, False, accuracy, deadline)
        if sensitive:
            slopes = self._simulate(values, True, accuracy, deadline)
            return Simulation(plain.h, plain.c, slopes.dh, slopes.dc)
        self._recent[key] = plain
        if len(self._recent) > _RECENT:
            del self._recent[next(iter(self._recent))]
        return plain

    def _simulate(
        self, values: Array, sensitive: bool, accuracy: Accuracy, deadline: float
    ) -> Simulation:
        began = time.process_time()
        n_rows = len(self._noise)
        result = Simulation(
            np.empty(n_rows), np.empty(n_rows) if self._reads_noise else self._noise
        )
        if sensitive:
            result.dh = np.zeros((n_rows, self._n_columns))
            result.dc = np.zeros((n_rows, self._n_columns)) if self._reads_noise else None
        steady: dict[_Run, tuple[Any, Any]] = {}
        for wave in self._waves:
            with_sensitivities = sensitive and wave[0].shape[1] > 0
            edatas = [run.edatas[with_sensitivities] for run in wave]
            for run, edata in zip(wave, edatas, strict=True):
                run.constants[run.mapped] = values[run.origin]
                edata.free_parameters = run.constants.tolist()
                if run.leader:
                    edata.x0, edata.sx0 = steady[run.leader]
            solver = self._solver(accuracy, with_sensitivities, wave[0].leads)
            if with_sensitivities:
                solver.set_max_time(self._time_limit(deadline))
            rdatas = self._integrate(solver, edatas, wave[0].settles)
            for run, rdata in zip(wave, rdatas, strict=True):
                if rdata.status < 0:
                    raise SimulationFailed(why_failed([rdata]))
                if run.leads:
                    sx = view(rdata.sx_ss).tolist() if with_sensitivities else []
                    steady[run] = view(rdata.x_ss).tolist(), sx
                self._collect(run, rdata, result, with_sensitivities)
        if not sensitive:
            self._plain_seconds = time.process_time() - began
        if self._reads_noise:
            result.c = np.where(self._computed_noise, result.c, self._noise)
            if result.dc is not None:
                result.dc[~self._computed_noise] = 0.0
        return result

    def _integrate(self, solver: Any, edatas: list[Any], settles: bool) -> Any:
        def simulate(own: Any) -> tuple[list[Any], list[Any]]:
            rdatas = list(run_bare(own, edatas, self._model, self._threads))
            return rdatas, rdatas

        try:
            return (
                settled(simulate, solver)
                if settles
                else run_bare(solver, edatas, self._model, self._threads)
            )
        except NoSteadyState as error:
            raise SimulationFailed(str(error)) from None

    def _collect(self, run: _Run, rdata: Any, result: Simulation, sensitive: bool) -> None:
        result.h[run.rows] = view(rdata.y)[run.cells]
        if self._reads_noise:
            result.c[run.rows] = view(rdata.sigmay)[run.cells]
        for target, name in ((result.dh, "sy"), (result.dc, "ssigmay")):
            if sensitive and target is not None:
                block = view(getattr(rdata, name)).reshape(run.shape)
                target[run.rows] = block[run.at, :, run.channel] @ run.chain


def _plan(design: Design, demand: Demand, own: AmiciObjects) -> list[_Run]:
    position = {name: index for index, name in enumerate(design.model.parameters)}
    order = np.array([position.get(n, -1) for n in own.model.get_free_parameter_ids()], np.intp)
    runs = [_Run(run, own, order) for run in plan_runs(design, demand)]
    leaders: dict[object, _Run] = {}
    for run in runs:
        if _continues_from_steady_state(design, run.condition):
            leader = leaders.setdefault(run.dynamics, run)
            if leader is not run:
                run.leader, leader.leads = leader, True
    return runs


def _continues_from_steady_state(design: Design, condition: Condition) -> bool:
    """Whether the simulation starts from the state that pre-equilibration left, unchanged."""
    is_changed = design.model.has_events or condition.restarts.any() or condition.other_setup
    return condition.fixed_before is not None and not is_changed
