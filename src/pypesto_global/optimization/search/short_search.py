"""One short search: descents, most of them from changes to its own best optima.

Each step makes one move, which ends in a descent:

    fresh     from the better of two random points
    slide     from a good optimum, after some steps with a spring toward a random point
    jump      from a good optimum with one parameter thrown far, and held there for some steps
    kick      from a good optimum, shaken or with some of its parameters drawn anew
    cross     from a mix of two good optima
    scatter   a generation of the published eSS, with its local search

Each move has a fixed share of the work. The moves stand in for each other, and the gain of any one
is small; together they beat a multistart several times. Descents give up crawling early, and only
the best optimum is refined. The search is over once that has stood for `patience` moves.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable

import numpy as np

from ...arrays import Array
from ...objective.accounting.record import SAME_VALUE
from ..descent.gauss_newton import Regularizer
from ..descent.solvers import Descent
from .ess import ESS
from .operators import between, dds, dds_moves, reflect

# Of the work that fresh starts leave. Springs need residuals; without them descents are dear, and
# the generations of eSS pay.
SHARES = {"slide": 2.0, "jump": 2.0, "kick": 1.0, "cross": 1.0}
SHARES_WITHOUT_RESIDUALS = {"fresh": 3.0, "kick": 3.0, "cross": 1.0, "scatter": 1.0}
JUMP_STRENGTH = 0.1  # of the springs that keep the other parameters near
SHORTEST_JUMP = 0.15  # in the unit box
ELITE_SIZE = 10
OPENING = 4  # fresh descents at the start, of a search with patience for many more
FRESH_SAMPLES = 2  # The best of many is too often a flat model, from which no descent leads on.
KICK_SAMPLES = 3
PATIENCE = 3  # iterations of crawling per descent
REFINE_AFTER = 8  # times the work of the last descent into the best optimum
DEAR_GRADIENT = 30  # in evaluations of the value


class ShortSearch(ESS):
    _strengths = 0.7, 4.0  # the range of the slides' springs

    def prepare(self) -> None:
        super().prepare()
        self.patience = 0.0  # in moves without a gain
        self.starts_used = self.moves = self.moves_in_vain = self.refinements = 0
        self.unit = 0.0  # a difference in value that matters, near the best point
        self.spent = dict.fromkeys(self._shares, 0.0)  # work over share
        self.elites: list[Array] = []
        self.elite_values: list[float] = []
        self.jumps: list[int] = []  # still to come in this sweep: twice the parameter, +1 for up
        self.until_refining = math.inf  # in work

    @property
    def _shares(self) -> dict[str, float]:
        own = SHARES if self.land.has_residuals else SHARES_WITHOUT_RESIDUALS
        fresh = self.options.fresh_share
        shares = {name: (1 - fresh) * share / sum(own.values()) for name, share in own.items()}
        return {
            name: max(s, 1e-9)
            for name, s in (shares | {"fresh": shares.get("fresh", 0) + fresh}).items()
        }

    @property
    def is_over(self) -> bool:
        return self.moves_in_vain > self.patience and self.until_refining == math.inf

    def step(self) -> None:
        if self.starts_used < min(len(self.starts), ELITE_SIZE):
            start = self.start_values.argsort(kind="stable")[self.starts_used]
            self.starts_used += 1
            self._admit(self.land.descend(self.starts[start].copy(), independent=True))
        elif self.until_refining <= 0 or self.moves_in_vain > self.patience:
            self._refine_best()
        else:
            self._move()

    def _move(self) -> None:
        is_opening = not self.elites or self.moves < min(OPENING, self.patience / 3)
        name = "fresh" if is_opening else min(self.spent, key=self.spent.__getitem__)
        descent, work = getattr(self, f"_{name}")()
        self.moves, self.moves_in_vain = self.moves + 1, self.moves_in_vain + 1
        if descent:
            self._admit(descent)
            work += descent.work
        self.until_refining -= work
        if not is_opening:
            self.spent[name] += max(work, 1.0) / self._shares[name]

    def take_over(self, point: Array, value: float, unit: float) -> None:
        """Go on from an optimum of another search, with no opening."""
        self.elites, self.elite_values, self.moves, self.unit = [point], [value], OPENING, unit
        self.note(point, value)

    def descend(
        self, start: Array, independent: bool, regularizer: Regularizer | None = None
    ) -> Descent:
        rival = self.elite_values[0] if self.elites else math.inf
        return self.land.descend(start, None, independent, regularizer, PATIENCE, rival)

    def _refine_best(self) -> None:
        self.refinements += 1
        before, start = self.elite_values[0], self.elites[0]
        end = self.land.refine(start.copy(), 1e-4, 8 * self.refinements)
        del self.elites[0], self.elite_values[0]  # Its loose value may have been too low.
        self.note(end.z, end.merit)
        self._add_elite(end.z, end.merit, end.unit)
        gain = before - end.merit
        is_worth_more = (
            gain > (SAME_VALUE if self.moves_in_vain > self.patience else 1e-3) * end.unit
        )
        self.until_refining = REFINE_AFTER * end.work if is_worth_more else math.inf

    def _from_best_of(
        self, points: Array, independent: bool, n_dds: int = 0
    ) -> tuple[Descent | None, float]:
        values = self.evaluate(points)
        land, start = self.land, (points[best := values.argmin()], values[best])
        if start[1] == math.inf:
            return None, len(points)
        if n_dds:  # Far from any fit, random steps gain more than the few gradients that they cost.
            moves = dds_moves(self.rng, np.arange(n_dds) + 1, n_dds, 0.2 * land.width)
            start = dds(land.value, start, moves, land.lower, land.upper)
        if not land.is_in_kernel:
            return self.descend(start[0], independent), len(points) + n_dds
        return self._after_detour(lambda: land.lifted(start[0]), independent, len(points))

    def _after_detour(
        self, detour: Callable[[], Array], independent: bool, work: float
    ) -> tuple[Descent, float]:
        before, start = self.land.work, detour()
        work += self.land.work - before
        return self.descend(start, independent), work

    def _anywhere_or_typical(self, count: int, chance: float, decades: float) -> Array:
        if self.rng.random() < chance:
            return self.land.uniform(self.rng, count)
        return self.land.near_typical(self.rng, count, decades)

    def _fresh(self) -> tuple[Descent | None, float]:
        land, points = (
            self.land,
            self._anywhere_or_typical(FRESH_SAMPLES, 0.3, self.rng.uniform(1, 4)),
        )
        is_dear = not land.has_residuals and land.derivative_work >= DEAR_GRADIENT
        return self._from_best_of(points, True, int(3 * land.derivative_work) * is_dear)

    def _elite(self) -> int:
        """Each is half as likely as the one before."""
        return min(int(self.rng.geometric(0.5)), len(self.elites)) - 1

    def _good_point(self, chance_of_best: float = 0.0) -> Array:
        return self.elites[0 if self.rng.random() < chance_of_best else self._elite()]

    def _slide(self) -> tuple[Descent | None, float]:
        weakest, strongest = self._strengths
        strength = weakest * (strongest / weakest) ** self.rng.random()
        regularizer = Regularizer(self._anywhere_or_typical(1, 0.5, 2.0)[0], strength)
        return self.descend(self._good_point().copy(), False, regularizer), 0.0

    def _jump(self) -> tuple[Descent | None, float]:
        """A parameter may act only near one of its bounds, so all take turns toward both."""
        land, rng, count = self.land, self.rng, 2 * self.land.dim
        elite = self._good_point(0.6)
        if not self.jumps:
            self.jumps = rng.permutation(count).tolist()
        index, is_up = divmod(self.jumps.pop(), 2)
        way = (land.upper if is_up else land.lower)[index] - elite[index]
        if abs(way) <= SHORTEST_JUMP * land.width[index]:
            return None, 0.0
        share, start = rng.uniform(0.7, 1.0), elite.copy()
        for work in (1, 2):  # Where the model cannot be simulated, half the way may do.
            start[index] = elite[index] + share * way / work
            if land.value(start) < math.inf:
                return self.descend(start, False, Regularizer(start, JUMP_STRENGTH, index)), work
        return None, work

    def _kick(self) -> tuple[Descent | None, float]:
        land, rng, elite = self.land, self.rng, self._good_point()
        shape = KICK_SAMPLES, land.dim
        if land.has_residuals or rng.random() < 0.4:  # There, jumps draw parameters anew.
            noise = rng.uniform(0.03, 0.15) * land.width * rng.standard_normal(shape)
            return self._from_best_of(reflect(elite + noise, land.lower, land.upper), False)
        is_new = rng.random(shape) < rng.uniform(0.1, 0.4)
        is_new[np.arange(KICK_SAMPLES), rng.integers(land.dim, size=KICK_SAMPLES)] = True
        return self._from_best_of(np.where(is_new, land.uniform(rng, KICK_SAMPLES), elite), False)

    def _cross(self) -> tuple[Descent | None, float]:
        if len(self.elites) < 2:
            return self._fresh()
        land, rng, first = self.land, self.rng, self._elite()
        second = (first + int(rng.integers(1, len(self.elites)))) % len(self.elites)
        one, other = (np.array([self.elites[i]] * KICK_SAMPLES) for i in (first, second))
        if rng.random() < 0.5:
            points = between(rng, one, other, land.lower, land.upper)
        else:
            points = np.where(rng.random(one.shape) < 0.5, one, other)
        return self._from_best_of(points, False)

    def _scatter(self) -> tuple[Descent | None, float]:
        if not len(self.members):
            self.build_reference_set()
        return self.generation(), self.size**2

    def _admit(self, descent: Descent) -> None:
        if descent.merit == math.inf:
            return
        if self.note(descent.z, descent.merit) or not self.unit:
            self.unit = descent.unit
        if not self.elites or descent.merit < self.elite_values[0] - SAME_VALUE * descent.unit:
            self.until_refining, self.refinements = (1 + REFINE_AFTER) * descent.work, 0
        if not self.land.has_residuals:
            self.add_to_archive(descent.z)
        self._add_elite(descent.z, descent.merit, descent.unit)

    def _add_elite(self, point: Array, value: float, unit: float) -> None:
        values = self.elite_values
        if not values or value < values[0] - unit:
            self.moves_in_vain = 0
        rank = bisect.bisect_left(values, value - 5 * SAME_VALUE * unit)
        if rank < len(values) and values[rank] <= value + 5 * SAME_VALUE * unit:
            if value <= values[rank] + SAME_VALUE * unit:
                # Moving along a flat valley gives the next moves a new place to start from.
                self.elites[rank], values[rank] = point, min(value, values[rank])
            return
        self.elites.insert(rank, point)
        values.insert(rank, value)
        del self.elites[ELITE_SIZE:], values[ELITE_SIZE:]

    def population(self) -> tuple[Array, Array]:
        return np.vstack([*self.elites, self.members]), np.r_[self.elite_values, self.values]
