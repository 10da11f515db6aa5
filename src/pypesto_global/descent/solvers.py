"""Picks a local solver, and runs one descent with it under the constraints."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

from ..arrays import Array
from ..cost.cost import Cost
from ..errors import InputError
from .adapters import PypestoSolver, lbfgsb, slsqp
from .base import DescentSettings, Solver
from .compiled import compiled_gauss_newton, compiled_settle, is_compiled
from .gauss_newton import gauss_newton
from .hill_climbing import hill_climbing
from .powell import powell
from .tether import Tether, settle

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


def descend(
    cost: Cost,
    z: Array,
    solver: Solver,
    settings: DescentSettings,
    drop: bool = False,
    independent: bool = False,
    tether: Tether | None = None,
    rival: float | None = None,
) -> Descent:
    best, work_before = cost.remember(cost.begin_descent)
    if drop:
        settings = replace(settings, rival=best if rival is None else rival)
    if is_compiled(cost) and solver is gauss_newton:
        solver = compiled_gauss_newton
    if tether:
        z = (compiled_settle if is_compiled(cost) else settle)(cost, z, tether)
    end, converged = solver(cost, z, settings)
    if cost.constraints and solver is not slsqp:
        # Only SLSQP follows constraints. The others reach their rim, or pass it.
        start = cost.position(end.x) if end.x.size else z
        other, converged = slsqp(cost, cost.repaired(start), settings)
        end = min(end, other, key=lambda point: point.merit)
    merit, work = cost.remember(
        lambda: cost.end_descent(end, converged, independent, settings.polish, settings.is_final)
    )
    return Descent(cost.position(end.x) if end.x.size else z, merit, end.unit, work - work_before)
