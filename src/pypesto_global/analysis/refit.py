"""One local fit from a good start."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import Any, cast

import pypesto

from ..arrays import Array
from ..objective.accounting.budget import Budget
from ..objective.accounting.record import RunRecord
from ..objective.checking.self_check import FALLBACKS, Disagreement
from ..objective.cost import Cost
from ..objective.domain.box import Box
from ..objective.domain.constraints import Constraint, Constraints
from ..objective.likelihood.evaluation import Model
from ..objective.likelihood.routes import Route, Trust
from ..objective.setup import cost_for
from ..optimization.descent.base import DescentSettings
from ..optimization.descent.limits import meet_limits
from ..optimization.descent.solvers import choose, descend
from ..simulation.amici.quiet import lean_host

logger = logging.getLogger(__name__)


def refit(
    model: Model, box: Box, start: Array, tolerance: float, constraints: Sequence[Constraint] = ()
) -> RunRecord:
    """The end point is the record's `verified`. `start` has all free parameters."""
    kept = None
    if constraints:
        plain = cast(Any, model).plain
        kept = Constraints(list(constraints), plain.full_vector(start), plain.free)
    cost = Cost(model, box, Budget(), kept)
    cost.verifier.meet_limits = meet_limits if model.limits else None
    if len(model.searched):
        settings = DescentSettings(polish=True, tolerance=tolerance)
        descend(cost, cost.repaired(cost.position(start)), choose(cost, "auto"), settings)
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
