"""When a steady state has been reached.

AMICI stops once the states change by less than a millionth per unit of time. A slow process passes
that test far from its end, and a species that grows for ever passes it at the time 1e6. So we ask
for less change, and then for how much the states would still change if the time were doubled.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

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
        if not _works(rdatas):
            break  # Rounding in very fast reactions can keep the rates above the tolerance.
        drifting = _worst(rdatas, trial, SETTLED if factor == TIGHTER else _DRIFTING)
        if drifting is None:
            return outcome
    else:
        raise NoSteadyState(drifting)
    return _settled_above_rounding(simulate, solver)


def _settled_above_rounding(
    simulate: Callable[[Any], tuple[Outcome, list[Any]]], solver: Any
) -> Outcome:
    """A rate that is mostly rounding overstates the drift, so a second tolerance may clear it."""
    outcome, tighter = simulate(trial := _tightened(solver, _A_LITTLE_TIGHTER))
    if (has_worked := _works(tighter)) and _worst(tighter, trial, _DRIFTING) is None:
        return outcome
    outcome, rdatas = simulate(solver)
    for number, rdata in enumerate(rdatas if _works(rdatas) else ()):
        drifts = _worst([rdata], solver, _DRIFTING) is not None
        if drifts and not (has_worked and _vouches_for(tighter[number], trial, rdata)):
            raise NoSteadyState(rdata)
    return outcome


def _works(rdatas: list[Any]) -> bool:
    return all(rdata.status >= 0 for rdata in rdatas)


def _vouches_for(tighter: Any, trial: Any, rdata: Any) -> bool:
    """Whether it has the same outputs, and has come to rest or gone on for twice as long."""
    ours, theirs = (
        np.ravel(own.y if own.y is not None and len(own.y) else own.llh) for own in (rdata, tighter)
    )
    is_later = not (tighter.preeq_t < 2 * rdata.preeq_t or tighter.posteq_t < 2 * rdata.posteq_t)
    is_final = is_later or _worst([tighter], trial, _DRIFTING) is None
    return is_final and np.allclose(ours, theirs, rtol=1e-5, atol=0)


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
