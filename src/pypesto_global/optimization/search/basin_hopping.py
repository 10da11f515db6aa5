"""Basin hopping, for rugged fits as of oscillations: a Metropolis walk from optimum to optimum.

It moves on from where it stands, even if that is a little worse than its best, so it crosses the
ridges at which a short search turns back. It is *hot* at first, with rough descents. When that no
longer gains, it goes back to its best and is *cool*, with fine ones. Where the dynamics are
delicate, either kind follows the integrator's error, so each end is judged at the full accuracy.
"""

from __future__ import annotations

import math

import numpy as np

from ...arrays import Array
from ..descent.gauss_newton import Regularizer
from ..descent.solvers import Descent
from .short_search import JUMP_STRENGTH, PATIENCE, ShortSearch

SHARES = {"reweigh": 5.0, "pull": 1.5, "slide": 1.5, "jump": 1.0}
HOT, COOL = 3.0, 1.0  # temperatures, in units of the value
PULL = 0.15  # its standard deviation in the unit box


class BasinHopping(ShortSearch):
    """It needs the kernel."""

    _strengths = 0.1, 4.0

    def prepare(self) -> None:
        super().prepare()
        self.here, self.here_value = self.best, math.inf
        self.is_cool = False

    def take_over(self, point: Array, value: float, unit: float) -> None:
        super().take_over(point, value, unit)
        self._cool_down()

    def _cool_down(self) -> None:
        self.here, self.here_value = self.elites[0], self.elite_values[0]
        self.is_cool, self.moves_in_vain, self.patience = True, 0, self.patience / 2

    def step(self) -> None:
        if self.is_cool:
            self.land.descend_finely()
        super().step()
        if self.moves_in_vain > self.patience and self.elites and not self.is_cool:
            self._cool_down()

    @property
    def _shares(self) -> dict[str, float]:
        return SHARES

    def _good_point(self, chance_of_best: float = 0.0) -> Array:
        return self.here

    def _reweigh(self) -> tuple[Descent | None, float]:
        return self._after_detour(lambda: self.land.reweighed(self.here, self.rng), False, 0.0)

    def _pull(self) -> tuple[Descent | None, float]:
        """One parameter is drawn some way off, and the others follow."""
        land, anchor, index = self.land, self.here.copy(), int(self.rng.integers(self.land.dim))
        anchor[index] += PULL * land.width[index] * self.rng.standard_normal()
        regularizer = Regularizer(np.clip(anchor, land.lower, land.upper), JUMP_STRENGTH, index)
        return self.descend(self.here.copy(), False, regularizer), 0.0

    def descend(
        self, start: Array, independent: bool, regularizer: Regularizer | None = None
    ) -> Descent:
        land, temperature = self.land, COOL if self.is_cool else HOT
        limit = self.here_value + temperature * self.unit * self.rng.exponential()
        end = land.descend(start, None, False, regularizer, PATIENCE, limit, stays_rough=True)
        if end.merit < limit:
            sharp = land.sharp_value(end.z)
            end = end._replace(merit=max(end.merit, sharp))
        if end.merit < limit:
            self.here, self.here_value = end.z, end.merit
        return end
