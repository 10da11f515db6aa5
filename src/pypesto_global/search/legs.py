"""Runs short searches on generated code apart from the run's own cost, so that threads can.

A search is cut into *legs* of a fixed amount of work. A leg is a function of the state before it,
and the run takes the legs in order, search by search. So it does not matter who computed them.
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

from ..cost.budget import SEARCHES, Budget, Stop, StopReason
from ..cost.cost import Cost
from ..cost.meter import TICK_SECONDS, Meter
from ..cost.record import COUNTS, RunRecord, merged
from ..likelihood.evaluation import Evaluation, Quantity
from .base import Landscape
from .short_search import ShortSearch
from .walk import Walk

LEG_WORK = 500  # in evaluations of the value
State = dict[str, Any]  # a search's own, its record, and whether it has met the target


@dataclass
class Leg:
    before: State
    after: State
    record: RunRecord  # of the whole search so far, but with only this leg's optima and good points
    seen: list[tuple[Evaluation, Quantity]]  # for the user's history
    is_last: bool
    cut: BaseException | None  # what ended it early

    def added(self, name: str) -> Any:
        return getattr(self.record, name) - self.before["record"][name]


def first_state(search: ShortSearch, asks_amici: bool) -> State:
    """Only one search tries AMICI at several points before it knows that to help."""
    record = RunRecord(second_opinions=0 if asks_amici else 5)
    return {"search": search.state(), "record": record.to_state(), "has_met_target": False}


class Runner:
    """Computes legs on one thread."""

    def __init__(self, land: Landscape) -> None:
        self._main = land.cost
        self.model = land.cost.model.for_thread()  # type: ignore[attr-defined]
        self._descent: Any = None

    def leg(self, options: Any, state: State, max_evals: float, on_tick: Callable[[], Any]) -> Leg:
        before, main = RunRecord.from_state(state["record"]), self._main
        target = -math.inf if state["has_met_target"] else main.meter.budget.target
        cost = Cost(self.model, main.box, Budget(before.n_evals + max_evals + 1, target=target))
        cost.record.become(before)
        cost.descent, cost.verifier.verifies, cost.meter.on_tick = self._descent, False, on_tick
        seen: list[tuple[Evaluation, Quantity]] = []
        if main.on_evaluation:
            cost.on_evaluation = lambda *pair: seen.append(pair)
        kind = Walk if "here" in state["search"] else ShortSearch
        search = kind(Landscape(cost, "auto", True), options, np.random.default_rng(0))
        search.restore(copy.deepcopy(state["search"]))
        cut: BaseException | None = None
        try:
            while not search.is_over and cost.record.work < before.work + LEG_WORK:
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
        return Leg(state, after, cost.record, seen, search.is_over, cut)


def absorb(cost: Cost, leg: Leg) -> None:
    """May raise Stop."""
    record = cost.record
    for name in COUNTS:
        setattr(record, name, getattr(record, name) + leg.added(name))
    record.last_failure = leg.record.last_failure or record.last_failure
    for optimum in leg.record.optima:
        record.optima = merged(record.optima, optimum)
    for pair in leg.seen:
        cost.on_evaluation(*pair)  # type: ignore[misc]
    if leg.record.best.merit < leg.before["record"]["best"][0]:
        cost.verifier.offer(leg.record.best)
    for point in leg.record.good_points:
        record.note_good(point)


class Crew:
    """Threads that work on the present search and the next ones."""

    def __init__(
        self, land: Landscape, number: int, begin: Callable[[int], tuple[Any, State]]
    ) -> None:
        """`begin` gives the options and the state of the search with a number."""
        self._begin, self._present, self._numbers = begin, number, itertools.count(number)
        self._reach, self._max_evals = 2 * land.cores, land.max_evals
        self.cores = threading.Semaphore(land.cores)  # The run's own thread takes one to work too.
        self._moved, self._is_closed = threading.Condition(), False
        self._legs: dict[int, queue.SimpleQueue[Leg | BaseException]] = defaultdict(
            queue.SimpleQueue
        )
        self._runners = [Runner(land) for _ in range(land.cores)]
        self._threads = [
            threading.Thread(target=self._work, args=(r,), daemon=True) for r in self._runners
        ]
        for thread in self._threads:
            thread.start()

    def _work(self, runner: Runner) -> None:
        while not self._is_closed:
            with self._moved:
                number = next(self._numbers)
                legs = self._legs[number]
                while not self._is_closed and number >= max(self._present + self._reach, SEARCHES):
                    self._moved.wait()
            try:
                options, state = self._begin(number)
                while not self._is_closed:
                    with self.cores:
                        leg = runner.leg(options, state, self._max_evals, self._check)
                    legs.put(leg)
                    state = leg.after
                    if leg.is_last or leg.cut:
                        break
            except BaseException as error:
                legs.put(error)

    def _check(self) -> None:
        if self._is_closed:
            raise Stop(StopReason.INTERRUPTED)

    def next_leg(self, number: int, meter: Meter) -> Leg:
        with self._moved:
            self._legs.pop(number - 1, None)
            self._present, legs = number, self._legs[number]
            self._moved.notify_all()
        while True:
            try:
                found = legs.get(timeout=TICK_SECONDS)
            except queue.Empty:
                meter.admit(0)
                continue
            if isinstance(found, BaseException):
                raise found
            return found

    def close(self) -> Iterator[Leg]:
        """The legs that were not taken."""
        with self._moved:
            self._is_closed = True
            self._moved.notify_all()
        for runner in self._runners:
            runner.model.cancel()
        for thread in self._threads:
            thread.join()
        left = [legs.get() for legs in self._legs.values() for _ in range(legs.qsize())]
        return (leg for leg in left if isinstance(leg, Leg))
