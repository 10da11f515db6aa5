"""Picks a local solver, and runs one descent with it under the constraints."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

from ...arrays import Array
from ...errors import InputError
from ...objective.accounting.record import Point
from ...objective.cost import Cost
from .adapters import PypestoSolver, lbfgsb, slsqp
from .base import DescentSettings, Solver
from .gauss_newton import Regularizer, gauss_newton, settle
from .hill_climbing import hill_climbing
from .powell import powell

SOLVERS: dict[str, Solver] = {
    "gauss-newton": gauss_newton,
    "l-bfgs-b": lbfgsb,
    "dhc": hill_climbing,
    "powell": powell,
    "slsqp": slsqp,
}


class Descent(NamedTuple):
    z: Array
    merit: float
    unit: float  # the size of a difference in merit that matters there
    work: float  # in evaluations of the value


def choose(cost: Cost, solver: Any) -> Solver:
    """`solver` is "auto", a name in SOLVERS, or a pyPESTO optimizer."""
    model = cost.model
    if not isinstance(solver, str):
        return PypestoSolver(solver)
    if solver == "gauss-newton" and not model.has_residuals:
        raise InputError("local_solver='gauss-newton' needs residuals, which this objective lacks.")
    if solver != "auto":
        return SOLVERS[solver]
    if model.has_jacobian or (model.has_residuals and not model.has_gradient):
        return gauss_newton
    if cost.constraints:
        return slsqp
    return lbfgsb if model.has_gradient else hill_climbing


def solve(cost: Cost, z: Array, solver: Solver, settings: DescentSettings) -> tuple[Point, bool]:
    end, converged = solver(cost, z, settings)
    if cost.constraints and solver is not slsqp:
        # Only SLSQP follows constraints. The others reach their rim, or pass it.
        start = cost.position(end.x) if end.x.size else z
        other, converged = slsqp(cost, cost.repaired(start), settings)
        end = min(end, other, key=lambda point: point.merit)
    return end, converged


def descend(
    cost: Cost,
    z: Array,
    solver: Solver,
    settings: DescentSettings,
    drop: bool = False,
    independent: bool = False,
    regularizer: Regularizer | None = None,
    rival: float | None = None,
) -> Descent:
    best, work_before = cost.replay_log.remember(cost.verifier.begin_descent)
    if drop:
        settings = replace(settings, rival=best if rival is None else rival)
    if regularizer:
        z = settle(cost, z, regularizer)
    end, converged = solve(cost, z, solver, settings)
    merit, work = cost.replay_log.remember(
        lambda: cost.verifier.end_descent(
            end, converged, independent, settings.polish, settings.is_final
        )
    )
    return Descent(cost.position(end.x) if end.x.size else z, merit, end.unit, work - work_before)
