"""Runs short searches on generated code apart from the run's own cost, so that threads can.

A search is cut into *segments* of a fixed amount of work. A segment is a function of the state
before it, and the run takes them in order, search by search. So it does not matter which thread
computed them, or whether that was before AMICI's model had been built.
"""

from __future__ import annotations

import contextlib
import copy
import itertools
import math
import queue
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from ...objective.accounting.budget import Budget, Stop, StopReason
from ...objective.accounting.meter import TICK_SECONDS, Meter
from ...objective.accounting.record import COUNTS, RunRecord, merged
from ...objective.cost import Cost
from ...objective.likelihood.evaluation import Evaluation, Quantity

SEGMENT_WORK = 500  # in evaluations of the value: much beside handing over, and little to lose
State = dict[str, Any]  # a search's own, its record, and whether it has met the target
Revive = Callable[[Cost, Any, dict[str, Any]], Any]  # a search, from its options and its own state
Begin = Callable[[int], tuple[Any, State]]  # the options and the state of the search with a number
# The searches before this one never ask AMICI where generated code fails, so that they need not
# wait for its build. This one tries it at several points, and each later one as long as it helps.
_FIRST_TO_ASK = 8
_SLOW_SIZE = 1e6  # of a model whose search takes one thread about a quarter of an hour


@dataclass
class Segment:
    before: State
    after: State
    record: RunRecord  # of the whole search so far, with only this segment's optima and good points
    seen: list[tuple[Evaluation, Quantity]]  # for the user's history
    is_last: bool
    cut: BaseException | None  # what ended it early

    def added(self, name: str) -> Any:
        return getattr(self.record, name) - self.before["record"][name]


def threads_per_search(cost: Cost, cores: int) -> int:
    """Searches side by side waste no time, so a search gets helpers only if it would be slow alone,
    or if there are more cores than searches to make.
    """
    spare = cores // cost.meter.budget.wanted_searches
    return int(min(max(cost.model.size / _SLOW_SIZE, spare, 1), cost.model.most_threads, cores))


def first_state(search: Any, number: int) -> State:
    asked = 10**9 if number < _FIRST_TO_ASK else 0 if number == _FIRST_TO_ASK else 5
    record = RunRecord(second_opinions=asked)
    return {"search": search.state(), "record": record.to_state(), "has_met_target": False}


class SegmentRunner:
    """Computes segments on one thread, and its helpers."""

    def __init__(self, cost: Cost, revive: Revive, cores: int) -> None:
        self._main, self._revive, self._threads = cost, revive, threads_per_search(cost, cores)
        self.model = cost.model.for_thread()  # type: ignore[attr-defined]
        self._descent: Any = None
        self.evals_under_way: Callable[[], int] = lambda: 0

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
        search = self._revive(cost, options, copy.deepcopy(state["search"]))
        cut: BaseException | None = None
        self.evals_under_way = lambda: cost.record.n_evals - before.n_evals
        try:
            with self.model.on_threads(self._threads):
                while not search.is_over and cost.record.work < before.work + SEGMENT_WORK:
                    cost.begin_step()
                    search.step()
        except (Stop, KeyboardInterrupt) as error:
            cut = error
        self._descent, self.evals_under_way = cost.descent, lambda: 0
        if has_met_target := isinstance(cut, Stop) and cut.reason == StopReason.TARGET:
            cut = None  # The run's own objective will say whether it has.
        after = {
            "search": search.state(),
            "record": cost.record.to_state() | {"optima": (), "good_points": ()},
            "has_met_target": has_met_target or state["has_met_target"],
        }
        return Segment(state, after, cost.record, seen, search.is_over, cut)


def _add_counts(record: RunRecord, segment: Segment) -> None:
    for name in COUNTS:
        setattr(record, name, getattr(record, name) + segment.added(name))


def _absorb(cost: Cost, segment: Segment) -> None:
    """May raise Stop."""
    record = cost.record
    _add_counts(record, segment)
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

    def __init__(self, cost: Cost, cores: int, revive: Revive, number: int, begin: Begin) -> None:
        self._begin, self._present, self._numbers = begin, number, itertools.count(number)
        count = cores // threads_per_search(cost, cores)  # searches at once
        self._reach, self._max_evals = 2 * count, cost.meter.budget.max_evals
        self._needed = cost.meter.budget.wanted_searches  # They are begun in any case.
        self.cores = threading.Semaphore(count)  # The run's own thread takes one to work too.
        self._counts = RunRecord()  # of the segments that have ended
        self._moved, self._is_closed = threading.Condition(), False
        self._segments: dict[int, queue.SimpleQueue[Segment | BaseException]] = defaultdict(
            queue.SimpleQueue
        )
        self._runners = [SegmentRunner(cost, revive, cores) for _ in range(count)]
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
                while not self._is_closed and number >= max(
                    self._present + self._reach, self._needed
                ):
                    self._moved.wait()
            try:
                options, state = self._begin(number)
                while not self._is_closed:
                    with self.cores:
                        segment = runner.segment(options, state, self._max_evals, self._check)
                    self._count(segment)
                    segments.put(segment)
                    state = segment.after
                    if segment.is_last or segment.cut:
                        break
            except BaseException as error:
                segments.put(error)

    def _count(self, segment: Segment) -> None:
        with self._moved:
            _add_counts(self._counts, segment)

    @property
    def progress(self) -> RunRecord:
        """The counts of all that has been computed. A large model's first segment takes long."""
        record = copy.copy(self._counts)
        record.n_evals += sum(runner.evals_under_way() for runner in self._runners)
        return record

    def go_on_to(self, number: float) -> None:
        """Let them work up to that search, however far the run has got."""
        with self._moved:
            self._needed = number
            self._moved.notify_all()

    def has_ready(self, number: int) -> bool:
        with self._moved:
            return not self._segments[number].empty()

    @property
    def is_halted(self) -> bool:
        return self._is_closed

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

    def halt(self) -> None:
        """What has been computed can still be taken."""
        with self._moved:
            self._is_closed = True
            self._moved.notify_all()

    def close(self) -> Iterator[Segment]:
        """The segments that were not taken."""
        self.halt()
        for runner in self._runners:
            runner.model.cancel()
        for thread in self._threads:
            thread.join()
        left = [
            segments.get() for segments in self._segments.values() for _ in range(segments.qsize())
        ]
        return (segment for segment in left if isinstance(segment, Segment))


class Segments:
    """Takes the segments of a run's searches in their order, from threads or by computing them."""

    def __init__(self, cost: Cost, cores: int, revive: Revive, ahead: SearchThreads | None) -> None:
        self._cost, self._cores, self._revive, self._threads = cost, cores, revive, ahead
        self._runner: SegmentRunner | None = None

    @property
    def is_out_of_time(self) -> bool:
        """Whether the time ran out while AMICI's model was built."""
        return self._threads is not None and self._threads.is_halted

    def begin_threads(self, number: int, begin: Begin) -> SearchThreads:
        self._threads = SearchThreads(self._cost, self._cores, self._revive, number, begin)
        return self._threads

    def take(self, options: Any, state: State, number: int | None, begin: Begin) -> State:
        """The state after the next segment. Threads compute only the searches with a `number`."""
        log = self._cost.replay_log
        after = log.remember(lambda: self._take(options, state, number, begin))
        log.remember(self._cost.verifier.verify_if_due)
        return after

    def _take(self, options: Any, state: State, number: int | None, begin: Begin) -> State:
        cost, threads, segment = self._cost, self._threads, None
        if number is None or not (threads and threads.has_ready(number)):
            if self.is_out_of_time:
                raise Stop(StopReason.MAX_TIME)
            cost.meter.resume()  # It stands still while the run catches up with its head start.
        cost.meter.admit()
        if number is not None and (threads or self._cores > 1):
            segment = (threads or self.begin_threads(number, begin)).next_segment(
                number, cost.meter
            )
        fits = segment and segment.added("n_evals") <= cost.meter.evals_left
        if segment and fits and segment.cut and self.is_out_of_time:
            segment.cut = Stop(StopReason.MAX_TIME)
        elif segment is None or segment.cut or not fits:
            cost.meter.resume()
            segment = self._computed(options, state)
        _absorb(cost, segment)
        if segment.cut:
            raise segment.cut
        return segment.after

    def _computed(self, options: Any, state: State) -> Segment:
        meter = self._cost.meter
        self._runner = self._runner or SegmentRunner(self._cost, self._revive, self._cores)
        with self._threads.cores if self._threads else contextlib.nullcontext():
            return self._runner.segment(options, state, meter.evals_left, lambda: meter.admit(0))

    def close(self, keeps_early_work: bool) -> None:
        threads, self._threads, cost = self._threads, None, self._cost
        for segment in threads.close() if threads else ():
            if keeps_early_work and segment.added("n_evals") <= cost.meter.evals_left:
                with contextlib.suppress(Stop):
                    _absorb(cost, segment)
