"""When a steady state has been reached.

AMICI stops once the states change by less than a millionth per unit of time. A slow process passes
that test far from its end, and a species that grows for ever passes it at the time 1e6. So we ask
for less change, and then for how much the states would still change if the time were doubled.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar

Outcome = TypeVar("Outcome")
TIGHTER, TIGHTEST = 1e-4, 1e-7  # than the solver's own tolerances for steady states
_A_LITTLE_TIGHTER = 1e-2  # for a model with both very fast reactions and slow ones
SETTLED, _DRIFTING = 1e-3, 0.05
_TRIAL_STEPS = 20_000


class NoSteadyState(Exception):
    def __init__(self, rdata: Any) -> None:
        super().__init__(f"'{rdata.id}' reaches no steady state")


def equilibrates(edata: Any) -> bool:
    return bool(len(edata.fixed_parameters_pre_equilibration) or math.inf in edata.get_timepoints())


def settled(simulate: Callable[[Any], tuple[Outcome, list[Any]]], solver: Any) -> Outcome:
    """`simulate` takes a solver, and gives an outcome and AMICI's results. Raises NoSteadyState."""
    drifting = None
    for factor in (TIGHTER, TIGHTEST):
        outcome, rdatas = simulate(trial := _tightened(solver, factor))
        if any(rdata.status < 0 for rdata in rdatas):
            break  # Rounding in very fast reactions can keep the rates above the tolerance.
        drifting = _worst(rdatas, trial, SETTLED if factor == TIGHTER else _DRIFTING)
        if drifting is None:
            return outcome
    else:
        raise NoSteadyState(drifting)
    for looser in (_tightened(solver, _A_LITTLE_TIGHTER), solver):
        outcome, rdatas = simulate(looser)
        if all(rdata.status >= 0 for rdata in rdatas):
            if (drifting := _worst(rdatas, looser, _DRIFTING)) is not None:
                raise NoSteadyState(drifting)
            break
    return outcome


def _tightened(solver: Any, factor: float) -> Any:
    trial = solver.clone()
    trial.set_relative_tolerance_steady_state(factor * solver.get_relative_tolerance_steady_state())
    trial.set_absolute_tolerance_steady_state(factor * solver.get_absolute_tolerance_steady_state())
    trial.set_max_steps(min(solver.get_max_steps(), _TRIAL_STEPS))
    return trial


def _worst(rdatas: list[Any], solver: Any, limit: float) -> Any:
    for rdata in rdatas:
        scale = solver.get_relative_tolerance_steady_state() * math.sqrt(rdata.nx_solver)
        for time, rate in ((rdata.preeq_t, rdata.preeq_wrms), (rdata.posteq_t, rdata.posteq_wrms)):
            if time < math.inf and time * rate * scale > limit:
                return rdata
    return None
