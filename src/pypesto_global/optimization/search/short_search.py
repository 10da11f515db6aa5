"""One short search: descents, most of them from changes to the optimum at which it stands.

Each step makes one move, which ends in a descent:

    fresh     from a random point
    slide     after some steps with a spring toward a random point
    jump      with one parameter thrown far, and held there for some steps
    reweigh   after some steps on the data with random weights
    kick      shaken, or with some parameters drawn anew
    scatter   a generation of the published eSS, with its local search

Each move has a fixed share of the work. Descents give up crawling early, and only the best optimum
is refined. The search is over once that has stood for `patience` moves, or more if it came late.

With a temperature it is a *walk*, by Metropolis's rule: it moves on from an optimum that is a
little worse than the last, and so crosses the ridges of a rugged fit, as of an oscillation.
benchmarks/ablation.py measures what each part is worth.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ...arrays import Array
from ...objective.accounting.record import SAME_VALUE
from ..descent.gauss_newton import Regularizer
from ..descent.solvers import Descent
from .ess import ESS
from .operators import dds, dds_moves, reflect

# Of the work that fresh starts leave. Springs need residuals; without them descents are dear, and
# the generations of eSS pay.
SHARES = {"slide": 1.0, "jump": 1.0}
# A walk needs near neighbours of its optimum, which reweighing finds most often.
SHARES_OF_WALKS = {"reweigh": 4.0, "slide": 2.0, "jump": 1.0}
SHARES_WITHOUT_RESIDUALS = {"fresh": 3.0, "kick": 3.0, "scatter": 1.0}
# The data hardly feel the first, and cannot resist the last. Only a walk slides on weak ones.
WEAK_SPRING, FIRM_SPRING, STRONG_SPRING = 0.1, 0.7, 4.0
SHORTEST_JUMP = 0.15  # in the unit box; a descent would undo a shorter one
OPENING = 4  # fresh starts; in a large model, three of four end where no other move helps
MOST_STARTS = 10  # of the user's, from which it descends, so that a long list eats no budget
PATIENCE = 3  # iterations of crawling per descent; only the best optimum needs its last digits
# Times the work of the last descent into the best optimum. Most are beaten before that.
REFINE_AFTER = 8
# Further moves without a gain, for each move before the last gain. A late gain shows a rugged fit,
# on which a search of this length succeeds four times as often; on a smooth one it costs little.
EARNED_PATIENCE = 3
DEAR_GRADIENT = 30  # in evaluations of the value, with which a random search gets somewhere
_DRAWS = 4  # of a start, where most cannot be simulated


class ShortSearch(ESS):
    def prepare(self) -> None:
        super().prepare()
        self.patience = self.most_patience = 0.0  # in moves without a gain; the most it can earn
        self.temperature = 0.0  # in units of the value; a walk needs the kernel
        self.is_fine = False  # whether its descents leave out the rough accuracy
        self.starts_used = self.moves = self.moves_in_vain = self.refinements = 0
        self.unit = 0.0  # a difference in value that matters, near the best point
        self.work = 0.0  # of its moves
        self.spent: dict[str, float] = {}  # by move, the work over its share
        self.optimum, self.optimum_value = self.best, math.inf  # the best one
        self.here, self.here_value = self.best, math.inf  # the one that moves start from
        self.jumps: list[int] = []  # still to come in this sweep: twice the parameter, +1 for up
        self.until_refining = math.inf  # in work
        self.may_be_silent = False  # whether the best optimum is yet to be lifted

    @property
    def _shares(self) -> dict[str, float]:
        own = SHARES_OF_WALKS if self.temperature else SHARES
        own = own if self.land.has_residuals else SHARES_WITHOUT_RESIDUALS
        fresh = self.options.fresh_share
        shares = {name: (1 - fresh) * share / sum(own.values()) for name, share in own.items()}
        return {
            name: max(s, 1e-9)
            for name, s in (shares | {"fresh": shares.get("fresh", 0) + fresh}).items()
        }

    @property
    def _has_stalled(self) -> bool:
        earned = self.patience + EARNED_PATIENCE * (self.moves - self.moves_in_vain)
        return self.moves_in_vain > max(self.patience, min(earned, self.most_patience))

    @property
    def is_over(self) -> bool:
        return self._has_stalled and self.until_refining == math.inf

    def step(self) -> None:
        if self.is_fine:
            self.land.descend_finely()
        if self.starts_used < min(len(self.starts), MOST_STARTS):
            start = self.start_values.argsort(kind="stable")[self.starts_used]
            self.starts_used += 1
            self._admit(self.land.descend(self.starts[start].copy(), independent=True))
        elif self.may_be_silent and self.moves >= OPENING:
            self._lift_best()
        elif self.until_refining <= 0 or self._has_stalled:
            self._refine_best()
        else:
            self._move()

    def _move(self) -> None:
        shares = self._shares
        is_opening = self.here_value == math.inf or self.moves < min(OPENING, self.patience / 2)
        name = "fresh" if is_opening else min(shares, key=lambda name: self.spent.get(name, 0.0))
        descent, work = getattr(self, f"_{name}")()
        self.moves, self.moves_in_vain = self.moves + 1, self.moves_in_vain + 1
        if descent:
            self._admit(descent)
            work += descent.work
        self.until_refining, self.work = self.until_refining - work, self.work + work
        if not is_opening:
            self.spent[name] = self.spent.get(name, 0.0) + max(work, 1.0) / shares[name]

    def take_over(self, point: Array, value: float, unit: float) -> None:
        """Go on from an optimum of another search."""
        self.optimum, self.optimum_value = self.here, self.here_value = point, value
        self.moves, self.unit = OPENING, unit
        self.note(point, value)

    def descend(
        self, start: Array, independent: bool, regularizer: Regularizer | None = None
    ) -> Descent:
        land, is_walk = self.land, self.temperature > 0
        allowance = self.temperature * self.rng.exponential() if is_walk else SAME_VALUE
        limit = self.here_value + allowance * self.unit
        rival = limit if is_walk else self.here_value
        end = land.descend(start, None, independent, regularizer, PATIENCE, rival, is_walk)
        if is_walk and end.merit < limit:  # Delicate dynamics let it follow the integrator's error.
            end = end._replace(merit=max(end.merit, land.sharp_value(end.z)))
        # Even a step along a flat valley gives the next moves a new place to start from.
        if end.merit < limit:
            self.here = end.z
            self.here_value = end.merit if is_walk else min(end.merit, self.here_value)
        return end

    def _admit(self, descent: Descent) -> None:
        if descent.merit == math.inf:
            return
        if self.note(descent.z, descent.merit) or not self.unit:
            self.unit = descent.unit
        if descent.merit < self.optimum_value - SAME_VALUE * descent.unit:
            self.until_refining, self.refinements = (1 + REFINE_AFTER) * descent.work, 0
        if descent.merit < self.optimum_value - descent.unit:
            self.moves_in_vain, self.may_be_silent = 0, self.land.is_in_kernel
        if descent.merit < self.optimum_value:
            self.optimum, self.optimum_value = descent.z, descent.merit
        if descent.merit < self.here_value:
            self.here, self.here_value = descent.z, descent.merit
        if not self.land.has_residuals:
            self.add_to_archive(descent.z)

    def _lift_best(self) -> None:
        start = self.land.lifted(self.optimum)
        descent = None if start is self.optimum else self.descend(start, False)
        self.may_be_silent = False
        if descent:
            self._admit(descent)

    def _refine_best(self) -> None:
        before = self.optimum_value
        end = self.land.refine(self.optimum.copy(), 1e-4, 8 * (self.refinements + 1))
        self.refinements += 1
        self.note(end.z, end.merit)
        # The loose value may have been too low, so this one stands even if it is higher.
        self.optimum, self.optimum_value = self.here, self.here_value = end.z, end.merit
        if (gain := before - end.merit) > end.unit:
            self.moves_in_vain = 0
        least = SAME_VALUE if self._has_stalled else 1e-3
        self.until_refining = REFINE_AFTER * end.work if gain > least * end.unit else math.inf

    def _after_detour(
        self, detour: Callable[[], Array], independent: bool, work: float
    ) -> tuple[Descent, float]:
        before, start = self.land.work, detour()
        work += self.land.work - before
        return self.descend(start, independent), work

    def _fresh(self) -> tuple[Descent | None, float]:
        land = self.land
        for work in range(1, _DRAWS + 1):  # noqa: B007
            if (value := self.evaluate(points := land.near_typical(self.rng)[None])[0]) < math.inf:
                break
        else:
            return None, work
        start = points[0]
        if land.is_in_kernel:
            return self._after_detour(lambda: land.lifted(start), True, work)
        if not land.has_residuals and land.derivative_work >= DEAR_GRADIENT:
            # Far from any fit, random steps gain more than the few gradients that they cost.
            count = int(3 * land.derivative_work)
            moves = dds_moves(self.rng, np.arange(count) + 1, count, 0.2 * land.width)
            start = dds(land.value, (start, value), moves, land.lower, land.upper)[0]
            work += count
        return self.descend(start, True), work

    def _slide(self) -> tuple[Descent | None, float]:
        weakest = WEAK_SPRING if self.temperature else FIRM_SPRING
        strength = weakest * (STRONG_SPRING / weakest) ** self.rng.random()
        regularizer = Regularizer(self.land.near_typical(self.rng), strength)
        return self.descend(self.here.copy(), False, regularizer), 0.0

    def _jump(self) -> tuple[Descent | None, float]:
        """A parameter may act only near one of its bounds, so all take turns toward both."""
        land, here = self.land, self.here
        if not self.jumps:
            self.jumps = self.rng.permutation(2 * land.dim).tolist()
        index, is_up = divmod(self.jumps.pop(), 2)
        way = (land.upper if is_up else land.lower)[index] - here[index]
        if abs(way) <= SHORTEST_JUMP * land.width[index]:
            return None, 0.0
        share, start = self.rng.uniform(0.7, 1.0), here.copy()  # No two sweeps are alike.
        for work in (1, 2):  # Where the model cannot be simulated, half the way may do.
            start[index] = here[index] + share * way / work
            if land.value(start) < math.inf:
                return self.descend(start, False, Regularizer(start, WEAK_SPRING, index)), work
        return None, work

    def _reweigh(self) -> tuple[Descent | None, float]:
        return self._after_detour(lambda: self.land.reweighed(self.here, self.rng), False, 0.0)

    def _kick(self) -> tuple[Descent | None, float]:
        land, rng = self.land, self.rng
        shape = _DRAWS, land.dim
        if rng.random() < 0.5:  # Sizes are drawn, since the distance between optima is unknown.
            noise = rng.uniform(0.03, 0.15) * land.width * rng.standard_normal(shape)
            points = reflect(self.here + noise, land.lower, land.upper)
        else:
            is_new = rng.random(shape) < rng.uniform(0.1, 0.4)
            is_new[np.arange(_DRAWS), rng.integers(land.dim, size=_DRAWS)] = True
            points = np.where(is_new, land.uniform(rng, _DRAWS), self.here)
        values = self.evaluate(points)
        if values.min() == math.inf:
            return None, _DRAWS
        return self.descend(points[values.argmin()], False), _DRAWS

    def _scatter(self) -> tuple[Descent | None, float]:
        if not len(self.members):
            self.build_reference_set()
        return self.generation(), self.size**2

    def population(self) -> tuple[Array, Array]:
        own = [self.optimum] * (self.optimum_value < math.inf)
        return np.vstack([*own, self.members]), np.r_[[self.optimum_value] * len(own), self.values]
