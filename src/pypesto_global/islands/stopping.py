"""When a run without a budget ends. The rule uses counts alone, so a seed fixes the run."""

from __future__ import annotations

from ..evaluation.tally import Tally


def gain_is_unlikely(tally: Tally, dim: int) -> bool:
    """Whether the best value has stood for long, both in itself and against the run's length.

    If n descents in a row find nothing better, a better basin that they could reach draws fewer
    than 3 / n of them (at 95 % confidence). That is all the evidence there is: no proof.
    """
    descents = tally.n_descents - tally.descents_at_gain
    hits = tally.optima[0].independent_hits if tally.optima else 0
    if hits >= 20 and hits >= 0.6 * tally.n_independent and descents >= 40:
        return True  # The landscape has shown next to nothing else.
    if descents >= max(100 + 20 * dim, 2 * tally.descents_at_gain):
        return True
    # for methods that seldom descend
    work = tally.work - tally.work_at_gain
    is_sparse = work > 500 * (dim + 1) * descents / 5
    return is_sparse and work >= max(2000 * (dim + 1), 2 * tally.work_at_gain)
