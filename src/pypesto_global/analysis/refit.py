"""One local fit from a good start."""

from __future__ import annotations

from ..evaluation.box import Box
from ..evaluation.budget import Budget
from ..evaluation.cost import Cost
from ..evaluation.reading import Array, Model
from ..evaluation.tally import Tally
from ..local.descent import Goal
from ..local.solvers import choose, descend


def refit(model: Model, box: Box, start: Array, tolerance: float) -> Tally:
    """The end point is the tally's `verified`. `start` has all free parameters."""
    cost = Cost(model, box, Budget())
    if len(model.searched):
        goal = Goal(polish=True, tolerance=tolerance)
        descend(cost, cost.position(start), choose(cost, "auto"), goal)
    else:
        cost.verify(start)
    return cost.tally
