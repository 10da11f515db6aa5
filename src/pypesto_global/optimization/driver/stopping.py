"""When a run ends by itself, and what it has then shown. The rules use counts alone.

If one search finds a better fit with the chance p, then n independent ones all miss it with the
chance (1 - p)^n. So every p above 1 - 0.05^(1/n) is excluded at 95 % confidence. That says little
if the best value itself was found only once or twice, since a better one may be just as rare: an
optimum as hard to find as one that k searches reached is missed with the chance exp(-k).
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ...objective.accounting.budget import SEARCHES, Budget, StopReason
from ...objective.accounting.record import RunRecord

LEAST_AGREEING = 4
_GIVING_UP = 4  # times as many searches


class Evidence(NamedTuple):
    n_searches: int
    n_agreeing: int

    @property
    def excluded_chance(self) -> float:
        return 1 - 0.05 ** (1 / self.n_searches) if self.n_searches else 1.0

    def suffices_for(self, searches: float) -> bool:
        agreeing = min(searches, round(LEAST_AGREEING * max(1, math.log10(searches))))
        is_rugged = 2 * self.n_agreeing < self.n_searches  # A rare better fit is then likelier.
        return self.n_searches >= searches * (1 + is_rugged) and self.n_agreeing >= agreeing


def evidence_of(record: RunRecord) -> Evidence:
    ends = record.searches
    # The last polish may gain a little on the best search, which all the others would gain too.
    best = min((min(v, record.best.merit + margin / 2) for v, margin in ends), default=math.inf)
    agreeing = [value for value, margin in ends if value <= best + margin < math.inf]
    return Evidence(len(ends), len(agreeing))


def reason_to_end(
    record: RunRecord, budget: Budget, dim: int, has_searches: bool
) -> StopReason | None:
    searches = budget.wanted_searches
    if not budget.ends_on_evidence:
        return None
    if not has_searches:
        return StopReason.CONVERGED if _has_stalled(record, dim, searches / SEARCHES) else None
    if evidence_of(record).suffices_for(searches):
        return StopReason.CONVERGED
    rounds = len(record.searches) / max(searches, SEARCHES)
    has_no_value = record.best.merit == math.inf and rounds >= _GIVING_UP / 2
    is_hopeless = has_no_value or (budget.is_open and rounds >= _GIVING_UP)
    return StopReason.UNDECIDED if is_hopeless else None


def _has_stalled(record: RunRecord, dim: int, caution: float) -> bool:
    """For the published methods: whether the best value has stood for long, in itself and against
    the run's length. It is a judgement, since their descents depend on each other.
    """
    descents = record.n_descents - record.descents_at_gain
    hits = record.optima[0].independent_hits if record.optima else 0
    if hits >= 20 * caution and hits >= 0.6 * record.n_independent and descents >= 40 * caution:
        return True  # The landscape has shown next to nothing else.
    caution *= 3 if record.is_cheap else 1
    if descents >= max(caution * (100 + 20 * dim), 2 * record.descents_at_gain):
        return True
    # for methods that seldom descend
    work = record.work - record.work_at_gain
    is_sparse = work > 500 * (dim + 1) * descents / 5
    return is_sparse and work >= max(caution * 2000 * (dim + 1), 2 * record.work_at_gain)
