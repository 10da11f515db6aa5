"""The record of a run: its counts, its best points and where its descents ended."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array

_MAX_OPTIMA = 50
_MAX_TWINS = 8
_MAX_TRACE = 400
_MAX_GOOD = 200
_GOOD = 4.0  # units above the best value
COUNTS = ("n_evals", "n_derivative_evals", "n_failures", "n_descents", "n_independent", "work")
SAME_VALUE = 0.1  # in the unit of an evaluation


class Point(NamedTuple):
    merit: float  # the value, or a huge number that grows with the violation of constraints
    value: float
    x: Array  # all free parameters
    exact: bool
    unit: float = 1.0

    @property
    def is_feasible(self) -> bool:
        return self.merit == self.value < math.inf


class Optimum(NamedTuple):
    point: Point
    hits: int  # descents that ended here
    independent_hits: int  # those among them whose start owed nothing to earlier descents
    # Far-apart ends with the same value, each with its share of the hits. They may be one ridge.
    twins: tuple[tuple[Array, int], ...] = ()


NOWHERE = Point(math.inf, math.inf, np.empty(0), False)


@dataclass
class RunRecord:
    """Its members are replaced and never changed, so a shallow copy is a snapshot."""

    n_evals: int = 0
    n_derivative_evals: int = 0
    n_failures: int = 0
    n_descents: int = 0
    n_independent: int = 0
    work: float = 0.0  # in evaluations of the value
    work_at_gain: float = 0.0
    work_at_verifying: float = 0.0
    descents_at_gain: int = 0
    merit_at_gain: float = math.inf
    failed_derivatives: int = 0  # since the last one that worked
    inherited_starts: int = 0  # the next descents, which may start from a checkpoint's optima
    self_check: str = ""  # how the fast path disagreed with the user's objective, if it did
    distrust: int = 0  # how many of the shortcuts were given up for that
    slope_checked: bool = False
    slope_doubted: bool = False
    second_opinions: int = 0  # points that the generated simulator failed at, and AMICI was given
    rescues: int = 0  # those among them that AMICI could simulate
    strikes: int = 0  # best points in a row at which the user's objective had no value
    refused: float = math.inf  # the merit of the last of them
    is_cheap: bool = False  # whether evaluations come from a generated simulator
    last_failure: str = ""
    roughest: int = 0  # the lowest accuracy in use
    best: Point = NOWHERE  # perhaps by loose tolerances
    verified: Point = NOWHERE
    before_descent: Point = NOWHERE
    first: Point = NOWHERE
    optima: tuple[Optimum, ...] = ()
    good_points: tuple[Point, ...] = ()  # a sample of the iterates that came near the best
    # Where each finished independent search ended, and how near to that counts as the same.
    searches: tuple[tuple[float, float], ...] = ()
    search_ends: tuple[Array, ...] = ()  # their points; earlier releases kept none
    trace: tuple[tuple[float, int, float], ...] = field(default=())  # seconds, evaluations, value

    def snapshot(self) -> RunRecord:
        twin = object.__new__(RunRecord)
        vars(twin).update(vars(self))
        return twin

    def note_gain(self, point: Point) -> None:
        if _gains(self.merit_at_gain, point):
            self.merit_at_gain = point.merit
            self.note_good(point)
            self.work_at_gain, self.descents_at_gain = self.work, self.n_descents

    def note_verified(self, point: Point, seconds: float) -> None:
        self.verified = point
        if point.merit == point.value and _gains(
            self.trace[-1][2] if self.trace else math.inf, point
        ):
            kept = self.trace[::2] if len(self.trace) >= _MAX_TRACE else self.trace
            self.trace = (*kept, (seconds, self.n_evals, point.value))

    def forget_loose_values(self) -> None:
        self.best, self.before_descent, self.merit_at_gain = (
            self.verified,
            NOWHERE,
            self.verified.merit,
        )
        self.optima = tuple(optimum for optimum in self.optima if optimum.point.exact)
        self.good_points = self.searches = self.search_ends = ()

    @property
    def good_limit(self) -> float:
        return self.best.merit + _GOOD * self.best.unit

    def note_good(self, point: Point) -> None:
        limit = self.good_limit
        if point.merit == point.value <= limit:
            kept = self.good_points
            if len(kept) >= _MAX_GOOD:
                kept = tuple(old for old in kept if old.merit <= limit)
                kept = kept[:: 2 if len(kept) > _MAX_GOOD / 2 else 1]
            self.good_points = (*kept, point)

    def to_state(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> RunRecord:
        points: dict[str, Any] = {
            k: Point(*state[k]) for k in ("best", "verified", "before_descent", "first")
        }
        return replace(
            cls(**(state | points)),
            optima=tuple(_optimum_from(*entry) for entry in state["optima"]),
            good_points=tuple(Point(*point) for point in state["good_points"]),
            trace=tuple(map(tuple, state["trace"])),
            searches=tuple(map(tuple, state.get("searches", ()))),
            search_ends=tuple(state.get("search_ends", ())),
        )

    def become(self, other: RunRecord) -> None:
        """In place, since the parts of a cost share one record."""
        vars(self).update(vars(other))


def _optimum_from(point: Any, hits: int, independent_hits: int, twins: Any = ()) -> Optimum:
    return Optimum(Point(*point), hits, independent_hits, tuple(map(tuple, twins)))


def _gains(before: float, point: Point) -> bool:
    return before - point.merit > max(SAME_VALUE * point.unit, 1e-6 * abs(point.merit))


def merged(
    optima: tuple[Optimum, ...], new: Optimum, keep_verified: bool = False
) -> tuple[Optimum, ...]:
    """During a run, optima with the same value count as one: on a ridge they share no point."""
    others, near = [], max(SAME_VALUE * new.point.unit, 1e-2)
    for old in optima:
        if abs(old.point.merit - new.point.merit) <= near and is_same(old.point, new.point):
            better = min(
                old.point, new.point, key=lambda at: (keep_verified and not at.exact, at.merit)
            )
            is_good = better.merit <= optima[0].point.merit + _GOOD * better.unit
            twins = _far_apart([*_places(old), *_places(new)]) if is_good else ()
            independent = old.independent_hits + new.independent_hits
            new = Optimum(better, old.hits + new.hits, independent, twins)
        else:
            others.append(old)
    return tuple(sorted([*others, new], key=lambda optimum: optimum.point.merit)[:_MAX_OPTIMA])


def _places(optimum: Optimum) -> tuple[tuple[Array, int], ...]:
    return optimum.twins or ((optimum.point.x, optimum.hits),)


def _far_apart(places: list[tuple[Array, int]]) -> tuple[tuple[Array, int], ...]:
    """The nearest two are joined, for as long as they are near or there are too many."""
    points, hits = np.array([x for x, _ in places]), [count for _, count in places]
    scaled = points / (np.abs(points).max(0) + 1e-300)
    gaps = np.abs(scaled[:, None] - scaled).mean(-1) + np.tril(np.full((len(hits),) * 2, np.inf))
    kept = list(range(len(hits)))
    while len(kept) > _MAX_TWINS or gaps.min() * points.shape[1] < 0.02:
        first, second = divmod(int(gaps.argmin()), len(hits))
        hits[first] += hits[second]
        gaps[second] = gaps[:, second] = np.inf
        kept.remove(second)
    return tuple((places[n][0], hits[n]) for n in kept)


def is_same(a: Point, b: Point) -> bool:
    if abs(a.merit - b.merit) <= SAME_VALUE * min(a.unit, b.unit):
        return True
    return abs(a.merit - b.merit) < 1e-2 and bool(np.allclose(a.x, b.x, rtol=1e-3, atol=1e-6))


def total(records: list[RunRecord]) -> RunRecord:
    """Several islands as one. What cannot be summed is the first one's."""
    joint = replace(records[0])
    for other in records[1:]:
        for name in COUNTS:
            setattr(joint, name, getattr(joint, name) + getattr(other, name))
        joint.best = min(joint.best, other.best, key=lambda point: point.merit)
        joint.verified = min(joint.verified, other.verified, key=lambda point: point.merit)
        joint.last_failure = joint.last_failure or other.last_failure
        joint.self_check = joint.self_check or other.self_check
        joint.good_points += other.good_points
        joint.searches += other.searches
        joint.search_ends += other.search_ends
        for optimum in other.optima:
            joint.optima = merged(joint.optima, optimum, keep_verified=True)
    return joint
