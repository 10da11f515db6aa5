"""iEACOP and its baseline bEACOP (Tangherloni et al. 2024, Algorithms 1 to 7).

Where the authors' program, which made the paper's tables, departs from the text, this follows
the program.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Indices
from ..descent.solvers import Descent
from .base import Search
from .operators import balanced_choice, combine, go_beyond, later_duplicates, population_size
from .options import choice, count, flag, share

_MAX_ARCHIVE = 500  # optima, so that distances and checkpoints stay cheap in a long run


@dataclass(frozen=True)
class IEACOPOptions:
    variant: str = choice("ieacop", "beacop")
    population: int | None = count(None, least=3)
    n_diverse: int | None = count(None)
    n_change: int = count(20)
    epsilon: float = share(1e-3)
    local_n1: int = count(1, least=0)
    local_n2: int = count(10)
    balance: float = share(0.5)
    use_derivatives: bool = flag(True, paper=False)


class IEACOP(Search[IEACOPOptions]):
    def prepare(self) -> None:
        dim = self.land.dim
        self.members, self.values = np.empty((0, dim)), np.empty(0)
        self.stuck = np.empty(0, dtype=np.intp)
        self.archive = np.empty((0, dim))
        self.solvers = ["powell", "l-bfgs-b"]  # The one in favour comes first.
        self.apply_local = False
        self.since_best = 0  # last_B: local searches since the last new best point
        self.since_gain = 0  # last_R: iterations and local searches since then
        self.local_evals = 0  # n_Leval

    @property
    def polishes(self) -> bool:
        return self.land.has_local_solver and self.options.use_derivatives

    @property
    def _descends_cheaply(self) -> bool:
        return self.options.use_derivatives and self.land.has_derivatives

    def step(self) -> None:
        if not len(self.members):
            self._initialise()
            return
        land, options, best_before = self.land, self.options, self.best_value
        # Algorithm 3. A fresh member keeps the rank of the one that it replaces.
        close = (
            np.abs(self.members[:, None] - self.members) < options.epsilon * np.abs(self.members)
        ) | (self.members[:, None] == self.members)
        self._renew(later_duplicates(close.all(2)))
        children = combine(self.rng, self.members, land.lower, land.upper)
        values = self.evaluate(children.reshape(-1, land.dim)).reshape(children.shape[:2])
        self.local_evals += values.size
        self._update_population(children, values)
        improved = self.best_value < best_before
        if improved:
            self.since_best = self.since_gain = 0
            self.apply_local |= self.iteration - 1 >= 2 * options.n_change
        else:
            self.since_gain += 1
        if land.has_local_solver and self.best_value < np.inf:
            self._local_phase(children.reshape(-1, land.dim), values.ravel(), improved)
        if self.since_gain >= options.n_change:
            self.apply_local, self.since_gain = True, 0

    def _initialise(self) -> None:
        """Algorithm 2: the best half, and a half drawn from the rest."""
        size = self.options.population or population_size(self.land.dim)
        points = self.land.uniform(
            self.rng, max(self.options.n_diverse or 10 * self.land.dim, size)
        )
        points, values = self.with_starts(points, self.evaluate(points))
        order = values.argsort(kind="stable")
        drawn = self.rng.choice(order[size // 2 :], size - size // 2)
        chosen = np.r_[order[: size // 2], drawn]
        self.members, self.values = points[chosen], values[chosen]
        self.stuck, self.local_evals = np.zeros(size, dtype=np.intp), len(points)
        self._sort()

    def _sort(self) -> None:
        order = self.values.argsort(kind="stable")
        self.members, self.values = self.members[order], self.values[order]
        self.stuck = self.stuck[order]

    def _renew(self, indices: Indices) -> None:
        if len(indices):
            points = self.land.uniform(self.rng, len(indices))
            self.values[indices], self.members[indices] = self.evaluate(points), points
            self.stuck[indices] = 0

    def _update_population(self, children: Array, values: Array) -> None:
        """Algorithm 5."""
        land = self.land
        self.stuck += 1
        for i, j in enumerate(values.argmin(1)):
            if values[i, j] < self.values[i]:
                parent, child = (self.members[i], self.values[i]), (children[i, j], values[i, j])
                found = go_beyond(self.rng, land.value, parent, child, land.lower, land.upper)
                (self.members[i], self.values[i]), self.stuck[i] = found, 0
                self.note(*found)
        self._renew(np.flatnonzero(self.stuck > self.options.n_change))
        self._sort()

    def _local_phase(self, children: Array, values: Array, improved: bool) -> None:
        """Algorithm 1, lines 8 to 24, and Algorithm 6."""
        options = self.options

        def offspring() -> Array:
            return children[balanced_choice(children, values, self.archive, options.balance)]

        if options.variant == "beacop":
            # A gain of the last local search counts too, so Powell goes on while it gains.
            descent = self._descend(offspring() if self.since_best else self.best, "powell")
            self.since_best = 0 if self.note(descent.z, descent.merit) else self.since_best + 1
            self._store(descent.z)
        elif self._descends_cheaply:
            # A descent with derivatives costs about one iteration, so none waits for its turn.
            self._search_from(self.best if improved or not len(self.archive) else offspring())
        elif self.apply_local:
            if self.since_best == 0:
                self._search_from(self.best)
                if len(self.archive) > 1:
                    self._search_from(offspring())
            elif not len(self.archive):
                if self.local_evals >= options.local_n1:
                    self._search_from(self.best)
            elif (
                self.local_evals >= options.local_n2
                and (self.iteration - 1) % options.local_n2 == 0
            ):
                self._search_from(offspring())
            self.local_evals = 0

    def _descend(self, start: Array, solver: str) -> Descent:
        own = self.land.solver_is_named or self._descends_cheaply
        return self.land.descend(start.copy(), None if own else solver, not len(self.archive))

    def _search_from(self, start: Array) -> None:
        """Algorithm 7: if one solver brings no new best, try the other, and keep the better."""
        descent = self._descend(start, self.solvers[0])
        if not (self._check(descent) or self.land.solver_is_named or self._descends_cheaply):
            other = self._descend(start, self.solvers[1])
            self._check(other)
            if other.merit < descent.merit:
                descent, self.solvers = other, self.solvers[::-1]
        self._store(descent.z)

    def _check(self, descent: Descent) -> bool:
        self.apply_local = self.note(descent.z, descent.merit)
        if self.apply_local:
            self.since_best = self.since_gain = 0
            self._replace_worst(descent.z, descent.merit)
        else:
            self.since_best += 1
            self.since_gain += 1
        return self.apply_local

    def _replace_worst(self, point: Array, value: float) -> None:
        self.members[-1], self.values[-1], self.stuck[-1] = point, value, 0
        self._sort()

    def _store(self, point: Array) -> None:
        if not (self.archive == point).all(1).any():
            self.archive = np.vstack([self.archive[1 - _MAX_ARCHIVE :], point])

    def population(self) -> tuple[Array, Array]:
        return self.members, self.values

    def receive(self, point: Array, value: float) -> None:
        if self.note(point, value):
            self._replace_worst(point, value)
