"""The general route: any pyPESTO objective, called as it is."""

from __future__ import annotations

import copy
import inspect
import math
from typing import Any

import numpy as np
import pypesto
from pypesto.C import FVAL, GRAD, MODE_FUN, MODE_RES, RDATAS, RES, SRES

from ..errors import InputError
from ..problems.objective import amici_part
from .reading import Accuracy, Array, Reading, Want
from .tolerances import loosened, time_limit, typical_size, why_failed


class ObjectiveModel:
    is_exact = True
    deadline = math.inf
    roughest = Accuracy.FULL

    def __init__(self, problem: pypesto.Problem) -> None:
        self.objective = _without_memory(problem.objective)
        self._free = np.array(problem.x_free_indices, dtype=np.intp)
        self.full = np.zeros(problem.dim_full)
        self.full[problem.x_fixed_indices] = problem.x_fixed_vals
        self.searched = np.arange(problem.dim)
        self._has_value = _offers(self.objective, (0,), MODE_FUN)
        # AMICI's residuals leave out the noise parameters' share of the likelihood.
        is_amici = amici_part(self.objective) is not None
        self.has_residuals = not is_amici and _offers(self.objective, (0,), MODE_RES)
        self.has_jacobian = self.has_residuals and _offers(self.objective, (0, 1), MODE_RES)
        self.has_gradient = self.has_jacobian and not self._has_value
        self.has_gradient |= _offers(self.objective, (0, 1), MODE_FUN)
        if not (self._has_value or self.has_residuals):
            raise InputError("The objective gives neither a value nor residuals.")
        self.calls_for_residuals = 2 if self._has_value else 1
        self.derivative_work = 2.0 + (problem.dim / 2 if is_amici else 0)
        takes = inspect.signature(self.objective.call_unprocessed).parameters
        self._keywords = {"return_dict": False} if "return_dict" in takes else {}

    def full_vector(self, point: Array) -> Array:
        if len(point) == len(self.full):
            return point.copy()
        full = self.full.copy()
        full[self._free] = point
        return full

    def verify(self, point: Array) -> Reading:
        return self._read(self.objective, point, Want.VALUE)

    def evaluate(self, x: Array, want: Want, accuracy: Accuracy) -> Reading:
        return self._read(self.objective, x, want)

    def _read(self, objective: Any, x: Array, want: Want) -> Reading:
        reading = Reading(math.inf, x, objective is self.objective)
        orders = (0, 1) if want >= Want.GRADIENT else (0,)
        if self._has_value:
            asked = orders if want == Want.GRADIENT else (0,)
            output = objective.call_unprocessed(
                self.full_vector(x), asked, MODE_FUN, **self._keywords
            )
            value = _number(output[FVAL])
            if not math.isfinite(value):
                reading.failure = why_failed(output.get(RDATAS)) or f"the objective gave {value}"
                return reading
            reading.value = value
            if want == Want.GRADIENT:
                reading.gradient = np.asarray(output[GRAD], dtype=float).ravel()[self._free]
        if want & 1 or not self._has_value:
            output = objective.call_unprocessed(
                self.full_vector(x), orders, MODE_RES, **self._keywords
            )
            self._add_residuals(reading, output)
        if reading.gradient is not None and not np.isfinite(reading.gradient).all():
            reading.gradient = reading.jacobian = reading.hessian = None
        return reading

    def _add_residuals(self, reading: Reading, output: dict[str, Any]) -> None:
        residuals = np.array(output[RES], dtype=float).ravel()
        with np.errstate(all="ignore"):
            squares = 0.5 * float(residuals @ residuals)
            if not math.isfinite(squares):
                reading.failure = "the residuals were not finite"
                return
            reading.deviations = residuals
            if self._has_value:
                reading.squares = squares
            else:
                reading.value = squares  # pyPESTO's convention
                reading.variance = max(2 * squares / max(len(residuals), 1), 1e-30)
            if output.get(SRES) is not None:
                jacobian = np.asarray(output[SRES], dtype=float).reshape(len(residuals), -1)
                reading.jacobian = jacobian = jacobian[:, self._free]
                reading.gradient, reading.hessian = residuals @ jacobian, jacobian.T @ jacobian


class LooseModel(ObjectiveModel):
    """An AMICI objective that the fast path cannot take apart, run at loose tolerances."""

    is_exact = False
    roughest = Accuracy.FINE

    def __init__(self, problem: pypesto.Problem, threads: int) -> None:
        super().__init__(problem)
        self._copy = copy.deepcopy(self.objective)
        part = amici_part(self._copy)
        assert part is not None
        part.n_threads, self._solver = threads, part.amici_solver
        self._own = self._solver.clone()
        self._size = typical_size(part.amici_model, part.edatas)

    def evaluate(self, x: Array, want: Want, accuracy: Accuracy) -> Reading:
        loosened(self._solver, self._own, accuracy, self._size)
        deadline = self.deadline if want >= Want.GRADIENT else math.inf
        self._solver.set_max_time(time_limit(self._own, deadline))
        return self._read(self._copy, x, want)


def _offers(objective: Any, orders: tuple[int, ...], mode: str) -> bool:
    return bool(objective.check_mode(mode) and objective.check_sensi_orders(orders, mode))


def _number(value: Any) -> float:
    if isinstance(value, float):
        return float(value)
    if value is None or np.size(value) != 1:
        raise TypeError(f"The objective must return one number, but returned {value!r:.80}.")
    return float(np.ravel(value)[0])


def _without_memory(objective: Any) -> Any:
    """Guessed steady states make a value depend on earlier calls."""
    if not getattr(amici_part(objective), "guess_steadystate", False):
        return objective
    objective = copy.deepcopy(objective)
    part = amici_part(objective)
    assert part is not None
    part.guess_steadystate = False
    for edata in part.edatas:
        if len(edata.fixed_parameters_pre_equilibration):
            edata.x0 = []
    return objective
