"""Enhanced scatter search, as in Algorithms 1 and 2 of Penas et al. (2017)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Array, Indices
from ..descent.solvers import Descent
from .base import Search
from .operators import (
    balanced_choice,
    combine,
    go_beyond,
    later_duplicates,
    latin_hypercube,
    population_size,
)
from .options import count, flag, share

MAX_ARCHIVE = 200  # optima, so that distances and checkpoints stay cheap in a long run


@dataclass(frozen=True)
class ESSOptions:
    dim_refset: int | None = count(10, paper=None, least=3)
    n_diverse: int | None = count(30, paper=None)
    local_n1: int = count(1, least=0)
    local_n2: int = count(1, paper=10)
    balance: float = share(0.25, paper=0.5)
    n_change: int = count(20)
    min_distance: float = share(1e-3)
    best_sol: bool = flag(False)
    adaptive: bool = flag(True, paper=False)
    search_length: float = share(1.0, most=1000.0)
    fresh_share: float = share(0.15)


OF_DESCENTS = ("search_length", "fresh_share")  # the options that only the iterated descent has


class ESS(Search[ESSOptions]):
    def prepare(self) -> None:
        self.members, self.values = np.empty((0, self.land.dim)), np.empty(0)
        self.stuck = np.empty(0, dtype=np.intp)
        self.is_guest = np.empty(0, dtype=bool)  # the slot for solutions from other islands
        self.archive = np.empty((0, self.land.dim))  # local solutions, in the unit box
        self.generations = self.since_descent = 0

    @property
    def size(self) -> int:
        return self.options.dim_refset or population_size(self.land.dim)

    def step(self) -> None:
        if len(self.members):
            self.generation()
        else:
            self.build_reference_set()

    def build_reference_set(self) -> None:
        land, size = self.land, self.size
        n_diverse = max(self.options.n_diverse or 10 * land.dim, size)
        points = land.lower + land.width * latin_hypercube(self.rng, n_diverse, land.dim)
        points, values = self.with_starts(points, self.evaluate(points))
        order = values.argsort(kind="stable")
        best, rest = order[: size // 2], order[size // 2 :]
        self._append(points, values, np.r_[best, self.rng.permutation(rest)[: size - len(best)]])

    def _append(self, points: Array, values: Array, chosen: Indices) -> None:
        self.members = np.vstack([self.members, points[chosen]])
        self.values = np.r_[self.values, values[chosen]]
        self.stuck = np.r_[self.stuck, np.zeros(len(chosen), dtype=np.intp)]
        self.is_guest = np.r_[self.is_guest, np.zeros(len(chosen), dtype=bool)]

    def _sort_and_resize(self) -> None:
        if (missing := self.size - len(self.members)) > 0:
            points = self.land.uniform(self.rng, missing)
            self._append(points, self.evaluate(points), np.arange(missing))
        order = self.values.argsort(kind="stable")[: self.size]
        self.members, self.values = self.members[order], self.values[order]
        self.stuck, self.is_guest = self.stuck[order], self.is_guest[order]

    def _renew(self, indices: Indices) -> None:
        if len(indices):
            points = self.land.uniform(self.rng, len(indices))
            self.values[indices], self.members[indices] = self.evaluate(points), points
            self.stuck[indices] = 0

    def generation(self) -> Descent | None:
        land, best_before = self.land, self.best_value
        self._sort_and_resize()
        unit = land.unit(self.members)
        close = np.abs(unit[:, None] - unit).max(2) < self.options.min_distance
        if len(duplicates := later_duplicates(close)):
            self._renew(duplicates)
            self._sort_and_resize()
        children = combine(self.rng, self.members, land.lower, land.upper)
        values = self.evaluate(children.reshape(-1, land.dim)).reshape(children.shape[:2])
        self.stuck += 1
        for i, j in enumerate(values.argmin(1)):
            if values[i, j] < self.values[i]:
                parent, child = (self.members[i], self.values[i]), (children[i, j], values[i, j])
                found = go_beyond(self.rng, land.value, parent, child, land.lower, land.upper)
                children[i, j], values[i, j] = found
                self._replace(i, *found)
        self.generations += 1
        self.since_descent += 1
        descent = self._local_search(children, values, self.best_value < best_before)
        self._renew(np.flatnonzero(self.stuck > self.options.n_change))
        return descent

    def _replace(self, index: int, point: Array, value: float) -> None:
        self.members[index], self.values[index], self.stuck[index] = point, value, 0
        self.note(point, value)

    def _local_search(self, children: Array, values: Array, improved: bool) -> Descent | None:
        options, land = self.options, self.land
        if options.best_sol:
            is_due = improved
        elif len(self.archive):
            is_due = self.since_descent >= options.local_n2
        else:
            is_due = self.generations >= options.local_n1
        if not (is_due and land.has_local_solver and values.min() < np.inf):
            return None
        if options.best_sol or not len(self.archive):
            parent = int(self.values.argmin())
            start = self.members[parent].copy()
        else:
            flat = children.reshape(-1, land.dim)
            chosen = balanced_choice(land.unit(flat), values.ravel(), self.archive, options.balance)
            parent, start = chosen // values.shape[1], flat[chosen]
        descent = self.descend(start, not len(self.archive))
        self.since_descent = 0
        self.add_to_archive(descent.z)
        if descent.merit < self.values[parent]:
            self._replace(parent, descent.z, descent.merit)
        return descent

    def descend(self, start: Array, independent: bool) -> Descent:
        return self.land.descend(start, independent=independent)

    def add_to_archive(self, point: Array) -> None:
        unit = self.land.unit(point)
        if not (np.abs(self.archive - unit).max(1) < self.options.min_distance).any():
            self.archive = np.vstack([self.archive[1 - MAX_ARCHIVE :], unit])

    def unused_options(self) -> dict[str, str]:
        return super().unused_options() | dict.fromkeys(
            OF_DESCENTS, "the generations of eSS run alone"
        )

    def population(self) -> tuple[Array, Array]:
        return self.members, self.values

    def receive(self, point: Array, value: float) -> None:
        """Received solutions share one slot, so that they cannot take over the reference set."""
        if len(self.members):
            slot = int(self.is_guest.argmax() if self.is_guest.any() else self.values.argmax())
            self.is_guest[slot] = True
            if value < self.values[slot]:
                self._replace(slot, point, value)


def island_settings(number: int, dim: int, adaptive: bool) -> dict[str, Any]:
    """From aggressive (few members, frequent descents, by value) to conservative."""
    # Neighbours differ most, so that two islands already span a range.
    rank = (0, 5, 2, 7, 1, 9, 3, 6, 4, 8)[number % 10]
    children_per_dimension = (1, 3, 5, 5, 7, 10, 10, 12, 15, 20)[rank]
    size = max(4, round((1 + (1 + 4 * children_per_dimension * dim) ** 0.5) / 2))
    return {
        "dim_refset": min(size, 6 + 2 * rank) if adaptive else size,
        "local_n2": 1 + rank // 3 if adaptive else (1, 2, 4, 7, 10, 15, 20, 30, 50, 100)[rank],
        "balance": (0.0, 0.0, 0.25, 0.25, 0.25, 0.5, 0.5, 0.5, 0.75, 1.0)[rank],
    } | ({"search_length": 1 + rank / 6, "fresh_share": 0.1 + rank / 45} if adaptive else {})
