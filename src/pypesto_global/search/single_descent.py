"""One descent from a given start: what a step of a profile or a bootstrap refit needs."""

from __future__ import annotations

from typing import Any

from ..evaluation.budget import Stop
from ..evaluation.reading import Array
from .base import Search


class SingleDescent(Search[Any]):
    def prepare(self) -> None:
        pass

    @property
    def polishes(self) -> bool:
        return False

    def step(self) -> None:
        self.land.refine(self.starts[0], tolerance=1e-4)
        raise Stop("converged")

    def receive(self, point: Array, value: float) -> None:
        self.note(point, value)
