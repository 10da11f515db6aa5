"""SSm, the scatter search of Rodriguez-Fernandez, Egea and Banga (2006)."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from .base import Search
from .operators import distances
from .options import choice, count, flag, share

_MAX_BASINS = 200  # so that the distance filter and checkpoints stay cheap in a long run
_DECADES_ABOVE_ZERO = 8  # that logarithmic sampling spans where the lower bound is 0


@dataclass(frozen=True)
class SSmOptions:
    dim_refset: int = count(10, least=4)
    n_diverse: int | None = count(30, paper=None)
    n_subranges: int = count(4)
    log_sampling: bool = flag(True)
    combine_values: bool = flag(False, paper=True)
    initial_refset: str = choice("quality", "distance")
    n_regenerated: int | None = count(None)
    min_distance: float = share(1e-3)
    flat_tolerance: float = share(1e-4)
    merit_filter: bool = flag(True)
    distance_filter: bool = flag(True)
    filter_patience: int = count(1, paper=5)
    restart_after: int = count(6, paper=0, least=0)


class SSm(Search[SSmOptions]):
    def prepare(self) -> None:
        land = self.land
        self.frequencies = np.zeros((land.dim, self.options.n_subranges))
        floor = np.where(land.lower == 0, land.upper * 10.0**-_DECADES_ABOVE_ZERO, land.lower)
        self.is_log = (floor > 0) & (land.upper >= 1e3 * floor) & self.options.log_sampling
        self.is_log &= land.is_linear
        self.floor = np.where(self.is_log, floor, 1.0)
        self.members, self.values = np.empty((0, land.dim)), np.empty(0)
        self.is_new = np.empty(0, dtype=bool)  # Two old members have been combined already.
        self.basins, self.radii = np.empty((0, land.dim)), np.empty(0)
        self.merit_threshold = np.inf
        self.merit_refusals = self.distance_refusals = self.stalled = 0
        self.has_descended = False

    def unit(self, points: Array) -> Array:
        """The box scaled to [0, 1], by the logarithm where it is sampled so."""
        unit, logs = self.land.unit(points), self.is_log
        if logs.any():
            ratio = np.maximum(points[..., logs] / self.floor[logs], 1.0)
            unit[..., logs] = np.log(ratio) / np.log(self.land.upper[logs] / self.floor[logs])
        return unit

    def diverse(self, number: int) -> Array:
        """Eq. 18-22: a subrange is drawn the less often, the more often it has been."""
        land, parts = self.land, self.options.n_subranges
        unit, draws = self.rng.random((2, number, land.dim))
        axes = np.arange(land.dim)
        for row, draw in zip(unit, draws, strict=True):
            if (unused := self.frequencies[0] == 0).any():
                chosen = np.full(land.dim, unused.argmax())
            else:
                cumulative = (1 / self.frequencies).cumsum(1)
                chosen = (cumulative < (draw * cumulative[:, -1])[:, None]).sum(1)
            self.frequencies[axes, chosen] += 1
            row[:] = (chosen + row) / parts
        ratio = np.where(self.is_log, land.upper / self.floor, 1.0)
        points = np.where(self.is_log, self.floor * ratio**unit, land.lower + land.width * unit)
        return np.clip(points, land.lower, land.upper)

    @property
    def n_diverse(self) -> int:
        return max(self.options.n_diverse or 10 * self.options.dim_refset, self.options.dim_refset)

    def step(self) -> None:
        if not len(self.members):
            self._build_reference_set()
            return
        best_before = float(self.values[0])
        children = self._combine()
        values = self.evaluate(children)
        self.is_new[:] = False
        if self.land.has_local_solver and len(values):
            self._local_search(children, values)
        self._update(children, values)
        best = float(self.values[0])
        gained = best_before - best > self.options.flat_tolerance * abs(best)
        self.stalled = 0 if gained else self.stalled + 1
        if 0 < self.options.restart_after <= self.stalled:
            self.members, self.values = self.members[:0], self.values[:0]
            self.merit_threshold, self.stalled, self.has_descended = np.inf, 0, False
        elif not self.is_new.any():
            self._regenerate()

    def _build_reference_set(self) -> None:
        land, size = self.land, self.options.dim_refset
        pool = self.diverse(self.n_diverse)
        starts = slice(None) if self.iteration == 0 else slice(0)
        if self.options.initial_refset == "quality":  # eq. 23-25
            values = np.r_[self.start_values[starts], self.evaluate(pool)]
            pool = np.vstack([self.starts[starts], pool])
            chosen = self._farthest(pool, list(values.argsort(kind="stable")[: size // 2]), size)
            self.members, self.values = pool[chosen], values[chosen]
        else:
            given = self.starts[starts][self.start_values[starts].argsort()[: size - 3]]
            pool = np.vstack([land.lower, land.upper, (land.lower + land.upper) / 2, given, pool])
            members = pool[self._farthest(pool, list(range(3 + len(given))), size)]
            self.values, self.members = self.evaluate(members), members
        self.is_new = np.ones(size, dtype=bool)
        self._sort()

    def _farthest(self, pool: Array, chosen: list[int], size: int) -> list[int]:
        unit = self.unit(pool)
        while len(chosen) < size:
            chosen.append(int(distances(unit, unit[chosen]).argmax()))
        return chosen

    def _sort(self) -> None:
        order = self.values.argsort(kind="stable")
        self.members, self.values = self.members[order], self.values[order]
        self.is_new = self.is_new[order]

    def _combine(self) -> Array:
        """Eq. 26. Type 1 lies beyond the better member, 2 between them, 3 beyond the worse."""
        half, plan = len(self.members) // 2, []
        coins = iter(self.rng.random(len(self.members) ** 2).tolist())
        for i, j in itertools.combinations(range(len(self.members)), 2):
            if self.is_new[i] or self.is_new[j]:
                plan += [(i, j, kind) for kind in combination_types(i, j, half, next(coins))]
        better, worse, kinds = np.array(plan, dtype=np.intp).reshape(-1, 3).T
        land, on_values = self.land, self.options.combine_values
        members = land.to_values(self.members) if on_values else self.members
        first, second, kinds = members[better], members[worse], kinds[:, None]
        step = self.rng.random(first.shape) * (second - first) / 2
        children = np.where(kinds == 3, second, first) + np.where(kinds == 1, -step, step)
        return land.from_values(children) if on_values else children.clip(land.lower, land.upper)

    def _update(self, children: Array, values: Array) -> None:
        """Eq. 27-30."""
        options, unit = self.options, self.unit(children)
        members = self.unit(self.members)
        for index in values.argsort(kind="stable"):
            value, slot = values[index], int(self.values.argmax())
            if not value < self.values[slot]:
                break
            # The flat-zone rule comes first, as the cheaper one.
            is_best = value < self.values.min()
            flat = np.abs(self.values - value) <= options.flat_tolerance * abs(value)
            if not is_best and flat.any():
                continue
            gaps = ((members - unit[index]) ** 2).sum(1)
            if gaps.min() <= options.min_distance**2:
                if not is_best:
                    continue
                slot = int(gaps.argmin())
            elif flat.any():
                slot = int(flat.argmax())
            self.members[slot], self.values[slot], self.is_new[slot] = children[index], value, True
            members[slot] = unit[index]
        self._sort()

    def _regenerate(self) -> None:
        """Eq. 31-33: refill along the directions from the best that are most nearly new."""
        size = len(self.members)
        kept = max(1, size - (self.options.n_regenerated or size // 2))
        pool = self.diverse(self.n_diverse)
        origin = self.unit(self.members[0])
        directions = _normalized(self.unit(pool) - origin)
        known = _normalized(self.unit(self.members[1:kept]) - origin)
        overlap = np.abs(directions @ known.T).max(1, initial=0.0)
        for slot in range(kept, size):
            chosen = overlap.argmin()
            self.members[slot] = pool[chosen]
            overlap = np.maximum(overlap, np.abs(directions @ directions[chosen]))
            overlap[chosen] = np.inf
        self.values[kept:], self.is_new[kept:] = self.evaluate(self.members[kept:]), True
        self._sort()

    def _local_search(self, children: Array, values: Array) -> None:
        """From the best child that passes both filters. A filter that keeps refusing relaxes."""
        options, unit = self.options, self.unit(children)
        outside = values < np.inf
        if options.distance_filter and len(self.basins):
            squares = (unit**2).sum(1)[:, None] - 2 * unit @ self.basins.T + (self.basins**2).sum(1)
            outside &= (squares >= self.radii**2).all(1)
        if not outside.any():
            self.distance_refusals += 1
            if self.distance_refusals >= options.filter_patience:
                self.radii, self.distance_refusals = 0.8 * self.radii, 0
            return
        index = int(np.where(outside, values, np.inf).argmin())
        if options.merit_filter and values[index] >= self.merit_threshold:
            self.merit_refusals += 1
            if self.merit_refusals >= options.filter_patience:
                self.merit_threshold += 0.2 * (1 + abs(self.merit_threshold))
                self.merit_refusals = 0
            return
        self.merit_threshold = float(values[index])
        self.merit_refusals = self.distance_refusals = 0
        descent = self.land.descend(children[index].copy(), independent=not self.has_descended)
        self.has_descended = True
        end = self.unit(descent.z)
        self.basins = np.vstack([self.basins[1 - _MAX_BASINS :], end])
        self.radii = np.r_[self.radii[1 - _MAX_BASINS :], 0.75 * np.linalg.norm(end - unit[index])]
        if descent.merit < values[index]:
            children[index], values[index] = descent.z, descent.merit
            self.note(descent.z, descent.merit)

    def population(self) -> tuple[Array, Array]:
        return self.members, self.values

    def receive(self, point: Array, value: float) -> None:
        self.note(point, value)
        if len(self.members):
            self._update(point[None], np.array([value]))


def combination_types(better: int, worse: int, half: int, coin: float) -> tuple[int, ...]:
    """By the ranks of the two members: the better the pair, the more children."""
    if worse < half:
        return 1, 2, 2, 3
    if better < half:
        return 1, 2, 3
    return 2, 1 if coin < 0.5 else 3


def _normalized(vectors: Array) -> Array:
    return vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-300)
