"""Which start points a run takes in, and who asked for the run."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterator
from types import FrameType
from typing import Any

import numpy as np
import pypesto
import pypesto.optimize
from petab.v1.parameters import map_scale
from pypesto.optimize.task import OptimizerTask
from pypesto.profile.walk_along_profile import walk_along_profile

from ...arrays import Array
from ...errors import InputError
from ...objective.host.load import studies_of
from ...objective.host.objective import amici_parts, host_tables
from ...objective.likelihood.prepared import PreparedProblem, take_apart

logger = logging.getLogger(__name__)


def _callers() -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe(1)
    while frame:
        yield frame
        frame = frame.f_back


def is_profile_step() -> bool:
    return any(frame.f_code is walk_along_profile.__code__ for frame in _callers())


def was_drawn_by_pypesto(problem: pypesto.Problem) -> bool:
    """Whether x0 comes from one of pyPESTO's samplers, which ignore our seed.

    pyPESTO passes a drawn start just like a chosen one, so only the call stack can tell.
    """
    method: Any = None
    for frame in _callers():
        if frame.f_code is pypesto.optimize.minimize.__code__:
            method = frame.f_locals["startpoint_method"]
            break
        if frame.f_code is OptimizerTask.execute.__code__:
            method = problem.startpoint_method
    method = getattr(method, "function", method)
    return str(getattr(method, "__module__", "")).startswith("pypesto.")


def nominal_values(problem: pypesto.Problem) -> dict[str, float]:
    """Empty unless it has PEtab tables."""
    studies = studies_of(problem)
    nominal = {name: own.nominal for study in studies for name, own in study.parameters.items()}
    for tables in filter(None, map(host_tables, amici_parts(problem.objective))):
        nominal |= tables.parameter_df["nominalValue"].astype(float).to_dict()
    return nominal


def start_from(values: dict[str, float], problem: pypesto.Problem) -> Array:
    """The free parameters. Those without a value take their nominal one, or else the middle."""
    names, nominal = list(problem.x_names), nominal_values(problem)
    if not (values.keys() & names if values else nominal):
        raise InputError(
            f"The start names no parameter of this problem, but {', '.join(list(values)[:5])}."
            if values
            else "Only a PEtab problem has nominal values to start from."
        )
    if unknown := sorted(values.keys() - {*names, *take_apart(problem).inner_names}):
        logger.warning("The start has parameters that the problem lacks: %s.", ", ".join(unknown))
    linear = np.array([(nominal | values).get(name, np.nan) for name in names])
    is_log = np.array(problem.x_scales) != "lin"
    with np.errstate(divide="ignore"):
        scaled = map_scale(np.where(is_log, np.maximum(linear, 0), linear), problem.x_scales)
        return np.array(list(scaled))[problem.x_free_indices]


def starts_for(
    searched: PreparedProblem, x0: Any, ignore_drawn: bool, all_guesses: bool
) -> tuple[Array, ...]:
    problem = flat.original if (flat := searched.flattened) else searched
    guesses = [np.array(guess, dtype=float) for guess in problem.x_guesses]
    starts = []
    if x0 is not None:
        x0 = np.array(x0, dtype=float)
        if x0.shape == (problem.dim_full,):
            x0 = x0[problem.x_free_indices]
        if x0.shape != (problem.dim,):
            raise InputError(f"x0 has the shape {x0.shape}, but {problem.dim} parameters are free.")
        others = [guess for guess in guesses if not np.array_equal(guess, x0, equal_nan=True)]
        if len(others) < len(guesses) or not (ignore_drawn and was_drawn_by_pypesto(problem)):
            starts.append(x0)
        guesses = others
    starts += guesses if all_guesses else []
    if flat:  # Its inner parameters are solved at the first evaluation.
        starts = [flat.joined(problem.get_full_vector(start), None) for start in starts]
        starts = [start[searched.x_free_indices] for start in starts]
    return tuple(_inside(searched, start) for start in starts)


def _inside(problem: pypesto.Problem, start: Array) -> Array:
    middle = np.mean(take_apart(problem).bounds, axis=0)
    inside = np.clip(np.where(np.isnan(start), middle, start), problem.lb, problem.ub)
    moved = ~np.isclose(inside, start) & ~np.isnan(start)
    if moved.any():
        names = np.array(problem.x_names)[problem.x_free_indices][moved]
        logger.warning("A start was moved into the bounds of %s.", ", ".join(names))
    return inside
