"""Switches that turn one lever off, until `patch.stopall()` or the end of the process."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import numpy as np
from amici.sim.sundials import RDataReporting

from pypesto_global.descent import trials
from pypesto_global.descent.gauss_newton import gauss_newton
from pypesto_global.likelihood import routes
from pypesto_global.search import adaptive_ess
from pypesto_global.simulation import amici_simulator as simulator
from pypesto_global.simulation import tolerances
from pypesto_global.simulation.interface import Accuracy


def _set(owner: Any, **values: Any) -> None:
    """Fails on a name that the owner lacks, so that a renamed lever cannot go unnoticed."""
    patch.multiple(owner, **values).start()


def _forbid_moves(which: Any) -> None:
    needed = adaptive_ess.ELITES_NEEDED.copy()
    needed[which] = adaptive_ess.ELITE_SIZE + 1
    _set(adaptive_ess, ELITES_NEEDED=needed)


def multistart() -> None:
    """Full descents from uniform random points, on the same fast path."""

    def step(search: adaptive_ess.AdaptiveESS) -> None:
        search.land.descend(search.land.uniform(search.rng, 1)[0], independent=True)

    _set(adaptive_ess.AdaptiveESS, step=step)
    no_dropping()


def no_closed_forms() -> None:
    model = routes.FastModel
    _set(routes, FastModel=lambda *given: model(*given[:3], False, *given[4:]))


def no_loose_tolerances() -> None:
    _set(tolerances, RELATIVE=dict.fromkeys(Accuracy, (0.0, 0.0)))
    patch.dict(tolerances.FOR_SLOPES, clear=True).start()
    no_step_limit()


def no_step_limit() -> None:
    patch.dict(simulator.STEP_LIMITS, dict.fromkeys(Accuracy, math.inf)).start()


def no_jacobian_reuse() -> None:
    _set(trials, CORRECTS=False, DOUBLINGS=0)


def no_dropping() -> None:
    _set(gauss_newton, HOPELESS=math.inf)
    _set(adaptive_ess, PATIENCE=math.inf)


def no_tethers() -> None:
    _forbid_moves(adaptive_ess.NEEDS_RESIDUALS)


def no_jumps() -> None:
    _forbid_moves(adaptive_ess.JUMP)


def no_shared_simulations() -> None:
    _set(simulator._Run, absorb=lambda *_: False)
    _set(simulator, _continues_from_steady_state=lambda *_: False)


def no_sensitivity_lists() -> None:
    """Each simulation has sensitivities for all model parameters that the search sets anywhere."""
    prepare = simulator._Run.prepare

    def prepare_all(run: Any, design: Any, plist: Any, columns: Any) -> None:
        sources = [condition.source for condition in design.conditions]
        prepare(run, design, np.flatnonzero(np.isin(sources, columns).any(0)), columns)

    _set(simulator._Run, prepare=prepare_all)


def no_minimal_reporting() -> None:
    solver_for = simulator.AmiciSimulator._solver

    def reporting_all(*arguments: Any) -> Any:
        solver = solver_for(*arguments)
        solver.set_return_data_reporting_mode(RDataReporting.full)
        return solver

    _set(simulator.AmiciSimulator, _solver=reporting_all)


def no_forward_sensitivities() -> None:
    _set(routes, ADJOINT_SIZE=0)


def _by_name(*switches: Callable[[], None]) -> dict[str, Callable[[], None]]:
    return {switch.__name__.replace("_", "-"): switch for switch in switches}


# These change what an evaluation costs, and are timed at fixed points. The others need a race.
COST_LEVERS = _by_name(
    no_shared_simulations, no_sensitivity_lists, no_minimal_reporting, no_forward_sensitivities
)
LEVERS = COST_LEVERS | _by_name(
    multistart,
    no_closed_forms,
    no_loose_tolerances,
    no_step_limit,
    no_jacobian_reuse,
    no_dropping,
    no_tethers,
    no_jumps,
)
