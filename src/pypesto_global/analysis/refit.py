"""One local fit from a good start."""

from __future__ import annotations

from ..arrays import Array
from ..cost.box import Box
from ..cost.budget import Budget
from ..cost.cost import Cost
from ..cost.record import RunRecord
from ..descent.base import DescentSettings
from ..descent.solvers import choose, descend
from ..likelihood.evaluation import Model


def refit(model: Model, box: Box, start: Array, tolerance: float) -> RunRecord:
    """The end point is the record's `verified`. `start` has all free parameters."""
    cost = Cost(model, box, Budget())
    if len(model.searched):
        settings = DescentSettings(polish=True, tolerance=tolerance)
        descend(cost, cost.position(start), choose(cost, "auto"), settings)
    else:
        cost.verify(start)
    return cost.record
