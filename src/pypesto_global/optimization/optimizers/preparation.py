"""Decides in which form a problem is searched."""

from __future__ import annotations

import numpy as np
import pypesto

from ...objective.host.hierarchical import flattened
from ...objective.likelihood.prepared import PreparedProblem, take_apart
from ...objective.likelihood.routes import Route, model_for
from ...objective.setup import SMALLEST_FAST_BUDGET
from ..driver import checkpoint as checkpoints
from ..islands.world import from_root
from .settings import Settings


def prepared_for(problem: pypesto.Problem, settings: Settings) -> PreparedProblem:
    """A hierarchical problem takes the fast path, if that can solve its inner parameters too."""
    is_plain = settings.preset == "paper" or settings.constraints is not None
    if is_plain or settings.budget.max_evals <= SMALLEST_FAST_BUDGET:
        return take_apart(problem)
    if not (flat := flattened(problem)) or from_root(lambda: _began_as_it_is(problem, settings)):
        return take_apart(problem)
    prepared = take_apart(flat.problem)
    searched = model_for(prepared, Route(simulator=settings.simulator or "auto")).searched
    if np.isin(flat.inner, np.array(prepared.x_free_indices)[searched]).any():
        return take_apart(problem)
    prepared.flattened = flat
    return prepared


def _began_as_it_is(problem: pypesto.Problem, settings: Settings) -> bool:
    """As in earlier releases."""
    if not (settings.resume and (path := settings.checkpoint_of(None))):
        return False
    return bool(checkpoints.read(path).get("problem") == checkpoints.fingerprint(problem))
