"""Says why an AMICI objective has no value at a point: where, when, and what to do."""

from __future__ import annotations

import copy
import math
from typing import Any

import amici.sim.sundials as sundials
import numpy as np
from pypesto.C import FVAL, MODE_FUN, RDATAS

from ...arrays import Array
from ...simulation.amici.quiet import lean_host
from ...simulation.amici.tolerances import why_failed
from .calculator import censored_rows
from .experiments import filled_edatas
from .objective import amici_parts

_LONG_TIMES = np.logspace(0, 10, 21)
_REMEDIES = {
    "AMICI_TOO_MUCH_WORK": "Raise max_steps (--max-steps), or loosen rtol and atol.",
    "AMICI_TOO_MUCH_ACC": "Loosen rtol and atol (--rtol, --atol).",
}
_CHECK_RATES = "Look for a rate that divides by zero or grows without limit, or loosen atol."


def diagnose(objective: Any, full: Array) -> str:
    """`full` has all parameters. Empty if nothing is found."""
    for part in map(copy.deepcopy, amici_parts(objective)):
        part.amici_reporting = sundials.RDataReporting.full
        with lean_host():
            output = part.call_unprocessed(full, (0,), MODE_FUN, True)
            if math.isfinite(output[FVAL]):
                continue
            edatas = filled_edatas(part, full)
            for find in (_failed_integration, _undefined_point, _missing_steady_state):
                for edata, rdata in zip(edatas, output[RDATAS], strict=False):
                    if fault := find(part, edata, rdata):
                        return fault
            if fault := why_failed(output[RDATAS]):
                return f"{fault}. {_CHECK_RATES}"
    return ""


def _failed_integration(part: Any, edata: Any, rdata: Any) -> str:
    failed_rest = any(int(status) < 0 for status in (*rdata.preeq_status, *rdata.posteq_status))
    if rdata.status >= 0 or failed_rest or rdata.status == sundials.AMICI_NOT_RUN:
        return ""
    status = sundials.simulation_status_to_str(int(rdata.status))
    if status == "AMICI_ERROR":  # as for a sigma that is not positive
        return ""
    states, times = np.atleast_2d(rdata.x), np.array(edata.get_timepoints())
    reached = np.flatnonzero(np.isfinite(states).all(1))
    where = f"before time {times[min(len(reached), len(times) - 1)]:g}"
    if len(reached) and states.size:
        largest = np.abs(states[reached[-1]]).argmax()
        where += f" (the largest state was then '{part.amici_model.get_state_ids()[largest]}')"
    remedy = _REMEDIES.get(status, _CHECK_RATES)
    return f"the simulation of '{edata.id}' failed with {status} {where}. {remedy}"


def _undefined_point(part: Any, edata: Any, rdata: Any) -> str:
    model, bare = part.amici_model, sundials.ExpData(edata)
    shape = edata.nt(), model.ny
    measured = ~np.isnan(np.reshape(edata.get_measurements(), shape))
    is_exact = measured.copy()
    if rows := censored_rows(part, edata):
        measured[rows.at, rows.channel] = True
    bare.set_measurements(np.full(measured.size, np.nan))
    found = _simulated(part, bare)
    if found.status < 0:
        return ""
    is_logged = np.array([int(model.get_observable_scaling(n)) > 0 for n in range(model.ny)])
    for faulty, fault in (
        (~np.isfinite(found.y), "is {y:g}. Mend its formula, or remove that measurement"),
        (
            (found.y <= 0) & is_logged & is_exact,
            "is {y:g}, which has no logarithm. Remove that measurement, add an offset to the "
            "observable, or use the lin transformation",
        ),
        (~(found.sigmay > 0), "has a sigma of {sigma:g}. Add a positive term to its noise formula"),
    ):
        for at, channel in np.argwhere(faulty & measured):
            name = model.get_observable_ids()[channel].partition(" (copy")[0]
            text = fault.format(y=found.y[at, channel], sigma=found.sigmay[at, channel])
            time = edata.get_timepoints()[at]
            return f"in '{edata.id}' at time {time:g}, the observable '{name}' {text}."
    return ""


def _missing_steady_state(part: Any, edata: Any, rdata: Any) -> str:
    course = sundials.ExpData(edata)
    course.set_timepoints(_LONG_TIMES + max(np.nan_to_num(edata.t_start), 0.0))
    course.clear_observations()
    phases = []
    if len(edata.fixed_parameters_pre_equilibration):
        before = sundials.ExpData(course)
        before.fixed_parameters = edata.fixed_parameters_pre_equilibration
        before.fixed_parameters_pre_equilibration = before.reinitialization_state_idxs_sim = []
        phases.append((f"the pre-equilibration of '{edata.id}'", before))
    if math.inf in edata.get_timepoints():
        phases.append((f"'{edata.id}', which is measured at time inf,", course))
    for phase, data in phases:
        states = np.atleast_2d(_simulated(part, data).x)
        states = states[np.isfinite(states).all(1)]
        if len(states) > 1:
            changes = np.abs(states[-1] - states[-2]) / (
                np.abs(states[-2:]).max(0) + 1e-9 * np.abs(states).max() + 1e-300
            )
            if changes.max() > 0.01 or len(states) < len(_LONG_TIMES) * (rdata.status < 0):
                name = part.amici_model.get_state_ids()[changes.argmax()]
                return (
                    f"{phase} reaches no steady state: '{name}' still changes at time "
                    f"{data.get_timepoints()[len(states) - 1]:.3g}. Give it a reaction that "
                    "removes it, switch off its source there, or simulate a finite time instead."
                )
    return ""


def _simulated(part: Any, edata: Any) -> Any:
    solver = part.amici_solver.clone()
    solver.set_sensitivity_order(sundials.SensitivityOrder.none)
    solver.set_return_data_reporting_mode(sundials.RDataReporting.full)
    return sundials.run_simulation(part.amici_model, solver, edata)
