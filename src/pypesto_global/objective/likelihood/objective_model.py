"""The general route: any pyPESTO objective, called as it is."""

from __future__ import annotations

import contextlib
import copy
import functools
import inspect
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from pypesto.C import FVAL, GRAD, MODE_FUN, MODE_RES, RDATAS, RES, SRES

from ...arrays import Array
from ...blas import with_usual_threads
from ...errors import InputError
from ...simulation.amici.tolerances import why_failed
from ...simulation.interface import Accuracy
from ..host.calculator import has_doubtful_gradient
from ..host.copies import LooseObjective, without_memory
from ..host.objective import amici_parts, is_roadrunner
from .evaluation import Evaluation, Model, Quantity
from .prepared import PreparedProblem


class ObjectiveModel(Model):
    route = "plain"
    is_exact = True
    roughest = Accuracy.FULL

    def __init__(self, prepared: PreparedProblem) -> None:
        self._objective, self._is_shared = without_memory(prepared.objective), False
        self.free = np.array(prepared.x_free_indices, dtype=np.intp)
        self.full = prepared.fixed_values()
        self.n_free, self.searched = prepared.dim, np.arange(prepared.dim)
        self._has_value = _offers(self.objective, (0,), MODE_FUN)
        # A simulated model's residuals leave out the noise parameters' share of the likelihood.
        self._is_amici = is_amici = bool(prepared.amici_parts)
        is_simulated = is_amici or any(map(is_roadrunner, prepared.likelihoods))
        # A prior's residuals follow another convention than those of the objective that it joins.
        is_mixed = len(prepared.likelihoods + prepared.prior_objectives) > 1
        self.has_residuals = not (is_simulated or (is_mixed and self._has_value)) and _offers(
            self.objective, (0,), MODE_RES
        )
        self.has_jacobian = self.has_residuals and _offers(self.objective, (0, 1), MODE_RES)
        self.has_gradient = self.has_jacobian and not self._has_value
        self.has_gradient |= _offers(self.objective, (0, 1), MODE_FUN)
        self.has_gradient &= not any(map(has_doubtful_gradient, prepared.amici_parts))
        if not (self._has_value or self.has_residuals):
            raise InputError("The objective gives neither a value nor residuals.")
        self.calls_for_residuals = 2 if self._has_value else 1
        self.derivative_work = 2.0 + (prepared.dim / 2 if is_amici else 0)
        takes = inspect.signature(self.objective.call_unprocessed).parameters
        self._keywords = {"return_dict": False} if "return_dict" in takes else {}

    @property
    def objective(self) -> Any:
        if self._is_shared:
            self._objective, self._is_shared = copy.deepcopy(self._objective), False
        return self._objective

    def for_thread(self) -> ObjectiveModel:
        """It copies the objective when it first calls it, so that no two threads share one."""
        own = copy.copy(self)
        own.full, own._is_shared = self.full.copy(), True
        return own

    @property
    def plain(self) -> ObjectiveModel:
        """As on every model: the one that calls the user's objective with the fixed values."""
        return self

    def full_vector(self, point: Array) -> Array:
        if len(point) == len(self.full):
            return point.copy()
        full = self.full.copy()
        full[self.free] = point
        return full

    @contextlib.contextmanager
    def amici_on_threads(self, count: int) -> Iterator[None]:
        """Or on as many as the user has given it, if those are more."""
        before = [(part, part.n_threads) for part in amici_parts(self.objective)]
        try:
            for part, own in before:
                part.n_threads = max(own, count)
            yield
        finally:
            for part, own in before:
                part.n_threads = own

    def verify(self, point: Array) -> Evaluation:
        return self._read(self.objective, point, Quantity.VALUE)

    def value_at(self, point: Array, accuracy: Accuracy) -> float:
        return self.evaluate(point, Quantity.VALUE, accuracy).value

    def evaluate(self, x: Array, quantity: Quantity, accuracy: Accuracy) -> Evaluation:
        return self._read(self.objective, x, quantity)

    def _call(self, objective: Any, x: Array, orders: tuple[int, ...], mode: str) -> Any:
        call = functools.partial(objective.call_unprocessed, **self._keywords)
        arguments = self.full_vector(x), orders, mode
        return call(*arguments) if self._is_amici else with_usual_threads(call, *arguments)

    def _read(self, objective: Any, x: Array, quantity: Quantity) -> Evaluation:
        evaluation = Evaluation(math.inf, x, objective is self.objective)
        orders = (0, 1) if quantity >= Quantity.GRADIENT else (0,)
        if self._has_value:
            asked = orders if quantity == Quantity.GRADIENT else (0,)
            output = self._call(objective, x, asked, MODE_FUN)
            value = _number(output[FVAL])
            if not math.isfinite(value):
                evaluation.failure = why_failed(output.get(RDATAS)) or f"the objective gave {value}"
                return evaluation
            evaluation.value = value
            if quantity == Quantity.GRADIENT:
                evaluation.gradient = np.asarray(output[GRAD], dtype=float).ravel()[self.free]
        if quantity & 1 or not self._has_value:
            output = self._call(objective, x, orders, MODE_RES)
            self._add_residuals(evaluation, output)
        if evaluation.gradient is not None and not np.isfinite(evaluation.gradient).all():
            evaluation.gradient = evaluation.jacobian = evaluation.hessian = None
        return evaluation

    def _add_residuals(self, evaluation: Evaluation, output: dict[str, Any]) -> None:
        residuals = np.array(output[RES], dtype=float).ravel()
        with np.errstate(all="ignore"):
            squares = 0.5 * float(residuals @ residuals)
            if not math.isfinite(squares):
                evaluation.failure = "the residuals were not finite"
                return
            evaluation.deviations = residuals
            if self._has_value:
                evaluation.squares = squares
            else:
                evaluation.value = squares  # pyPESTO's convention
                evaluation.variance = max(2 * squares / max(len(residuals), 1), 1e-30)
            if output.get(SRES) is not None:
                jacobian = np.asarray(output[SRES], dtype=float).reshape(len(residuals), -1)
                evaluation.jacobian = jacobian = jacobian[:, self.free]
                evaluation.gradient, evaluation.hessian = (
                    residuals @ jacobian,
                    jacobian.T @ jacobian,
                )


class LooseModel(ObjectiveModel):
    """An AMICI objective that the fast path cannot take apart, run at loose tolerances."""

    route = "loose"
    is_exact = False
    roughest = Accuracy.FINE

    def __init__(self, prepared: PreparedProblem, threads: int) -> None:
        super().__init__(prepared)
        self._loose = LooseObjective(self.objective, threads)

    def evaluate(self, x: Array, quantity: Quantity, accuracy: Accuracy) -> Evaluation:
        deadline = self.deadline if quantity >= Quantity.GRADIENT else math.inf
        return self._read(self._loose.at(accuracy, deadline), x, quantity)


def _offers(objective: Any, orders: tuple[int, ...], mode: str) -> bool:
    return bool(objective.check_mode(mode) and objective.check_sensi_orders(orders, mode))


def _number(value: Any) -> float:
    if isinstance(value, float):
        return float(value)
    if value is None or np.size(value) != 1:
        raise TypeError(f"The objective must return one number, but returned {value!r:.80}.")
    return float(np.ravel(value)[0])
