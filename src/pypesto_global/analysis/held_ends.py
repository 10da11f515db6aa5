"""Whether the end of an interval is the data's, or is held there by a bound of any parameter.

The fit at the end is repeated within much wider bounds, and so is the best fit. If the rise
between the two changes, then the end would move.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..objective.likelihood.prepared import PreparedProblem
from ..objective.setup import box_of
from .scales import free_names

WIDER = 100.0
_MOVES, _OPENS = 0.06, 0.5  # as shares of the threshold; the first moves an end by 3 %
_NAMED = 6


class Hold(NamedTuple):
    names: str  # of the parameters whose bounds matter; empty if none does
    is_open: bool  # whether the data would let it go much further


FREE = Hold("", False)


def hold_of(problem: PreparedProblem, drop: float, rise: float, end: Array, best: Array) -> Hold:
    """`drop` is by how much the rise falls within the wider bounds, where `end` and `best` lie."""
    if not abs(drop) > _MOVES * rise:
        return FREE
    box = box_of(problem.widened(WIDER), np.arange(problem.dim))
    lower, upper = (box.unit(box.inward(side)) for side in problem.bounds)
    places = np.array([box.unit(box.inward(x)) for x in (end, best)])
    at_end, at_best = np.maximum(np.maximum(lower - places, places - upper), 0.0)
    # One that presses on its bound in both fits alike says nothing about this end.
    beyond = np.abs(at_end - at_best)
    beyond = np.where(beyond > 0.02 * beyond.max(), beyond, 0.0) if beyond.max() > 1e-6 else at_end
    names = [free_names(problem)[n] for n in np.argsort(-beyond) if beyond[n] > 1e-6]
    listed = ", ".join(names[:_NAMED]) + " and others" * (len(names) > _NAMED)
    return Hold(listed, bool(names) and drop > _OPENS * rise)
