"""One descent from a given start: what a step of a profile or a bootstrap refit needs."""

from __future__ import annotations

from typing import Any

from ...arrays import Array
from ...objective.accounting.budget import Stop, StopReason
from .base import Search


class SingleDescent(Search[Any]):
    def prepare(self) -> None:
        pass

    @property
    def polishes(self) -> bool:
        return False

    def step(self) -> None:
        self.land.refine(self.starts[0], tolerance=1e-4)
        raise Stop(StopReason.CONVERGED)

    def receive(self, point: Array, value: float) -> None:
        self.note(point, value)
