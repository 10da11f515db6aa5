"""DOPS (Sagar et al. 2018): particle sub-swarms, then dynamically dimensioned search (DDS)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Indices
from .base import Search
from .operators import dds, dds_moves, reflect
from .options import choice, count, flag, share

_PUBLISHED_BUDGET = 4000  # The schedules need a horizon where max_evals gives none.
_DDS_BLOCK = 40  # moves per step, after which an island reads its mail


@dataclass(frozen=True)
class DOPSOptions:
    variant: str = choice("dops", "dds")
    n_particles: int = count(20, paper=40, least=2)
    n_swarms: int = count(2, paper=5)
    regroup_every: int = count(10)
    inertia_start: float = share(0.7, paper=0.9)
    inertia_end: float = share(0.4)
    cognitive: float = share(1.5, most=4)
    social: float = share(1.5, most=4)
    inertia_on: str = choice("velocity", "position", paper="position")
    move_in_turn: bool = flag(False, paper=True)
    stall_gain: float = share(0.01)
    stall_iterations: int = count(4, least=0)
    radius: float = share(0.2)
    switch_back: bool = flag(True, paper=False)
    polish: bool = flag(True, paper=False)


class DOPS(Search[DOPSOptions]):
    def prepare(self) -> None:
        self.phase = "scatter"
        self.spent = self.cycle_start = self.cycles = 0  # in evaluations of this search
        self.current, self.current_value = self.best, math.inf  # the best of this cycle
        self.stalls = self.swarm_iterations = self.dds_done = self.dds_length = 0
        self.positions = self.velocities = self.own_best = np.empty((0, self.land.dim))
        self.own_values, self.swarm_of = np.empty(0), np.empty(0, dtype=np.intp)

    @property
    def polishes(self) -> bool:
        return self.land.has_local_solver and self.options.polish

    @property
    def horizon(self) -> float:
        """The evaluations that the schedules of this cycle span."""
        left = self.land.max_evals - len(self.starts) - self.cycle_start
        if not self.options.switch_back:
            return _PUBLISHED_BUDGET if left == math.inf else max(left, 2)
        has_cheap_descents = self.polishes and self.land.has_derivatives
        return max(min(left, (20 if has_cheap_descents else 100) * self.land.dim + 100), 2)

    def unused_options(self) -> dict[str, str]:
        of_swarms = vars(self.options).keys() - {"variant", "radius", "switch_back", "polish"}
        unused = dict.fromkeys(
            of_swarms if self.options.variant == "dds" else (), "DDS has no swarm"
        )
        return super().unused_options() | unused

    def step(self) -> None:
        getattr(self, f"_{self.phase}")()

    def _evaluate(self, points: Array) -> Array:
        values = self.evaluate(points)
        self.spent += len(points)
        self._keep(points[values.argmin()], values.min())
        return values

    def _keep(self, point: Array, value: float) -> None:
        if value < self.current_value:
            self.current, self.current_value = point.copy(), float(value)
            self.note(point, value)

    def _scatter(self) -> None:
        options, is_plain = self.options, self.options.variant == "dds"
        self.cycle_start, self.current_value = self.spent, math.inf
        self.stalls = self.swarm_iterations = 0
        # Tolson and Shoemaker start DDS from the best of max(5, 0.5 % of the budget) points.
        number = max(5, int(self.horizon / 200)) if is_plain else options.n_particles
        points = self.land.uniform(self.rng, number)
        values = self._evaluate(points)
        # Every other cycle goes on from the best point; the rest start afresh.
        if self.cycles % 2 == 1 or self.cycles == 0:
            known = (
                (self.starts, self.start_values)
                if not self.cycles
                else ([self.best], [self.best_value])
            )
            for slot, point, value in zip(values.argsort()[::-1], *known, strict=False):
                points[slot], values[slot] = point, value
            self._keep(self.best, self.best_value)
        self.positions, self.own_best, self.own_values = points, points.copy(), values
        self.velocities = np.zeros_like(points)
        self.phase = "swarm"
        if is_plain:
            self._begin_dds()

    def _swarm(self) -> None:
        options, size, before = self.options, len(self.positions), self.current_value
        if self.swarm_iterations % options.regroup_every == 0:
            self.swarm_of = self.rng.permutation(size) % options.n_swarms
        self.swarm_iterations += 1
        used = min((self.spent - self.cycle_start - 1) / (self.horizon - 1), 1.0)  # eq. 4
        inertia = options.inertia_start + used * (options.inertia_end - options.inertia_start)
        is_mate = self.swarm_of[:, None] == self.swarm_of
        # Sub-swarms do not see each other, so a turn moves one particle of each.
        turns = np.tril(is_mate, -1).sum(1) * options.move_in_turn
        for turn in range(turns.max() + 1):
            self._move(np.flatnonzero(turns == turn), is_mate, inertia)
        gained = before - self.current_value > options.stall_gain * abs(self.current_value)
        self.stalls = 0 if gained else self.stalls + 1
        if self.stalls > options.stall_iterations or (options.switch_back and used >= 0.3):
            self._begin_dds()

    def _move(self, which: Indices, is_mate: np.ndarray, inertia: float) -> None:
        options, z, velocities = self.options, self.positions[which], self.velocities[which]
        leaders = np.where(is_mate[which], np.minimum(self.own_values, 1e308), np.inf).argmin(1)
        pull = options.cognitive * self.rng.random(z.shape) * (self.own_best[which] - z)
        pull += options.social * self.rng.random(z.shape) * (self.own_best[leaders] - z)
        # Eq. 3 damps the position, which draws every particle toward the origin.
        moved = inertia * z if options.inertia_on == "position" else z + inertia * velocities
        points = reflect(moved + pull, self.land.lower, self.land.upper)
        values = self._evaluate(points)
        self.positions[which], self.velocities[which] = points, points - z
        better = values < self.own_values[which]
        self.own_best[which[better]], self.own_values[which[better]] = (
            points[better],
            values[better],
        )

    def _begin_dds(self) -> None:
        self.phase, self.dds_done = "dds", 0
        self.dds_length = int(max(self.horizon - (self.spent - self.cycle_start), 2))

    def _dds(self) -> None:
        land, rng = self.land, self.rng
        numbers = np.arange(self.dds_done, min(self.dds_done + _DDS_BLOCK, self.dds_length)) + 1
        moves = dds_moves(rng, numbers, self.dds_length, self.options.radius * land.width)
        self._keep(
            *dds(land.value, (self.current, self.current_value), moves, land.lower, land.upper)
        )
        self.spent += len(moves)
        self.dds_done += len(moves)
        if self.dds_done >= self.dds_length:
            self.phase = "finish_cycle"

    def _finish_cycle(self) -> None:
        if self.polishes and self.current_value < math.inf:
            descent = self.land.descend(self.current, independent=self.cycles % 2 == 0)
            self._keep(descent.z, descent.merit)
            self.spent += int(descent.work)
        self.cycles += 1
        self.phase = "scatter"

    def population(self) -> tuple[Array, Array]:
        return self.own_best, self.own_values

    def receive(self, point: Array, value: float) -> None:
        self._keep(point, value)
        if self.phase == "swarm":
            worst = self.own_values.argmax()
            self.positions[worst] = self.own_best[worst] = point
            self.own_values[worst] = value
