"""The limits of a run."""

from __future__ import annotations

import math
from dataclasses import dataclass

STOP_REASONS = {
    "target": "the target value was reached",
    "max_evals": "the evaluation budget was used up",
    "max_time": "the time budget was used up",
    "max_iter": "the iteration limit was reached",
    "converged": "the best value had long stopped improving; a better one may still exist",
    "interrupted": "it was interrupted",
}


class Stop(BaseException):
    """Ends a search from inside an evaluation. Solvers that catch `Exception` let it pass."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason


@dataclass(frozen=True)
class Budget:
    max_evals: float = math.inf
    max_time: float = math.inf
    max_iter: float = math.inf
    target: float = -math.inf

    @property
    def is_open(self) -> bool:
        """Whether nothing bounds the effort, so that the run must decide when to end."""
        return min(self.max_evals, self.max_time, self.max_iter) == math.inf
