"""A problem whose likelihood runs on the generated simulator, for any tool of pyPESTO."""

from __future__ import annotations

import contextlib
import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pypesto
from pypesto.C import FVAL, GRAD, HESS, MODE_FUN, MODE_RES, RES, SRES
from pypesto.objective import AggregatedObjective, ObjectiveBase

from ..arrays import Array
from ..errors import InputError, RunError
from ..objective.host.scales import nominal_or_middle
from ..objective.likelihood.evaluation import Quantity
from ..objective.likelihood.prepared import PreparedProblem, take_apart
from ..objective.likelihood.routes import Route, Trust, on_generated_code
from ..problem.equations.graph import Declined
from ..simulation.amici.integrator_settings import checked_settings
from ..simulation.amici.quiet import lean_host
from ..simulation.interface import Accuracy
from .simulated_fit import trust_at

_TRIAL_POINTS = 30


def accelerate(problem: pypesto.Problem, *, rtol: float = 1e-6) -> pypesto.Problem:
    """The same problem, with an objective that is many times faster.

    `rtol` is the integrator's relative tolerance. Raises `InputError`, with the reason, if the
    model cannot run on generated code, and `RunError` if that code fails its check.
    """
    if not isinstance(problem, pypesto.Problem):
        raise InputError("accelerate takes a pypesto.Problem, such as load_petab returns.")
    prepared, rtol = take_apart(problem), checked_settings(rtol=rtol)["rtol"]
    try:
        if not prepared.amici_parts:
            raise Declined("its objective is not one of AMICI's")
        on_generated_code(prepared, Route(closed_forms=False), Trust.ALL)
    except Declined as reason:
        raise InputError(f"The problem cannot be accelerated: {reason}.") from None
    x = _point_with_a_value(prepared)
    if trust_at(prepared, x) != Trust.ALL:
        raise RunError("The problem cannot be accelerated: the generated code fails its check.")
    full = np.array(prepared.get_full_vector(x), dtype=float)
    parts = [AcceleratedObjective(prepared, own, rtol, full) for own in prepared.likelihoods]
    parts += copy.deepcopy(prepared.prior_objectives)
    return pypesto.Problem(
        parts[0] if len(parts) == 1 else AggregatedObjective(parts, x_names=list(problem.x_names)),
        problem.lb_full.copy(),
        problem.ub_full.copy(),
        x_fixed_indices=list(problem.x_fixed_indices),
        x_fixed_vals=list(problem.x_fixed_vals),
        x_guesses=problem.x_guesses_full.copy(),
        x_names=list(problem.x_names),
        x_scales=list(problem.x_scales),
        x_priors_defs=copy.deepcopy(problem.x_priors),
        lb_init=problem.lb_init_full.copy(),
        ub_init=problem.ub_init_full.copy(),
        startpoint_method=problem.startpoint_method,
        copy_objective=False,
    )


def _point_with_a_value(prepared: PreparedProblem) -> Array:
    lower, upper = prepared.bounds
    points = [*prepared.x_guesses, (lower + upper) / 2]
    if prepared.study:
        points.insert(
            0, np.clip(nominal_or_middle(prepared.study)[prepared.x_free_indices], lower, upper)
        )
    if np.isfinite(upper - lower).all():
        points += list(
            np.random.default_rng(0).uniform(lower, upper, (_TRIAL_POINTS, prepared.dim))
        )
    with lean_host():
        for x in points:
            full = np.array(prepared.get_full_vector(x), dtype=float)
            if math.isfinite(
                prepared.objective.call_unprocessed(full, (0,), MODE_FUN, return_dict=False)[FVAL]
            ):
                return np.array(x, dtype=float)
    raise RunError("No point was found at which the objective is finite. Give one as x_guesses.")


class AcceleratedObjective(ObjectiveBase):  # type: ignore[misc]
    """One likelihood. A point at which the generated code fails goes to the original."""

    def __init__(
        self, prepared: PreparedProblem, likelihood: Any, rtol: float, full: Array
    ) -> None:
        super().__init__(list(prepared.x_names))
        self._original, self._rtol = copy.deepcopy(likelihood), rtol
        self._problem = {
            "lb": prepared.lb_full,
            "ub": prepared.ub_full,
            "x_names": list(prepared.x_names),
            "x_scales": list(prepared.x_scales),
        }
        self._is_fixed = np.isin(np.arange(prepared.dim_full), prepared.x_fixed_indices)
        self._model: Any = None
        self._has_residuals = False
        self._cells: Any = None
        with contextlib.suppress(RuntimeError, ValueError), lean_host():
            theirs = self._call_original(full, (0,), MODE_RES)[RES]
            self._has_residuals = theirs is not None and len(theirs) > 0
        if self._has_residuals:
            self._find_cells(full, theirs)

    def _find_cells(self, full: Array, theirs: Array) -> None:
        """AMICI has a residual for every observable at every time, and 0 where none is measured."""
        measured = np.concatenate([edata.get_measurements() for edata in self._original.edatas])
        self._cells = ~np.isnan(measured)
        own = self._model_at(full).evaluate(
            full[~self._is_fixed], Quantity.RESIDUALS, Accuracy.FULL
        )
        ours = np.empty(0) if own.deviations is None else -own.weights * own.deviations
        is_alike = (len(theirs), len(ours)) == (len(measured), self._cells.sum())
        if not (is_alike and np.allclose(ours, theirs[self._cells], rtol=1e-2, atol=1e-2)):
            self._cells = None  # The original has residuals of another kind, and computes them.

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_model": None}

    def __deepcopy__(self, memo: dict[int, Any] | None = None) -> AcceleratedObjective:
        other = object.__new__(type(self))
        other.__dict__.update(copy.deepcopy(self.__getstate__(), memo))
        return other

    def update_from_problem(
        self, dim_full: int, x_free_indices: Sequence[int], *rest: Any, **more: Any
    ) -> None:
        super().update_from_problem(dim_full, x_free_indices, *rest, **more)
        self._free(x_free_indices)

    def _free(self, indices: Sequence[int]) -> None:
        if self._is_fixed[list(indices)].any():
            self._is_fixed[list(indices)], self._model = False, None

    def _model_at(self, full: Array) -> Any:
        """Fixed values are part of it, so a parameter whose value moves is treated as free."""
        if (
            self._model is not None
            and (moved := self._is_fixed & (full != self._model.plain.full)).any()
        ):
            self._free(np.flatnonzero(moved).tolist())
        if self._model is None:
            fixed = np.flatnonzero(self._is_fixed)
            own = pypesto.Problem(
                self._original,
                **self._problem,
                x_fixed_indices=fixed,
                x_fixed_vals=full[fixed],
                copy_objective=False,
            )
            self._model = on_generated_code(take_apart(own), Route(closed_forms=False), Trust.ALL)
            self._model.simulator.tolerances[Accuracy.FULL].relative = self._rtol
        return self._model

    def check_mode(self, mode: str) -> bool:
        return mode == MODE_FUN or self._has_residuals

    def check_sensi_orders(self, sensi_orders: tuple[int, ...], mode: str) -> bool:
        return self.check_mode(mode) and max(sensi_orders, default=0) <= 1 + (mode == MODE_FUN)

    def _call_original(self, full: Array, orders: tuple[int, ...], mode: str) -> dict[str, Any]:
        return dict(self._original.call_unprocessed(full, orders, mode, return_dict=False))

    def call_unprocessed(
        self,
        x: Array,
        sensi_orders: tuple[int, ...],
        mode: str,
        return_dict: bool = False,
        **_: Any,
    ) -> dict[str, Any]:
        x, order = np.asarray(x, dtype=float), max(sensi_orders, default=0)
        if mode == MODE_RES and self._cells is None:
            return self._call_original(x, sensi_orders, mode)
        model = self._model_at(x)
        free = model.plain.free
        if mode == MODE_RES:
            found = model.evaluate(
                x[free], Quantity.JACOBIAN if order else Quantity.RESIDUALS, Accuracy.FULL
            )
        else:
            found = model.evaluate_as(x[free], model.derivatives_of_order(order), Accuracy.FULL)
        if found.value == math.inf or (order and found.gradient is None):
            with lean_host():
                return self._call_original(x, sensi_orders, mode)
        output = {FVAL: found.value}
        if mode == MODE_RES:
            output[RES] = _spread(-found.weights * found.deviations, self._cells)
            if order:
                output[SRES] = _spread(-found.jacobian, self._cells, ~self._is_fixed)
        elif order:
            output[GRAD] = _spread(found.gradient, ~self._is_fixed)
            if order > 1:
                output[HESS] = _spread(found.hessian, ~self._is_fixed, ~self._is_fixed)
        return output


def _spread(values: Array, *masks: Any) -> Array:
    if values.shape == (shape := tuple(map(len, masks))):
        return values
    whole = np.zeros(shape)
    whole[np.ix_(*masks)] = values
    return whole
