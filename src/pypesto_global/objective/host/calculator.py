"""pyPESTO's calculator, with true steady states and censored measurements."""

from __future__ import annotations

import math
from typing import Any

import amici.sim.sundials as sundials
import numpy as np
from pypesto.C import FVAL, GRAD, HESS, MODE_FUN, RDATAS
from pypesto.objective.amici.amici_calculator import AmiciCalculator
from pypesto.objective.amici.amici_util import (
    add_sim_grad_to_opt_grad,
    add_sim_hess_to_opt_hess,
    get_error_output,
)

from ...simulation.amici.steady_state import NoSteadyState, equilibrates, settled
from .censoring import CensoredRows


class PetabCalculator(AmiciCalculator):
    def __init__(self, censored: dict[str, CensoredRows]) -> None:
        super().__init__()
        self.censored = censored

    def censored_in(self, edata: Any) -> CensoredRows | None:
        """None too where the time points have been replaced, as for a prediction."""
        rows = self.censored.get(edata.id)
        return rows if rows and rows.times == tuple(edata.get_timepoints()) else None

    def __call__(self, *, amici_solver: Any, **task: Any) -> dict[str, Any]:
        last: dict[str, Any] = {}

        def simulate(solver: Any) -> tuple[dict[str, Any], list[Any]]:
            last.update(AmiciCalculator.__call__(self, amici_solver=solver, **task))
            return last, last[RDATAS]

        if self.censored:
            amici_solver = amici_solver.clone()
            amici_solver.set_return_data_reporting_mode(sundials.RDataReporting.full)
            amici_solver.set_sensitivity_method(sundials.SensitivityMethod.forward)
        try:
            if any(map(equilibrates, task["edatas"])):
                settled(simulate, amici_solver)
            else:
                simulate(amici_solver)
        except NoSteadyState:
            return _failure(last, task)
        if self.censored and task["mode"] == MODE_FUN and math.isfinite(last[FVAL]):
            self._add_censored(last, task)
            if not (math.isfinite(last[FVAL]) and np.isfinite(last.get(GRAD, 0.0)).all()):
                return _failure(last, task)
        return last

    def _add_censored(self, output: dict[str, Any], task: dict[str, Any]) -> None:
        orders, names = task["sensi_orders"], list(task["amici_model"].get_free_parameter_ids())
        for edata, rdata, mapping in zip(
            task["edatas"], output[RDATAS], task["parameter_mapping"], strict=True
        ):
            if rows := self.censored_in(edata):
                value, gradient, hessian = rows.score(
                    rdata, max(orders, default=0) > 0 and len(edata.plist) > 0
                )
                output[FVAL] += value
                where = task["x_ids"], names, mapping.map_sim_var
                if 1 in orders and gradient is not None:
                    add_sim_grad_to_opt_grad(*where, gradient, output[GRAD])
                if 2 in orders and hessian is not None:
                    add_sim_hess_to_opt_hess(*where, hessian, output[HESS])


def _failure(output: dict[str, Any], task: dict[str, Any]) -> dict[str, Any]:
    model, edatas, dim = task["amici_model"], task["edatas"], len(task["x_ids"])
    return get_error_output(model, edatas, output[RDATAS], task["sensi_orders"], task["mode"], dim)


def censored_rows(objective: Any, edata: Any) -> CensoredRows | None:
    calculator = objective.calculator
    return calculator.censored_in(edata) if isinstance(calculator, PetabCalculator) else None
