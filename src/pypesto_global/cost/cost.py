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

from ..arrays import Array
from ..likelihood.compiled import CompiledModel
from ..likelihood.evaluation import GENERATED, Evaluation, Model, Quantity
from ..simulation.interface import Accuracy
from .box import Box
from .budget import Budget, Stop, StopReason
from .constraints import INFEASIBLE, TOLERANCE, Constraints
from .differences import STEPS
from .pool import Pool
from .record import NOWHERE, Optimum, Point, RunRecord, is_same, merged
from .self_check import Disagreement, SelfCheck

Answer = TypeVar("Answer")
_VERIFYING_WORK = 3000  # AMICI at its own tolerances costs about 100 generated evaluations.
_TICK_SECONDS = 0.05
_CHECK_ROOM = 2 * len(STEPS) + 6  # the most evaluations that a self-check takes


class Cost:
    def __init__(
        self, model: Model, box: Box, budget: Budget, constraints: Constraints | None = None
    ) -> None:
        self.model, self.box, self.budget, self.constraints = model, box, budget, constraints
        self.record, self.n_free = RunRecord(), model.n_free
        self.roughest = model.roughest
        self.began = time.monotonic()
        self._defers = model.engine.name == GENERATED
        # Moves a point from the soft limits that a search sees to the true ones.
        self.meet_limits: Callable[[Cost, Point], Point] | None = None
        self.verifies = True  # False for a descent whose values are not the user's objective
        self.workspace: Any = None  # of the compiled descent
        self.spare_workspace: Any = None  # of one that runs within it
        self.pool: Pool | None = None
        self.self_check: SelfCheck | None = None
        self.on_evaluation: Callable[[Evaluation, Quantity], None] | None = None
        self.on_tick: Callable[[], None] | None = None  # may raise Stop
        self.stop_request: StopReason | None = None  # set by a signal handler or another thread
        self.best_elsewhere = math.inf  # on other islands
        self.journal: list[Any] = []
        self.replay: deque[Any] = deque()
        self._before_answer: RunRecord | None = None
        self._next_tick = self._slowest = self._target_margin = 0.0
        self.hold_back(0.0)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.began

    @property
    def settled_record(self) -> RunRecord:
        """The record as it was after the last answer in the journal."""
        return self._before_answer or self.record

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
        self.journal, record = [], self.record
        if not self.replay and record.n_failures > 10 + 0.7 * record.n_evals:
            # The loose step limits do not suit this model.
            is_hopeless = record.n_failures > 30 + 0.9 * record.n_evals
            record.roughest = max(
                record.roughest, int(Accuracy.FULL if is_hopeless else Accuracy.FINE)
            )
        self.roughest = max(self.model.roughest, Accuracy(record.roughest))

    def begin_ending(self) -> None:
        """Release what was held back, and leave the step that was cut off."""
        self.journal, self.replay, self._before_answer = [], deque(), None
        self.hold_back(0.0)

    def remember(self, compute: Callable[[], Answer]) -> Answer:
        """Make what `compute` returns one answer in the journal."""
        if self.replay:
            answer = self.replay.popleft()
        else:
            self._before_answer = self.record.snapshot()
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
                self.record.n_evals += len(ready)

    def value(self, z: Array, ready: deque[Evaluation] | None = None) -> float:
        if self.replay:
            merit = self.replay.popleft()
        else:
            evaluation = self.read(z, Quantity.VALUE, Accuracy.ROUGH, ready)
            merit = self.merit(evaluation) if self.constraints else evaluation.value
        self.journal.append(merit)
        return merit

    def _prefetch(self, points: Array) -> deque[Evaluation] | None:
        if not self.pool or self.replay:
            return None
        room = self._last_eval - self.record.n_evals
        # An evaluation that is not exact can be followed by an evaluation that verifies it.
        count = int(min(len(points), room if self.model.is_exact else room / 2))
        rows = [self.box.outward(row) for row in points[: max(count, 0)]]
        return deque(self.pool.evaluate(rows, self.roughest, self.deadline, self._check_requests))

    def repaired(self, z: Array) -> Array:
        if not self.constraints:
            return z
        return self.constraints.project(z, self.box.lower, self.box.upper, self.box.outward)

    def merit(self, evaluation: Evaluation) -> float:
        violation = evaluation.violation
        if self.constraints and evaluation.value < math.inf:
            violation = max(violation, self.constraints.violation(evaluation.point))
        return INFEASIBLE * violation if violation > TOLERANCE else evaluation.value

    def read(
        self,
        z: Array,
        quantity: Quantity,
        accuracy: Accuracy,
        ready: deque[Evaluation] | None = None,
    ) -> Evaluation:
        """One evaluation, outside the journal. Derivatives are in search coordinates."""
        record, model = self.record, self.model
        calls = model.calls_for_residuals if quantity & 1 else 1
        if ready:
            evaluation = ready.popleft()
        else:
            now = self._admit(calls)
            x = self.box.outward(z)
            evaluation = model.evaluate(x, quantity, max(accuracy, self.roughest))
            if not model.is_exact:
                self._note_duration(now)
        if isinstance(model, CompiledModel) and _has_failed(evaluation, quantity):
            evaluation = self._second_opinion(model, z, quantity, accuracy) or evaluation
        if quantity >= Quantity.GRADIENT:
            self.box.convert_derivatives(evaluation, self.box.outward(z))
        record.n_evals += calls
        if quantity >= Quantity.GRADIENT:
            record.n_derivative_evals += 1
            record.work += model.derivative_work
        else:
            record.work += 1
        self._register(evaluation, quantity)
        return evaluation

    def _second_opinion(
        self, model: CompiledModel, z: Array, quantity: Quantity, accuracy: Accuracy
    ) -> Evaluation | None:
        """AMICI fails at a hundred times the cost, so it is asked as often as it has helped."""
        record = self.record
        if record.second_opinions >= 5 + 10 * record.rescues + record.n_evals / 2000:
            return None
        record.second_opinions += 1
        found = model.on_amici.evaluate(self.box.outward(z), quantity, max(accuracy, self.roughest))
        record.rescues += not _has_failed(found, quantity)
        return found

    def admit_many(self) -> float:
        """How many evaluations compiled code may make by itself. May raise Stop."""
        self._admit(1)
        return self._last_eval - self.record.n_evals

    def count(self, n_plain: int, n_sensitive: int = 0, n_failed: int = 0) -> None:
        record = self.record
        record.n_evals += n_plain + n_sensitive
        record.n_derivative_evals += n_sensitive
        record.n_failures += n_failed
        # Rounded, so that the sum does not depend on how the evaluations are grouped.
        record.work += n_plain + n_sensitive * round(4 * self.model.derivative_work) / 4

    def _admit(self, calls: int) -> float:
        now = time.monotonic()
        if now >= self._next_tick or self.stop_request:
            self._check_requests()
        if self.record.n_evals + calls > self._last_eval and self.record.n_evals:
            raise Stop(StopReason.MAX_EVALS)
        if now >= self.deadline and self.record.n_evals:
            raise Stop(StopReason.MAX_TIME)
        return now

    def _check_requests(self) -> None:
        self._next_tick = time.monotonic() + _TICK_SECONDS
        if self.on_tick:
            self.on_tick()
        if self.stop_request and self.record.n_evals:
            raise Stop(self.stop_request)

    def _note_duration(self, start: float) -> None:
        if (duration := time.monotonic() - start) > self._slowest:
            self._slowest = duration
            self.hold_back(self._held_share)

    def _register(self, evaluation: Evaluation, quantity: Quantity) -> None:
        record = self.record
        if self.on_evaluation:
            self.on_evaluation(evaluation, quantity)
        if evaluation.value == math.inf:
            record.n_failures += 1
            record.last_failure = evaluation.failure
            return
        if quantity >= Quantity.GRADIENT:
            record.note_good(self.point(evaluation))
        best = record.verified if evaluation.exact else record.best
        if evaluation.value < best.merit or evaluation.value <= self.loose_target:
            self.offer(self.point(evaluation))

    @property
    def loose_target(self) -> float:
        """The value from loose tolerances at which the target may have been reached."""
        return self.budget.target - self._target_margin

    def offer(self, point: Point) -> None:
        """Keep the point if it is the best. May raise Stop."""
        record, near_target = self.record, point.value <= self.loose_target
        if point.merit < record.best.merit:
            record.best = point
            record.note_gain(point)
        if point.exact:
            if point.merit < record.verified.merit:
                record.note_verified(point, self.seconds)
            if point.merit <= self.budget.target:
                raise Stop(StopReason.TARGET)
        elif (
            (near_target or record.verified.merit == math.inf) and self.has_room() and self.verifies
        ):
            error = self.verify(point).value - point.value
            if near_target and error < math.inf:
                self._target_margin = error

    def point(self, evaluation: Evaluation) -> Point:
        return Point(
            self.merit(evaluation),
            evaluation.value,
            evaluation.point,
            evaluation.exact,
            evaluation.unit,
        )

    def has_room(self) -> bool:
        return self.record.n_evals < self._last_eval and time.monotonic() < self.deadline

    def verify(self, point: Point) -> Point:
        """The user's own objective there. The caller makes sure that the budget allows it."""
        if self.meet_limits and point.value < math.inf:
            point = self.meet_limits(self, point)
        start = time.monotonic()
        evaluation = self.model.verify(point.x)
        self._note_duration(start)
        if point.unit > 0:
            evaluation.variance = point.unit
        if not self.record.n_evals:
            self.record.first = self.point(evaluation)
        self.count(1)
        self.record.work_at_verifying = self.record.work
        is_best = self.merit(evaluation) < self.record.verified.merit
        self._register(evaluation, Quantity.VALUE)
        if is_best and self.self_check and self.record.n_evals + _CHECK_ROOM < self._last_eval:
            self.self_check.compare_value(evaluation, point.value)
            if not self.record.slope_checked and time.monotonic() < self.deadline:
                self._check_slope(self.self_check, evaluation)
        return self.point(evaluation)

    def _check_slope(self, check: SelfCheck, evaluation: Evaluation) -> None:
        """Generated and adjoint derivatives may be far off at a wild start, and get a second."""
        record = self.record
        try:
            check.compare_slope(evaluation)
        except Disagreement:
            if record.slope_doubted or not (self._defers or self.model.route == "adjoint"):
                raise
            record.slope_doubted = True
        else:
            record.slope_checked = True

    def is_tame(self, z: Array) -> bool:
        """Whether a rough simulation succeeds there. It is too cheap to count."""
        return (
            self.model.evaluate(self.box.outward(z), Quantity.VALUE, Accuracy.ROUGH).value
            < math.inf
        )

    def evaluate_start(self, x: Array) -> Point:
        self._admit(1)
        return self.verify(NOWHERE._replace(x=x, unit=math.nan))

    def position(self, x: Array) -> Array:
        """Where a vector of all free parameters lies in search coordinates."""
        return self.box.inward(x[self.model.searched])

    def in_problem_coordinates(self, points: Array) -> Array:
        """Rows of all free parameters, with NaN for those that are not searched."""
        rows = np.full((len(points), self.n_free), np.nan)
        for row, z in zip(rows, points, strict=True):
            row[self.model.searched] = self.box.outward(z)
        return rows

    def begin_descent(self) -> tuple[float, float]:
        """The merit to beat, and the work so far."""
        self.record.before_descent = self.record.best
        return min(self.record.best.merit, self.best_elsewhere), self.record.work

    @property
    def _to_beat(self) -> float:
        record = self.record
        return min(record.verified.merit, record.before_descent.merit if self._defers else math.inf)

    def _is_due(self) -> bool:
        """A new best waits until verifying it is a small share of the work since the last one."""
        record = self.record
        is_waiting = record.before_descent.merit < record.verified.merit - 1e-3 * record.best.unit
        return is_waiting and record.work - record.work_at_verifying >= _VERIFYING_WORK

    def end_descent(
        self, end: Point, converged: bool, independent: bool, polished: bool, is_final: bool
    ) -> tuple[float, float]:
        """The merit of the end point, and the work so far."""
        record, kept = self.record, self.record.before_descent
        if not self.verifies:
            record.best = end
            return end.merit, record.work
        if not end.exact and end.merit < self._to_beat - 1e-3 * end.unit * (not polished):
            self._admit(1)
            if self._defers and not (polished and is_final):
                end = self.point(self.read(self.position(end.x), Quantity.VALUE, Accuracy.FULL))
                kept = min(end, kept, key=lambda point: point.merit)
            else:
                end = self.verify(end)
        if self._defers and kept.merit < record.verified.merit and self._is_due():
            self._admit(1)
            kept = self.verify(kept)
        # Loose values on the way down may be too low; the end of the descent speaks for them.
        record.best = min(record.verified, kept, key=lambda point: point.merit)
        record.before_descent, self._target_margin = NOWHERE, 0.0
        if not self.meet_limits:  # Under soft limits, the same optimum looks better each time.
            record.merit_at_gain = max(record.merit_at_gain, record.best.merit)
        if polished:
            is_new = not any(is_same(optimum.point, end) for optimum in record.optima)
            if is_new and not is_final and end.merit == end.value < math.inf:
                record.optima = merged(record.optima, Optimum(end, 1, 0))
            return end.merit, record.work
        record.note_good(end)
        independent &= not record.inherited_starts
        record.inherited_starts = max(record.inherited_starts - 1, 0)
        record.n_descents += 1
        record.n_independent += independent
        if converged and end.merit == end.value < math.inf:
            record.optima = merged(record.optima, Optimum(end, 1, int(independent)))
        return end.merit, record.work


def _has_failed(evaluation: Evaluation, quantity: Quantity) -> bool:
    return evaluation.value == math.inf or (
        quantity >= Quantity.GRADIENT and evaluation.gradient is None
    )
