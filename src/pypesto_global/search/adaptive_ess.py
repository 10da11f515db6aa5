"""The default eSS: descents first, and a budget that goes to the moves that pay.

Each step makes one move, and ends in a descent:

    fresh     from the best of a few random points
    tethered  the same, after some steps with a spring toward the middle of the box
    slide     from a good optimum, after some steps with a spring toward a random point
    jump      from a good optimum with one parameter thrown far, and held there for some steps
    kick      from a good optimum, shaken or with some of its parameters drawn anew
    cross     from a mix of two good optima
    scatter   a generation of the published eSS, with its local search

A move earns a reward when its descent finds a new optimum among the best known. Its share of the
work follows its recent reward per work, and never falls to zero. Descents give up crawling early,
and only the best optimum is refined, once it has stood for a while.
"""

from __future__ import annotations

import math

import numpy as np

from ..arrays import Array
from ..cost.record import SAME_VALUE
from ..descent.solvers import Descent
from ..descent.tether import Tether
from .ess import ESS
from .operators import between, dds, dds_moves, reflect

MOVES = ("fresh", "tethered", "slide", "jump", "kick", "cross", "scatter")
PRIOR_SHARE = np.array([0.19, 0.15, 0.28, 0.2, 0.1, 0.05, 0.03])
ELITES_NEEDED = np.array([0, 0, 1, 1, 1, 2, 0])
NEEDS_RESIDUALS = np.isin(MOVES, ("tethered", "slide", "jump"))
SLIDE, JUMP = MOVES.index("slide"), MOVES.index("jump")
STRENGTHS = 0.7, 4.0  # the range of the tethers' springs
JUMP_STRENGTH = 0.1  # of the springs that keep the other parameters near
SHORTEST_JUMP = 0.15  # in the unit box
ELITE_SIZE = 10
FRESH_SAMPLES = 2  # The best of many is too often a flat model, from which no descent leads on.
KICK_SAMPLES = 3
PATIENCE = 8  # iterations of crawling per descent
REFINE_AFTER = 8  # times the work of the last descent into the best optimum
DEAR_GRADIENT = 30  # in evaluations of the value
CENTRAL = 0.6
MEMORY = 0.97  # of rewards and work, per step


class AdaptiveESS(ESS):
    def prepare(self) -> None:
        super().prepare()
        self.elites, self.elite_values = np.empty((0, self.land.dim)), np.empty(0)
        self.elite_tries = np.empty(0)  # kicks and slides since each was found
        self.jumps: list[int] = []  # still to come in this sweep: twice the parameter, +1 for up
        self.work, self.reward, self.owed = np.zeros((3, len(MOVES)))
        self.starts_used = self.refinements = 0
        self.until_refining = math.inf  # in work
        self.unit = 0.0  # a difference in value that matters, near the best point

    def step(self) -> None:
        if self.starts_used < min(len(self.starts), ELITE_SIZE):
            start = self.start_values.argsort(kind="stable")[self.starts_used]
            self.starts_used += 1
            self._admit(self.land.descend(self.starts[start].copy(), independent=True))
            return
        if self.until_refining <= 0:
            self._refine_best()
            return
        urgent = self._urgent_move()
        move = self._most_owed_move() if urgent is None else urgent
        descent, work = getattr(self, f"_{MOVES[move]}")()
        reward = self._admit(descent) if descent else 0.0
        work += descent.work if descent else 0.0
        self.until_refining -= work
        self.work *= MEMORY
        self.reward *= MEMORY
        self.work[move] += work
        self.reward[move] += reward
        if urgent is None:
            shares = self._shares() * self._possible()
            self.owed += work * shares / shares.sum()
            self.owed[move] -= work

    def descend(self, start: Array, independent: bool, tether: Tether | None = None) -> Descent:
        return self.land.descend(start, None, independent, tether, PATIENCE)

    def _refine_best(self) -> None:
        self.refinements += 1
        before = self.elite_values[0]
        end = self.land.refine(self.elites[0].copy(), 1e-4, PATIENCE * self.refinements)
        self.until_refining = math.inf
        self.elites[0], self.elite_values[0] = end.z, end.merit
        self.note(end.z, end.merit)
        if before - end.merit > 1e-3 * end.unit:
            self.until_refining = REFINE_AFTER * end.work
        order = self.elite_values.argsort(kind="stable")  # Its loose value may have been too low.
        self.elites, self.elite_values = self.elites[order], self.elite_values[order]
        self.elite_tries = self.elite_tries[order]

    def _most_owed_move(self) -> int:
        return int(np.where(self._possible(), self.owed + 1e-9 * PRIOR_SHARE, -np.inf).argmax())

    def _urgent_move(self) -> int | None:
        """One that is made out of turn."""
        is_possible = self._possible()
        if is_possible[SLIDE] and not self.elite_tries[0]:
            return SLIDE  # The first slide from a new best optimum is the likeliest to gain.
        if not self.work.any() or not len(self.elites):
            move = MOVES.index(("tethered", "fresh")[self.iteration % 2])
            return move if is_possible[move] else MOVES.index("fresh")
        return None

    def _possible(self) -> np.ndarray:
        return (len(self.elites) >= ELITES_NEEDED) & (self.land.has_residuals | ~NEEDS_RESIDUALS)

    def _shares(self) -> Array:
        mean_rate = (self.reward.sum() + 0.5) / self.work.sum()
        rate = (self.reward + 1.0) / (self.work * mean_rate + 1.0)
        prior = PRIOR_SHARE.copy()
        if len(self.elites):  # Slides from one optimum soon repeat themselves, and jumps take over.
            prior[SLIDE] *= 0.2 + 0.6 * self._elite_weights().sum()
            prior[JUMP] *= 2.0 - 1.7 / (1 + self.elite_tries[0] / 5)
        shares = prior * rate**2
        return 0.7 * shares / shares.sum() + 0.3 * prior / prior.sum()

    def _from_best_of(
        self, points: Array, independent: bool, tether: Tether | None = None, n_dds: int = 0
    ) -> tuple[Descent | None, float]:
        values = self.evaluate(points)
        if values.min() == np.inf:
            return None, len(points)
        land, start = self.land, (points[values.argmin()], values.min())
        if n_dds:  # Far from any fit, random steps gain more than the few gradients that they cost.
            moves = dds_moves(self.rng, np.arange(n_dds) + 1, n_dds, 0.2 * land.width)
            start = dds(land.value, start, moves, land.lower, land.upper)
        return self.descend(start[0], independent, tether), len(points) + n_dds

    def _central(self, count: int, spread: float) -> Array:
        """Modellers put their bounds around what they think plausible, so the middle pays."""
        unit = 0.5 + spread * (self.rng.random((count, self.land.dim)) - 0.5)
        return self.land.lower + self.land.width * unit

    def _tether(self, spread: float) -> Tether:
        strength = float(np.exp(self.rng.uniform(*np.log(STRENGTHS))))
        return Tether(self._central(1, spread)[0], strength)

    def _fresh(self) -> tuple[Descent | None, float]:
        land, spread = self.land, self.rng.choice((CENTRAL, 1.0), p=(0.6, 0.4))
        is_dear = not land.has_residuals and land.derivative_work >= DEAR_GRADIENT
        n_dds = int(3 * land.derivative_work) * is_dear
        return self._from_best_of(self._central(FRESH_SAMPLES, spread), True, None, n_dds)

    def _tethered(self) -> tuple[Descent | None, float]:
        # These starts all lean one way, so their agreement is no independent evidence.
        return self._from_best_of(self._central(FRESH_SAMPLES, CENTRAL), False, self._tether(0.3))

    def _slide(self) -> tuple[Descent | None, float]:
        chosen = self._pick_elite() if self.elite_tries[0] else 0
        self.elite_tries[chosen] += 1
        tether = self._tether(self.rng.choice((0.5, 1.0), p=(0.75, 0.25)))
        return self.descend(self.elites[chosen].copy(), False, tether), 0.0

    def _jump(self) -> tuple[Descent | None, float]:
        """A parameter may act only near one of its bounds, so all take turns toward both."""
        land, rng = self.land, self.rng
        elite = self.elites[0 if rng.random() < 0.6 else self._pick_elite()]
        self.jumps = self.jumps or rng.permutation(2 * land.dim).tolist()
        index, is_up = divmod(self.jumps.pop(), 2)
        way = (land.upper if is_up else land.lower)[index] - elite[index]
        if abs(way) <= SHORTEST_JUMP * land.width[index]:
            return None, 0.0
        share, start = rng.uniform(0.7, 1.0), elite.copy()
        for work in (1, 2):  # Where the model cannot be simulated, half the way may do.
            start[index] = elite[index] + share * way / work
            if land.value(start) < math.inf:
                return self.descend(start, False, Tether(start, JUMP_STRENGTH, index)), work
        return None, work

    def _elite_weights(self) -> Array:
        """The better the likelier; less so the more often it has been tried in vain."""
        return 0.5 ** np.arange(len(self.elites)) / (1 + self.elite_tries / 5)

    def _pick_elite(self) -> int:
        weights = self._elite_weights()
        return int(self.rng.choice(len(weights), p=weights / weights.sum()))

    def _kick(self) -> tuple[Descent | None, float]:
        land, rng, chosen = self.land, self.rng, self._pick_elite()
        self.elite_tries[chosen] += 1
        elite, drawn, coin = self.elites[chosen], land.uniform(rng, KICK_SAMPLES), rng.random()
        if coin < 0.5:  # Some parameters anew: an optimum is often wrong in one part of the model.
            is_new = rng.random(drawn.shape) < rng.uniform(0.1, 0.4)
            is_new[np.arange(KICK_SAMPLES), rng.integers(land.dim, size=KICK_SAMPLES)] = True
            points = np.where(is_new, drawn, elite)
        elif coin < 0.75:  # This draws parameters back from the bounds, where they have no effect.
            points = elite + rng.uniform(0.2, 0.6) * (drawn - elite)
        else:
            noise = rng.uniform(0.03, 0.15) * land.width * rng.standard_normal(drawn.shape)
            points = reflect(elite + noise, land.lower, land.upper)
        return self._from_best_of(points, False)

    def _cross(self) -> tuple[Descent | None, float]:
        land, rng, first = self.land, self.rng, self._pick_elite()
        second = (first + rng.integers(1, len(self.elites))) % len(self.elites)
        one, other = (np.tile(self.elites[i], (KICK_SAMPLES, 1)) for i in (first, second))
        if rng.random() < 0.5:
            points = between(rng, one, other, land.lower, land.upper)
        else:
            points = np.where(rng.random(one.shape) < 0.5, one, other)
        return self._from_best_of(points, False)

    def _scatter(self) -> tuple[Descent | None, float]:
        if not len(self.members):
            self.build_reference_set()
        return self.generation(), self.size**2

    def _admit(self, descent: Descent) -> float:
        """Keep the end of a descent if it is among the best. Returns the reward."""
        if descent.merit == np.inf:
            return 0.0
        if descent.merit < self.elite_values.min(initial=math.inf) - SAME_VALUE * descent.unit:
            self.until_refining, self.refinements = (1 + REFINE_AFTER) * descent.work, 0
        if self.note(descent.z, descent.merit) or not self.unit:
            self.unit = descent.unit
        self.add_to_archive(descent.z)
        return self._add_elite(descent.z, descent.merit, descent.unit)

    def _add_elite(self, point: Array, value: float, unit: float) -> float:
        alike = np.abs(self.elite_values - value) <= 5 * SAME_VALUE * unit
        if alike.any():
            index = alike.argmax()
            if value <= self.elite_values[index] + SAME_VALUE * unit:
                # Moving along a flat valley gives the next kicks a new place to start from.
                self.elites[index] = point
                self.elite_values[index] = min(value, self.elite_values[index])
            return 0.0
        rank = int(np.searchsorted(self.elite_values, value))
        self.elites = np.insert(self.elites, rank, point, axis=0)[:ELITE_SIZE]
        self.elite_values = np.insert(self.elite_values, rank, value)[:ELITE_SIZE]
        self.elite_tries = np.insert(self.elite_tries, rank, 0.0)[:ELITE_SIZE]
        return 0.4**rank * min(1.0, (len(self.elites) - 1) / 4)  # Among few, any ranks high.

    def population(self) -> tuple[Array, Array]:
        return np.vstack([self.elites, self.members]), np.r_[self.elite_values, self.values]

    def receive(self, point: Array, value: float) -> None:
        super().receive(point, value)
        self.note(point, value)
        self._add_elite(point, value, self.unit)
