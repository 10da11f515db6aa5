"""The tolerances and the step limit of a loaded problem: the user's, or ones that suit it."""

from __future__ import annotations

import math
import numbers
from collections import defaultdict
from typing import Any

import numpy as np

from ..errors import InputError
from ..reading.formulas import names_in
from ..reading.study import Study
from .amici_private import run_bare, view

KEYWORDS = ("rtol", "atol", "max_steps")
_STATE_STEPS = 2e7  # steps times states; a simulation that needs more has most likely run away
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


def configure(
    solver: Any, model: Any, edatas: list[Any], study: Study, given: dict[str, Any]
) -> None:
    solver.set_relative_tolerance(given.get("rtol", solver.get_relative_tolerance()))
    if "atol" in given:
        solver.set_absolute_tolerance(given["atol"])
    else:
        smallest = _smallest_value(solver, model, edatas, study)
        solver.set_absolute_tolerance(min(_RESOLVED * smallest, solver.get_absolute_tolerance()))
        if not all(model.get_id_list()):
            # After an event, rounding in an algebraic rule keeps sensitivities from converging.
            solver.set_absolute_tolerance_fsa(_RESOLVED * smallest)
    # Each time point ends a step.
    steps = int(np.clip(_STATE_STEPS / (model.nx_solver + 1), 1e4, 1e6)) + 5 * max(
        e.nt() for e in edatas
    )
    solver.set_max_steps(given.get("max_steps", steps))


def _smallest_value(solver: Any, model: Any, edatas: list[Any], study: Study) -> float:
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
    return max(min(smallest, span * _state_size(solver, model, edatas, study)), 1e-60)


def _state_size(solver: Any, model: Any, edatas: list[Any], study: Study) -> float:
    """In the model's units, from one simulation. Without an observed state, their median."""
    if not model.nx_solver or model.nx_solver > _LARGEST_PILOT:
        return 1.0
    peaks = np.zeros(model.nx_rdata)
    for rdata in run_bare(solver.clone(), edatas[:: 1 + len(edatas) // 3], model.clone()):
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
