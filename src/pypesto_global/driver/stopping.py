"""When a run without a budget ends. The rule uses counts alone, so a seed fixes the run."""

from __future__ import annotations

from ..cost.record import RunRecord


def gain_is_unlikely(record: RunRecord, dim: int) -> bool:
    """Whether the best value has stood for long, both in itself and against the run's length.

    If n descents in a row find nothing better, a better basin that they could reach draws fewer
    than 3 / n of them (at 95 % confidence). That is all the evidence there is: no proof.
    """
    descents = record.n_descents - record.descents_at_gain
    hits = record.optima[0].independent_hits if record.optima else 0
    caution = (
        3 if record.is_cheap else 1
    )  # Then about five rounds of the default search are waited.
    if hits >= 20 and hits >= 0.6 * record.n_independent and descents >= 40:
        return True  # The landscape has shown next to nothing else.
    if descents >= max(caution * (100 + 20 * dim), 2 * record.descents_at_gain):
        return True
    # for methods that seldom descend
    work = record.work - record.work_at_gain
    is_sparse = work > 500 * (dim + 1) * descents / 5
    return is_sparse and work >= max(caution * 2000 * (dim + 1), 2 * record.work_at_gain)
