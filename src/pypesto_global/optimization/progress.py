"""The live progress line, on standard error."""

from __future__ import annotations

import math
import sys

from ..objective.accounting.budget import Budget
from ..objective.accounting.record import RunRecord
from ..waiting import say
from .driver.stopping import evidence_of

_LOG_SECONDS = 5.0  # between lines, where they go to a file


class ProgressLine:
    def __init__(self, budget: Budget, enabled: bool) -> None:
        self._budget, self._enabled = budget, enabled
        self._rewrites, self._next = sys.stderr.isatty(), 0.0

    def __enter__(self) -> None:
        pass

    def __exit__(self, *error: object) -> None:
        if self._rewrites and self._next:
            say("")
        self._next = 0.0

    def show(self, record: RunRecord, seconds: float) -> None:
        if not (self._enabled and record.n_evals) or seconds < self._next:
            return
        self._next = seconds + (0.2 if self._rewrites else _LOG_SECONDS)
        left = self._budget.max_time - seconds
        if self._budget.max_evals < math.inf:
            left = min(left, seconds * (self._budget.max_evals / record.n_evals - 1))
        ending = f"{max(left, 0):.0f} s left" if left < math.inf else "stops by itself"
        if (evidence := evidence_of(record)).n_searches:
            ending = f"{evidence.n_agreeing} of {evidence.n_searches} searches agree | {ending}"
        best = f"{record.verified.value:.7g}" if record.verified.value < math.inf else "none yet"
        text = (
            f"best {best} | {record.n_evals:,} evaluations | "
            f"{record.n_descents} descents | {seconds:.0f} s | {ending}"
        )
        say(f"\r{text}\x1b[K" if self._rewrites else f"{text}\n", end="")
