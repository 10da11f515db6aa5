"""One local fit from a good start."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, cast

from ..arrays import Array
from ..objective.accounting.budget import Budget
from ..objective.accounting.record import RunRecord
from ..objective.cost import Cost
from ..objective.domain.box import Box
from ..objective.domain.constraints import Constraint, Constraints
from ..objective.likelihood.evaluation import Model
from ..optimization.descent.base import DescentSettings
from ..optimization.descent.gauss_newton import Regularizer
from ..optimization.descent.limits import meet_limits
from ..optimization.descent.solvers import choose, descend
from ..simulation.interface import Accuracy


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


def unverified_refit(
    model: Model, box: Box, start: Array, tolerance: float, spring: float = 0.0
) -> RunRecord:
    """On generated code alone, at the loosest accuracy that resolves a few times the tolerance.

    The end point is the record's `best`. There must be no limits, and something to search. A
    `spring` first draws the parameters that no longer act back toward a typical size.
    """
    cost = Cost(model, box, Budget())
    cost.verifier.verifies, record = False, cost.record
    for is_final in (False, True):
        settings = DescentSettings(polish=True, is_final=is_final, tolerance=tolerance)
        slide = Regularizer(box.typical(), spring) if spring and not is_final else None
        descend(cost, cost.position(start), choose(cost, "auto"), settings, regularizer=slide)
        start, end = record.best.x if record.best.x.size else start, record.best
        if abs(model.value_at(start, Accuracy.FINE) - end.value) < 10 * tolerance:
            break
    return record
