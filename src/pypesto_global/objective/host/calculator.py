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

from ...differences import slope_agrees
from ...errors import RunError
from ...simulation.amici.steady_state import NoSteadyState, equilibrates, settled
from .censoring import CensoredRows


class WrongGradient(RunError):
    pass


class PetabCalculator(AmiciCalculator):
    def __init__(self, censored: dict[str, CensoredRows], doubt: str = "") -> None:
        """`doubt` names what the installed AMICI may differentiate wrongly in this model."""
        super().__init__()
        self.censored, self.doubt = censored, doubt

    def censored_in(self, edata: Any) -> CensoredRows | None:
        """None too where the time points have been replaced, as for a prediction."""
        rows = self.censored.get(edata.id)
        return rows if rows and rows.times == tuple(edata.get_timepoints()) else None

    def __call__(self, **task: Any) -> dict[str, Any]:
        if self.doubt and max(task["sensi_orders"], default=0):
            self._check_gradient(task | {"mode": MODE_FUN})
        return self._calculate(**task)

    def _check_gradient(self, task: dict[str, Any]) -> None:
        """Along one direction, in which each parameter with a slope or a mapping moves."""
        found, names = self._calculate(**task | {"sensi_orders": (0, 1)}), list(task["x_ids"])
        given = task["x_dct"]  # pyPESTO leaves out the parameters that the model does not read.
        x = np.array([given.get(name, 0.0) for name in names], dtype=float)
        is_mapped = np.isin(names, list(task["parameter_mapping"].free_symbols))
        direction = is_mapped * np.maximum(np.abs(x), 0.1) * np.cos(1.0 + 2.4 * np.arange(len(x)))
        shares = np.where(is_mapped, found[GRAD], 0.0) * direction

        def value(step: float) -> float:
            moved = {n: v for n, v in zip(names, x + step * direction, strict=True) if n in given}
            return float(self._calculate(**task | {"sensi_orders": (0,), "x_dct": moved})[FVAL])

        error = 0.01 * np.abs(shares).sum() + 1e-3 + 1e-6 * abs(found[FVAL])
        if np.isfinite(error) and slope_agrees(value, found[FVAL], shares.sum(), error) is False:
            raise WrongGradient(
                f"This version of AMICI gives a wrong gradient through {self.doubt}. AMICI 1.2 "
                "mends that, and needs Python 3.12 or later. Our own optimizers do without it."
            )

    def _calculate(self, *, amici_solver: Any, **task: Any) -> dict[str, Any]:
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


def has_doubtful_gradient(objective: Any) -> bool:
    return isinstance(objective.calculator, PetabCalculator) and bool(objective.calculator.doubt)
