"""One local fit from a good start."""

from __future__ import annotations

import logging

import pypesto

from ..arrays import Array
from ..cost.box import Box
from ..cost.budget import Budget
from ..cost.cost import Cost
from ..cost.record import RunRecord
from ..cost.self_check import FALLBACKS, Disagreement
from ..cost.setup import cost_for
from ..descent.base import DescentSettings
from ..descent.limits import meet_limits
from ..descent.solvers import choose, descend
from ..likelihood.evaluation import Model
from ..likelihood.routes import Route, Trust
from ..simulation.quiet import lean_host

logger = logging.getLogger(__name__)


def refit(model: Model, box: Box, start: Array, tolerance: float) -> RunRecord:
    """The end point is the record's `verified`. `start` has all free parameters."""
    cost = Cost(model, box, Budget())
    cost.verifier.meet_limits = meet_limits if getattr(model, "limits", None) else None
    if len(model.searched):
        settings = DescentSettings(polish=True, tolerance=tolerance)
        descend(cost, cost.position(start), choose(cost, "auto"), settings)
    else:
        cost.evaluate_start(start)
    return cost.record


def trust_at(problem: pypesto.Problem, x: Array) -> Trust:
    """Which shortcuts pass the self-check at the fit."""
    trust = Trust.ALL
    while trust < Trust.NO_FAST_PATH:
        cost = cost_for(problem, Route(), Budget(), trust)
        try:
            with lean_host():
                cost.evaluate_start(x)
        except Disagreement as found:
            trust = max(found.trust, Trust(trust + 1))
            logger.warning("%s %s", found.text, FALLBACKS[trust])
        else:
            break
    return trust
