"""Takes an objective apart into its experimental design, inner parameters and priors."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np
import pypesto
from pypesto.objective import NegLogParameterPriors

from ..models.objective import is_plain_likelihood, summands
from ..simulation.design import Design, Unsupported
from .inner_parameters import InnerParameters
from .limits import Limits


@dataclass(frozen=True)
class Parts:
    design: Design
    inner: InnerParameters
    priors: list[dict[str, Any]]
    limits: Limits | None = None


_known: ContextVar[dict[pypesto.Problem, Parts | None] | None] = ContextVar("parts", default=None)


@contextlib.contextmanager
def taking_apart_once() -> Iterator[None]:
    """For as long as the user cannot change a problem, its parts are kept."""
    token = _known.set({} if _known.get() is None else _known.get())
    try:
        yield
    finally:
        _known.reset(token)


def with_objective(problem: pypesto.Problem, objective: Any) -> pypesto.Problem:
    other = copy.copy(problem)
    other.objective = objective
    return other


def parts_of(problem: pypesto.Problem, limits: Limits | None = None) -> Parts | None:
    """None unless the objective is AMICI's likelihood and priors, in a form that is covered."""
    if (known := _known.get()) is None or limits:
        return _take_apart(problem, limits)
    if problem not in known:
        known[problem] = _take_apart(problem)
    return known[problem]


def _take_apart(problem: pypesto.Problem, limits: Limits | None = None) -> Parts | None:
    every = summands(problem.objective)
    others = [summand for summand in every if type(summand) is NegLogParameterPriors]
    if len(every) != len(others) + 1 or not is_plain_likelihood(
        part := next(s for s in every if s not in others)
    ):
        return None
    free, full = np.array(problem.x_free_indices, dtype=np.intp), np.zeros(problem.dim_full)
    full[problem.x_fixed_indices] = problem.x_fixed_vals
    try:
        design = Design(limits.objective if limits else part, full, free)
    except Unsupported:
        return None
    if limits:
        design.limit_rows_from(limits.n_data)
    priors = [prior for other in others for prior in other.prior_list]
    return Parts(design, InnerParameters(design, free), priors, limits)
