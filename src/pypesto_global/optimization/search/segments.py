"""Runs short searches on generated code apart from the run's own cost, so that threads can.

A search is cut into *segments* of a fixed amount of work. A segment is a function of the state before it,
and the run takes the segments in order, search by search. So it does not matter who computed them.
"""

from __future__ import annotations

import copy
import itertools
import math
import queue
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...objective.accounting.budget import SEARCHES, Budget, Stop, StopReason
from ...objective.accounting.meter import TICK_SECONDS, Meter
from ...objective.accounting.record import COUNTS, RunRecord, merged
from ...objective.cost import Cost
from ...objective.likelihood.evaluation import Evaluation, Quantity
from .base import Landscape
from .basin_hopping import BasinHopping
from .short_search import ShortSearch

SEGMENT_WORK = 500  # in evaluations of the value
State = dict[str, Any]  # a search's own, its record, and whether it has met the target


@dataclass
class Segment:
    before: State
    after: State
    record: (
        RunRecord  # of the whole search so far, but with only this segment's optima and good points
    )
    seen: list[tuple[Evaluation, Quantity]]  # for the user's history
    is_last: bool
    cut: BaseException | None  # what ended it early

    def added(self, name: str) -> Any:
        return getattr(self.record, name) - self.before["record"][name]


def first_state(search: ShortSearch, asks_amici: bool) -> State:
    """Only one search tries AMICI at several points before it knows that to help."""
    record = RunRecord(second_opinions=0 if asks_amici else 5)
    return {"search": search.state(), "record": record.to_state(), "has_met_target": False}


class SegmentRunner:
    """Computes segments on one thread."""

    def __init__(self, land: Landscape) -> None:
        self._main = land.cost
        self.model = land.cost.model.for_thread()  # type: ignore[attr-defined]
        self._descent: Any = None

    def segment(
        self, options: Any, state: State, max_evals: float, on_tick: Callable[[], Any]
    ) -> Segment:
        before, main = RunRecord.from_state(state["record"]), self._main
        target = -math.inf if state["has_met_target"] else main.meter.budget.target
        cost = Cost(self.model, main.box, Budget(before.n_evals + max_evals + 1, target=target))
        cost.record.become(before)
        cost.descent, cost.verifier.verifies, cost.meter.on_tick = self._descent, False, on_tick
        seen: list[tuple[Evaluation, Quantity]] = []
        if main.on_evaluation:
            cost.on_evaluation = lambda *pair: seen.append(pair)
        kind = BasinHopping if "here" in state["search"] else ShortSearch
        search = kind(Landscape(cost, "auto", True), options, np.random.default_rng(0))
        search.restore(copy.deepcopy(state["search"]))
        cut: BaseException | None = None
        try:
            while not search.is_over and cost.record.work < before.work + SEGMENT_WORK:
                cost.begin_step()
                search.step()
        except (Stop, KeyboardInterrupt) as error:
            cut = error
        self._descent = cost.descent
        if has_met_target := isinstance(cut, Stop) and cut.reason == StopReason.TARGET:
            cut = None  # The run's own objective will say whether it has.
        after = {
            "search": search.state(),
            "record": cost.record.to_state() | {"optima": (), "good_points": ()},
            "has_met_target": has_met_target or state["has_met_target"],
        }
        return Segment(state, after, cost.record, seen, search.is_over, cut)


def absorb(cost: Cost, segment: Segment) -> None:
    """May raise Stop."""
    record = cost.record
    for name in COUNTS:
        setattr(record, name, getattr(record, name) + segment.added(name))
    record.last_failure = segment.record.last_failure or record.last_failure
    for optimum in segment.record.optima:
        record.optima = merged(record.optima, optimum)
    for pair in segment.seen:
        cost.on_evaluation(*pair)  # type: ignore[misc]
    if segment.record.best.merit < segment.before["record"]["best"][0]:
        cost.verifier.offer(segment.record.best)
    for point in segment.record.good_points:
        record.note_good(point)


class SearchThreads:
    """Threads that work on the present search and the next ones."""

    def __init__(
        self, land: Landscape, number: int, begin: Callable[[int], tuple[Any, State]]
    ) -> None:
        """`begin` gives the options and the state of the search with a number."""
        self._begin, self._present, self._numbers = begin, number, itertools.count(number)
        self._reach, self._max_evals = 2 * land.cores, land.max_evals
        self.cores = threading.Semaphore(land.cores)  # The run's own thread takes one to work too.
        self._moved, self._is_closed = threading.Condition(), False
        self._segments: dict[int, queue.SimpleQueue[Segment | BaseException]] = defaultdict(
            queue.SimpleQueue
        )
        self._runners = [SegmentRunner(land) for _ in range(land.cores)]
        self._threads = [
            threading.Thread(target=self._work, args=(r,), daemon=True) for r in self._runners
        ]
        for thread in self._threads:
            thread.start()

    def _work(self, runner: SegmentRunner) -> None:
        while not self._is_closed:
            with self._moved:
                number = next(self._numbers)
                segments = self._segments[number]
                while not self._is_closed and number >= max(self._present + self._reach, SEARCHES):
                    self._moved.wait()
            try:
                options, state = self._begin(number)
                while not self._is_closed:
                    with self.cores:
                        segment = runner.segment(options, state, self._max_evals, self._check)
                    segments.put(segment)
                    state = segment.after
                    if segment.is_last or segment.cut:
                        break
            except BaseException as error:
                segments.put(error)

    def _check(self) -> None:
        if self._is_closed:
            raise Stop(StopReason.INTERRUPTED)

    def next_segment(self, number: int, meter: Meter) -> Segment:
        with self._moved:
            self._segments.pop(number - 1, None)
            self._present, segments = number, self._segments[number]
            self._moved.notify_all()
        while True:
            try:
                found = segments.get(timeout=TICK_SECONDS)
            except queue.Empty:
                meter.admit(0)
                continue
            if isinstance(found, BaseException):
                raise found
            return found

    def close(self) -> Iterator[Segment]:
        """The segments that were not taken."""
        with self._moved:
            self._is_closed = True
            self._moved.notify_all()
        for runner in self._runners:
            runner.model.cancel()
        for thread in self._threads:
            thread.join()
        left = [
            segments.get() for segments in self._segments.values() for _ in range(segments.qsize())
        ]
        return (segment for segment in left if isinstance(segment, Segment))
