"""A search for rugged fits, as of oscillations: a Metropolis walk from optimum to optimum.

It moves on from where it stands, even if that is a little worse than its best, so it crosses the
ridges at which a short search turns back. Its descents stay rough. Where the dynamics are delicate
they then follow the integrator's error, so each end is judged at the full accuracy.
"""

from __future__ import annotations

import math

import numpy as np

from ..arrays import Array
from ..descent.detours import reweighed
from ..descent.gauss_newton import Tether
from ..descent.solvers import Descent
from ..simulation.interface import Accuracy
from .short_search import JUMP_STRENGTH, PATIENCE, ShortSearch

SHARES = {"reweigh": 5.0, "pull": 1.5, "slide": 1.5, "jump": 1.0}
TEMPERATURE = 3.0  # in units of the value
REFINING_PATIENCE = 20
PULL = 0.15  # its standard deviation in the unit box


class Walk(ShortSearch):
    """It needs the kernel."""

    _strengths = 0.1, 4.0

    def prepare(self) -> None:
        super().prepare()
        self.here, self.here_value = self.best, math.inf
        self.lowest = math.inf  # of the rough ends; a refined one is often many units lower

    def take_over(self, point: Array, value: float, unit: float) -> None:
        super().take_over(point, value, unit)
        self.here, self.here_value = point, value + 2 * TEMPERATURE * unit

    @property
    def _shares(self) -> dict[str, float]:
        return SHARES

    def _good_point(self, chance_of_best: float = 0.0) -> Array:
        return self.here

    def _reweigh(self) -> tuple[Descent | None, float]:
        return self._after_detour(
            lambda: reweighed(self.land.cost, self.here, self.rng), False, 0.0
        )

    def _pull(self) -> tuple[Descent | None, float]:
        """One parameter is drawn some way off, and the others follow."""
        land, anchor, index = self.land, self.here.copy(), int(self.rng.integers(self.land.dim))
        anchor[index] += PULL * land.width[index] * self.rng.standard_normal()
        tether = Tether(np.clip(anchor, land.lower, land.upper), JUMP_STRENGTH, index)
        return self.descend(self.here.copy(), False, tether), 0.0

    def descend(self, start: Array, independent: bool, tether: Tether | None = None) -> Descent:
        limit = self.here_value + TEMPERATURE * self.unit * self.rng.exponential()
        end = self.land.descend(start, None, False, tether, PATIENCE, limit, stays_rough=True)
        if end.merit >= limit or (end := self._judged(end)).merit >= limit:
            return end
        self.here, self.here_value = end.z, end.merit
        if end.merit >= self.lowest:
            return end
        self.lowest = end.merit
        refined = self._judged(self.land.refine(end.z, 1e-4, REFINING_PATIENCE))
        return min(end, refined, key=lambda one: one.merit)._replace(work=end.work)

    def _judged(self, end: Descent) -> Descent:
        sharp = self.land.cost.value(end.z, accuracy=Accuracy.FULL)
        return end._replace(merit=max(end.merit, sharp))
