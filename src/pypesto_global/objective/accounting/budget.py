"""The limits of a run."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import StrEnum

SEARCHES = 10  # independent ones, unless the user asks for another number


class StopReason(StrEnum):
    """Where islands stop for different reasons, the first of these is the run's."""

    TARGET = "target"
    INTERRUPTED = "interrupted"
    MAX_TIME = "max_time"
    MAX_EVALS = "max_evals"
    MAX_ITER = "max_iter"
    CONVERGED = "converged"
    UNDECIDED = "undecided"

    @property
    def ends_at_once(self) -> bool:
        """With no polish, and on all islands."""
        return self in (StopReason.TARGET, StopReason.INTERRUPTED)


STOP_REASONS = {
    StopReason.TARGET: "the target value was reached",
    StopReason.MAX_EVALS: "the evaluation budget was used up",
    StopReason.MAX_TIME: "the time budget was used up",
    StopReason.MAX_ITER: "the iteration limit was reached",
    StopReason.CONVERGED: "the best value had long stopped improving; a better one may still exist",
    StopReason.UNDECIDED: "its independent searches did not come to agree",
    StopReason.INTERRUPTED: "it was interrupted",
}


class Stop(BaseException):
    """Ends a search from inside an evaluation. Solvers that catch `Exception` let it pass."""

    def __init__(self, reason: StopReason) -> None:
        super().__init__(reason)
        self.reason = reason


@dataclass(frozen=True)
class Budget:
    max_evals: float = math.inf
    max_time: float = math.inf
    max_iter: float = math.inf
    target: float = -math.inf
    searches: float = math.inf  # the independent ones after which it ends, if enough of them agree

    @property
    def is_open(self) -> bool:
        """Whether nothing bounds the effort, so that the run must decide when to end."""
        return min(self.max_evals, self.max_time, self.max_iter) == math.inf

    @property
    def wanted_searches(self) -> float:
        return self.searches if self.searches < math.inf else SEARCHES

    @property
    def ends_on_evidence(self) -> bool:
        return self.is_open or self.searches < math.inf
