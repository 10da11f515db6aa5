"""The cost as searches and local solvers see it. Every evaluation of a run passes through here.

A search step is a function of its state and of the answers it gets. So the answers since the
step began are kept in a journal, and a resumed run replays them to arrive where it was cut off.
"""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .box import Box
from .budget import Budget, Stop
from .constraints import INFEASIBLE, TOLERANCE, Constraints
from .pool import Pool
from .reading import Accuracy, Array, Model, Reading, Want
from .tally import NOWHERE, Optimum, Point, Tally, merged

Answer = TypeVar("Answer")
_TICK_SECONDS = 0.05


class Cost:
    def __init__(
        self, model: Model, box: Box, budget: Budget, constraints: Constraints | None = None
    ) -> None:
        self.model, self.box, self.budget, self.constraints = model, box, budget, constraints
        self.tally = Tally()
        self.roughest = model.roughest
        self.began = time.monotonic()
        self.pool: Pool | None = None
        self.on_reading: Callable[[Reading, Want], None] | None = None
        self.on_tick: Callable[[], None] | None = None  # may raise Stop
        self.stop_request = ""  # set by a signal handler or another thread
        self.best_elsewhere = math.inf  # on other islands
        self.journal: list[Any] = []
        self.replay: deque[Any] = deque()
        self._before_answer: Tally | None = None
        self._next_tick = self._slowest = self._target_margin = 0.0
        self.hold_back(0.0)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.began

    @property
    def settled_tally(self) -> Tally:
        """The tally as it was after the last answer in the journal."""
        return self._before_answer or self.tally

    def hold_back(self, share: float) -> None:
        """Keep that share of the budget for the end, and what verifying the best point takes."""
        evals, seconds = self.budget.max_evals, self.budget.max_time
        self._held_share = share
        self._last_eval = (
            evals - int(share and min(share * evals, 2000)) - (not self.model.is_exact)
        )
        held = min(share * seconds, 60.0) if share else 0.0
        if not self.model.is_exact:
            held += min(1.5 * self._slowest, 0.3 * seconds)
        self.deadline = self.model.deadline = self.began + seconds - held

    def begin_step(self) -> None:
        self.journal, tally = [], self.tally
        if not self.replay and tally.n_failures > 10 + 0.7 * tally.n_evals:
            tally.roughest = int(Accuracy.FINE)  # The rough step limit does not suit this model.
        self.roughest = max(self.model.roughest, Accuracy(tally.roughest))

    def begin_ending(self) -> None:
        """Release what was held back, and leave the step that was cut off."""
        self.journal, self.replay, self._before_answer = [], deque(), None
        self.hold_back(0.0)

    def remember(self, compute: Callable[[], Answer]) -> Answer:
        """Make what `compute` returns one answer in the journal."""
        if self.replay:
            answer = self.replay.popleft()
        else:
            self._before_answer = self.tally.snapshot()
            answer = compute()  # After a Stop, the snapshot stays for the checkpoint.
            self._before_answer = None
        self.journal.append(answer)
        return answer

    def values(self, points: Array) -> Array:
        """The merit of each row. Rows that violate constraints are moved, in place."""
        if self.constraints:
            for row in points:
                row[:] = self.repaired(row)
        ready = self._prefetch(points)
        try:
            return np.array([self.value(row, ready=ready) for row in points])
        finally:
            if ready:  # The run stopped, but these were paid for.
                self.tally.n_evals += len(ready)

    def value(self, z: Array, ready: deque[Reading] | None = None) -> float:
        if self.replay:
            merit = self.replay.popleft()
        else:
            reading = self.read(z, Want.VALUE, Accuracy.ROUGH, ready)
            merit = self.merit(reading) if self.constraints else reading.value
        self.journal.append(merit)
        return merit

    def _prefetch(self, points: Array) -> deque[Reading] | None:
        if not self.pool or self.replay:
            return None
        room = self._last_eval - self.tally.n_evals
        # A reading that is not exact can be followed by an evaluation that verifies it.
        count = int(min(len(points), room if self.model.is_exact else room / 2))
        rows = [self.box.outward(row) for row in points[: max(count, 0)]]
        return deque(self.pool.evaluate(rows, self.roughest, self.deadline, self._check_requests))

    def repaired(self, z: Array) -> Array:
        if not self.constraints:
            return z
        return self.constraints.project(z, self.box.lower, self.box.upper, self.box.outward)

    def merit(self, reading: Reading) -> float:
        if self.constraints and reading.value < math.inf:
            violation = self.constraints.violation(reading.point)
            if violation > TOLERANCE:
                return INFEASIBLE * violation
        return reading.value

    def read(
        self, z: Array, want: Want, accuracy: Accuracy, ready: deque[Reading] | None = None
    ) -> Reading:
        """One evaluation, outside the journal. Derivatives are in search coordinates."""
        tally, model = self.tally, self.model
        calls = model.calls_for_residuals if want & 1 else 1
        if ready:
            reading = ready.popleft()
        else:
            now = self._admit(calls)
            x = self.box.outward(z)
            reading = model.evaluate(x, want, max(accuracy, self.roughest))
            if not model.is_exact:
                self._note_duration(now)
            if want >= Want.GRADIENT:
                self.box.convert_derivatives(reading, x)
        tally.n_evals += calls
        if want >= Want.GRADIENT:
            tally.n_derivative_evals += 1
            tally.work += model.derivative_work
        else:
            tally.work += 1
        self._register(reading, want)
        return reading

    def _admit(self, calls: int) -> float:
        now = time.monotonic()
        if now >= self._next_tick or self.stop_request:
            self._check_requests()
        if self.tally.n_evals + calls > self._last_eval and self.tally.n_evals:
            raise Stop("max_evals")
        if now >= self.deadline and self.tally.n_evals:
            raise Stop("max_time")
        return now

    def _check_requests(self) -> None:
        self._next_tick = time.monotonic() + _TICK_SECONDS
        if self.on_tick:
            self.on_tick()
        if self.stop_request and self.tally.n_evals:
            raise Stop(self.stop_request)

    def _note_duration(self, start: float) -> None:
        if (duration := time.monotonic() - start) > self._slowest:
            self._slowest = duration
            self.hold_back(self._held_share)

    def _register(self, reading: Reading, want: Want) -> None:
        tally = self.tally
        if self.on_reading:
            self.on_reading(reading, want)
        if reading.value == math.inf:
            tally.n_failures += 1
            tally.last_failure = reading.failure
            return
        if want >= Want.GRADIENT:
            tally.note_good(self.point(reading))
        best = tally.verified if reading.exact else tally.best
        near_target = reading.value <= self.budget.target - self._target_margin
        if not (reading.value < best.merit or near_target):
            return
        point = self.point(reading)
        if point.merit < tally.best.merit:
            tally.best = point
            tally.note_gain(point, self.seconds)
        if reading.exact:
            if point.merit < best.merit:
                tally.verified = point
            if point.merit <= self.budget.target:
                raise Stop("target")
        elif (near_target or tally.verified.merit == math.inf) and self.has_room():
            error = self.verify(point.x, point.unit).value - point.value
            if near_target and error < math.inf:
                self._target_margin = error

    def point(self, reading: Reading) -> Point:
        return Point(self.merit(reading), reading.value, reading.point, reading.exact, reading.unit)

    def has_room(self) -> bool:
        return self.tally.n_evals < self._last_eval and time.monotonic() < self.deadline

    def verify(self, x: Array, unit: float = math.nan) -> Point:
        """The user's own objective at `x`. The caller makes sure that the budget allows it."""
        start = time.monotonic()
        reading = self.model.verify(x)
        self._note_duration(start)
        if unit > 0:
            reading.variance = unit
        if not self.tally.n_evals:
            self.tally.first = self.point(reading)
        self.tally.n_evals += 1
        self.tally.work += 1
        self._register(reading, Want.VALUE)
        return self.point(reading)

    def evaluate_start(self, x: Array) -> Point:
        self._admit(1)
        return self.verify(x)

    def position(self, x: Array) -> Array:
        """Where a vector of all free parameters lies in search coordinates."""
        return self.box.inward(x[self.model.searched])

    def begin_descent(self) -> tuple[float, float]:
        """The merit to beat, and the work so far."""
        self.tally.before_descent = self.tally.best
        return min(self.tally.best.merit, self.best_elsewhere), self.tally.work

    def end_descent(
        self, end: Point, converged: bool, independent: bool, polished: bool
    ) -> tuple[float, float]:
        """The merit of the end point, and the work so far."""
        tally = self.tally
        if not end.exact and end.merit < tally.verified.merit - 1e-3 * end.unit * (not polished):
            self._admit(1)
            end = self.verify(end.x, end.unit)
        # Loose values on the way down may be too low; the end of the descent speaks for them.
        candidates = (tally.verified, tally.before_descent)
        tally.best = min(candidates, key=lambda point: point.merit)
        tally.before_descent, self._target_margin = NOWHERE, 0.0
        tally.merit_at_gain = max(tally.merit_at_gain, tally.best.merit)
        if polished:
            return end.merit, tally.work
        tally.note_good(end)
        tally.n_descents += 1
        tally.n_independent += independent
        if converged and end.merit == end.value < math.inf:
            tally.optima = merged(tally.optima, Optimum(end, 1, int(independent)))
        return end.merit, tally.work
