"""The cost as searches and local solvers see it: evaluations in search coordinates."""

from __future__ import annotations

import functools
import math
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Array
from ..simulation.interface import Accuracy
from .accounting.budget import Budget
from .accounting.meter import Meter
from .accounting.record import NOWHERE, Point, RunRecord
from .accounting.replay_log import ReplayLog
from .checking.verifier import Verifier
from .domain.box import Box
from .domain.constraints import INFEASIBLE, TOLERANCE, Constraints
from .likelihood.evaluation import GENERATED, Evaluation, Model, Quantity
from .workers.pool import Pool


class Cost:
    def __init__(
        self, model: Model, box: Box, budget: Budget, constraints: Constraints | None = None
    ) -> None:
        self.model, self.box, self.constraints = model, box, constraints
        self.record = RunRecord()
        self.replay_log = ReplayLog(self.record)
        self.meter = Meter(model, budget, self.record)
        self.verifier = Verifier(self)
        self.roughest = model.roughest
        self.descent: Any = None  # the kernel's, which is made once
        self.pool: Pool | None = None
        self.on_evaluation: Callable[[Evaluation, Quantity], None] | None = None

    def begin_step(self) -> None:
        self.replay_log.answers, record = [], self.record
        if not self.replay_log.replay and record.n_failures > 10 + 0.7 * record.n_evals:
            # The loose step limits do not suit this model.
            is_hopeless = record.n_failures > 30 + 0.9 * record.n_evals
            record.roughest = max(
                record.roughest, int(Accuracy.FULL if is_hopeless else Accuracy.FINE)
            )
        self.roughest = max(self.model.roughest, Accuracy(record.roughest))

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

    def value(
        self, z: Array, ready: deque[Evaluation] | None = None, accuracy: Accuracy = Accuracy.ROUGH
    ) -> float:
        replay_log = self.replay_log
        if replay_log.replay:
            merit = replay_log.replay.popleft()
        else:
            evaluation = self.read(z, Quantity.VALUE, accuracy, ready)
            merit = self.merit(evaluation) if self.constraints else evaluation.value
        replay_log.answers.append(merit)
        return merit

    def _prefetch(self, points: Array) -> deque[Evaluation] | None:
        if not self.pool or self.replay_log.replay:
            return None
        meter = self.meter
        # An evaluation that is not exact can be followed by an evaluation that verifies it.
        count = int(min(len(points), meter.evals_left / (1 if self.model.is_exact else 2)))
        rows = [self.box.outward(row) for row in points[: max(count, 0)]]
        return deque(self.pool.evaluate(rows, self.roughest, meter.deadline, meter.tick))

    def repaired(self, z: Array) -> Array:
        if not self.constraints:
            return z
        return self.constraints.project(z, self.box.lower, self.box.upper, self.box.outward)

    def merit(self, evaluation: Evaluation) -> float:
        violation = evaluation.violation
        if self.constraints and evaluation.value < math.inf:
            violation = max(violation, self.constraints.violation(evaluation.point))
        return INFEASIBLE * violation if violation > TOLERANCE else evaluation.value

    def point(self, evaluation: Evaluation) -> Point:
        merit = self.merit(evaluation)
        return Point(merit, evaluation.value, evaluation.point, evaluation.exact, evaluation.unit)

    def position(self, x: Array) -> Array:
        """Where a vector of all free parameters lies in search coordinates."""
        return self.box.inward(x[self.model.searched])

    def read(
        self,
        z: Array,
        quantity: Quantity,
        accuracy: Accuracy,
        ready: deque[Evaluation] | None = None,
    ) -> Evaluation:
        """One evaluation, outside the replay log. Derivatives are in search coordinates."""
        record, model = self.record, self.model
        calls = model.calls_for_residuals if quantity & 1 else 1
        if ready:
            evaluation = ready.popleft()
        else:
            now = self.meter.admit(calls)
            x, accuracy = self.box.outward(z), max(accuracy, self.roughest)
            if model.is_slow:
                call = functools.partial(model.evaluate, x, quantity, accuracy)
                evaluation = self.meter.wait_for(call, model.cancel)
            else:
                evaluation = model.evaluate(x, quantity, accuracy)
            if not model.is_exact:
                self.meter.note_duration(now)
        if model.engine.name == GENERATED and _has_failed(evaluation, quantity):
            evaluation = self._second_opinion(model, z, quantity, accuracy) or evaluation
        record.n_evals += calls
        if quantity >= Quantity.GRADIENT:
            self.box.convert_derivatives(evaluation, self.box.outward(z))
            record.n_derivative_evals += 1
            record.work += model.derivative_work
        else:
            record.work += 1
        self.register(evaluation, quantity)
        return evaluation

    def _second_opinion(
        self, model: Model, z: Array, quantity: Quantity, accuracy: Accuracy
    ) -> Evaluation | None:
        """AMICI fails at a hundred times the cost, so it is asked as often as it has helped."""
        record = self.record
        if (
            record.second_opinions >= 5 + 10 * record.rescues + record.n_evals / 2000
            or model.is_slow
        ):
            return None
        record.second_opinions += 1
        found = model.second_opinion(self.box.outward(z), quantity, max(accuracy, self.roughest))
        record.rescues += bool(found and not _has_failed(found, quantity))
        return found

    def register(self, evaluation: Evaluation, quantity: Quantity) -> None:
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
        if evaluation.value < best.merit or evaluation.value <= self.verifier.loose_target:
            self.verifier.offer(self.point(evaluation))

    def evaluate_start(self, x: Array) -> Point:
        self.meter.admit()
        return self.verifier.verify(NOWHERE._replace(x=x, unit=math.nan))


def _has_failed(evaluation: Evaluation, quantity: Quantity) -> bool:
    return evaluation.value == math.inf or (
        quantity >= Quantity.GRADIENT and evaluation.gradient is None
    )
