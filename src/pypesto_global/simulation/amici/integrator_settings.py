"""The tolerances and the step limit of a loaded problem: the user's, or ones that suit it."""

from __future__ import annotations

import math
import numbers
from collections import defaultdict
from typing import Any

import numpy as np
from amici.sim import sundials

from ...errors import InputError
from ...problem.description import Description
from ...problem.reading.formulas import names_in
from ...problem.reading.study import Study
from ..interface import SolverSettings
from ..sizes import DEFAULT_ABSOLUTE
from .private import run_bare, view

KEYWORDS = ("rtol", "atol", "max_steps")
_STATE_STEPS = 2e7  # steps times states; a simulation that needs more has most likely run away
_LEAST_STEPS = 30_000
_LARGEST_PILOT = 200  # states
_RESOLVED = 1e-8  # the absolute tolerance, as a share of the smallest value that matters


def checked_settings(**given: Any) -> dict[str, Any]:
    settings = {name: value for name, value in given.items() if value is not None}
    for name, value in settings.items():
        is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if name == "max_steps" and not (is_real and 1 <= value < 2**31 and value == int(value)):
            raise InputError(f"max_steps must be a whole number from 1 to 2e9, not {value!r}.")
        if not (is_real and 0 < value < (1 if name == "rtol" else math.inf)):
            below = " below 1" * (name == "rtol")
            raise InputError(f"{name} must be a positive number{below}, not {value!r}.")
        settings[name] = int(value) if name == "max_steps" else float(value)
    return settings


def settings_in(solver: Any, settles: bool) -> SolverSettings:
    return SolverSettings(
        solver.get_relative_tolerance(),
        solver.get_absolute_tolerance(),
        solver.get_relative_tolerance_steady_state(),
        solver.get_max_steps(),
        settles,
    )


def foreseen_settings(description: Description, given: dict[str, Any]) -> SolverSettings:
    """Without a model to try. Only tiny states make `configure` choose another tolerance."""
    _configure(solver := sundials.CVodeSolver(), description, given, 1.0, math.inf)
    return settings_in(solver, True)


def configure(
    solver: Any, model: Any, edatas: list[Any], description: Description, given: dict[str, Any]
) -> None:
    """To suit a trial simulation, where the model is small."""
    _configure(solver, description, given, 1.0, math.inf)
    if 0 < model.nx_solver <= _LARGEST_PILOT:
        trial = solver.clone()
        trial.set_absolute_tolerance(DEFAULT_ABSOLUTE)
        pilot = list(run_bare(trial, edatas, model.clone()))
        # A simulation that runs away fails only at the limit, so a needlessly high one is dear.
        needed = max((max(rdata.numsteps, default=0) for rdata in pilot), default=0)
        size = _state_size(pilot, model, description.study)
        _configure(solver, description, given, size, max(_LEAST_STEPS, 30 * needed))


def _configure(
    solver: Any, description: Description, given: dict[str, Any], state_size: float, steps: float
) -> None:
    solver.set_relative_tolerance(given.get("rtol", solver.get_relative_tolerance()))
    # Each time point ends a step.
    for_outputs = 5 * max(len(grid.times) for grid in description.grids.values())
    most = np.clip(_STATE_STEPS / (len(description.model.state_ids) + 1), 1e4, 1e6)
    solver.set_max_steps(given.get("max_steps", int(min(steps, most)) + for_outputs))
    if "atol" in given:
        solver.set_absolute_tolerance(given["atol"])
    else:
        resolved = _RESOLVED * _smallest_value(state_size, description.study)
        solver.set_absolute_tolerance(min(resolved, DEFAULT_ABSOLUTE))
        # A sensitivity that is zero because terms cancel is all rounding, and never converges.
        solver.set_absolute_tolerance_fsa(resolved)


def _smallest_value(state_size: float, study: Study) -> float:
    """By the data and by the states, whose units may differ. On a log scale, all values matter."""
    data: dict[str, list[float]] = defaultdict(list)
    for measurement in study.measurements:
        data[measurement.observable] += [abs(measurement.value)] * bool(measurement.value)
    smallest, span = 1.0, 1.0
    for name, values in data.items():
        is_logged = study.observables[name].transformation != "lin"
        if values:
            smallest = min(smallest, min(values) if is_logged else max(values))
            span = min(span, min(values) / max(values) if is_logged else 1.0)
    return max(min(smallest, span * state_size), 1e-60)


def _state_size(pilot: list[Any], model: Any, study: Study) -> float:
    """In the model's units, from one simulation. Without an observed state, their median."""
    peaks = np.zeros(model.nx_rdata)
    for rdata in pilot:
        for states in (view(rdata.x0), view(rdata.x)):
            peaks = np.fmax(
                peaks, np.fmax.reduce(np.abs(states).reshape(-1, len(peaks)), initial=0.0)
            )
    observed = {name for o in study.observables.values() for name in names_in(o.formula)}
    names, usable = model.get_state_ids(), (peaks > 0) & np.isfinite(peaks)
    if (seen := usable & np.isin(names, list(observed))).any():
        return float(peaks[seen].min())
    own = usable & np.isin(names, list(study.model.states))
    return float(np.median(peaks[own])) if own.any() else 1.0
