"""Switches that turn one lever off, until `patch.stopall()` or the end of the process."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import numpy as np
from amici.sim.sundials import RDataReporting

from pypesto_global.cost.box import Box
from pypesto_global.descent import gauss_newton
from pypesto_global.likelihood import routes
from pypesto_global.search import adaptive_ess
from pypesto_global.simulation import amici_simulator as simulator


def _set(owner: Any, **values: Any) -> None:
    """Fails on a name that the owner lacks, so that a renamed lever cannot go unnoticed."""
    patch.multiple(owner, **values).start()


def _forbid_move(name: str) -> None:
    _set(
        adaptive_ess,
        SHARES={move: share for move, share in adaptive_ess.SHARES.items() if move != name},
    )


def multistart() -> None:
    """Full descents from uniform random points, on the same fast path."""

    def step(search: adaptive_ess.AdaptiveESS) -> None:
        search.land.descend(search.land.uniform(search.rng, 1)[0], independent=True)

    _set(adaptive_ess.AdaptiveESS, step=step)
    no_dropping()


def no_dropping() -> None:
    _set(gauss_newton, HOPELESS=math.inf)
    _set(adaptive_ess, PATIENCE=math.inf)


def no_rounds() -> None:
    _set(adaptive_ess, ROUND=math.inf)


def no_slides() -> None:
    _forbid_move("slide")


def no_jumps() -> None:
    _forbid_move("jump")


def no_kicks() -> None:
    _forbid_move("kick")


def no_crosses() -> None:
    _forbid_move("cross")


def middle_for_typical() -> None:
    _set(Box, typical=lambda box: (box.lower + box.upper) / 2)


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


# These change what an evaluation costs on AMICI, and are timed at fixed points.
COST_LEVERS = _by_name(
    no_shared_simulations, no_sensitivity_lists, no_minimal_reporting, no_forward_sensitivities
)
LEVERS = _by_name(
    multistart,
    no_dropping,
    no_rounds,
    no_slides,
    no_jumps,
    no_kicks,
    no_crosses,
    middle_for_typical,
)
