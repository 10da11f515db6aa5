"""Keeps the best point and the optima, and has the user's own objective confirm them.

That objective costs about 100 generated evaluations, so there a new best waits for its turn. The
turns fall at fixed counts, which keeps a seeded run the same on any machine.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any

from ...differences import STEPS
from ...simulation.interface import Accuracy
from ..accounting.budget import Stop, StopReason
from ..accounting.record import NOWHERE, Optimum, Point, is_same, merged
from ..likelihood.evaluation import GENERATED, Evaluation, Quantity
from ..likelihood.routes import Trust
from .self_check import Disagreement, SelfCheck

_VERIFYING_WORK = 3000
_CHECK_EVALS = 2 * len(STEPS) + 7  # the most evaluations that a self-check takes
_STRIKES = 3  # best points in a row at which the user's objective has no value


class Verifier:
    def __init__(self, cost: Any) -> None:
        self._cost, self._record, self._meter = cost, cost.record, cost.meter
        self._defers = cost.model.engine.name == GENERATED
        # Moves a point from the soft limits that a search sees to the true ones.
        self.meet_limits: Callable[[Any, Point], Point] | None = None
        self.self_check: SelfCheck | None = None
        self.verifies = True  # False where the user's objective is not to be called
        self.best_elsewhere = math.inf  # on other islands
        self._target_margin = 0.0

    @property
    def loose_target(self) -> float:
        """The value from loose tolerances at which the target may have been reached."""
        return float(self._meter.budget.target - self._target_margin)

    def offer(self, point: Point) -> None:
        """Keep the point if it is the best. May raise Stop."""
        record, near_target = self._record, point.value <= self.loose_target
        if point.merit < record.best.merit:
            record.best = point
            record.note_gain(point)
        if point.exact:
            if point.merit < record.verified.merit:
                record.note_verified(point, self._meter.seconds)
            if point.merit <= self._meter.budget.target:
                raise Stop(StopReason.TARGET)
            return
        is_first = record.verified.merit == math.inf and self.verifies
        if (near_target or is_first) and self._meter.has_budget_left():
            error = (self.verify if self.verifies else self._sharpen)(point).value - point.value
            if near_target and error < math.inf:
                self._target_margin = error

    def _sharpen(self, point: Point) -> Point:
        """The model's own most accurate value, which may be at the target."""
        cost, margin, self._target_margin = self._cost, self._target_margin, math.inf
        try:
            sharp = cost.point(cost.read(cost.position(point.x), Quantity.VALUE, Accuracy.FULL))
        finally:
            self._target_margin = margin
        if sharp.value <= self._meter.budget.target and not self.verifies:
            self._record.best = sharp
            raise Stop(StopReason.TARGET)
        return sharp

    def verify(self, point: Point, may_move: bool = True) -> Point:
        """The user's own objective there. The caller makes sure that the budget allows it."""
        cost, record, meter = self._cost, self._record, self._meter
        has_claim = point.merit < record.verified.merit
        if self.meet_limits and may_move and point.value < math.inf:
            point = self.meet_limits(cost, point)
        start = time.monotonic()
        evaluation = cost.model.verify(point.x)
        meter.note_duration(start)
        if point.unit > 0:
            evaluation.variance = point.unit
        if not record.n_evals:
            record.first = cost.point(evaluation)
        meter.count(1)
        if evaluation.value < math.inf:
            record.work_at_verifying = record.work
        is_best = cost.merit(evaluation) < record.verified.merit
        cost.register(evaluation, Quantity.VALUE)
        if (is_best or has_claim) and self.self_check and meter.evals_left > _CHECK_EVALS:
            self.self_check.compare_value(evaluation, point.value)
            if is_best and not record.slope_checked and time.monotonic() < meter.deadline:
                self._check_slope(self.self_check, evaluation)
        return cost.point(evaluation)

    def _check_slope(self, check: SelfCheck, evaluation: Evaluation) -> None:
        """Generated and adjoint derivatives may be far off at a wild start, and get a second."""
        record = self._record
        try:
            check.compare_slope(evaluation)
        except Disagreement:
            if record.slope_doubted or not (self._defers or self._cost.model.route == "adjoint"):
                raise
            record.slope_doubted = True
        else:
            record.slope_checked = True

    def verify_best(self, is_last_chance: bool = False) -> None:
        """No value where the generated simulator has its best ones is a disagreement too."""
        record, claimed = self._record, self._record.best
        is_confirmed = self.verify(claimed).value < math.inf
        record.best = record.verified
        if is_confirmed:
            record.strikes = 0
        elif is_last_chance or claimed.merit != record.refused:  # A search may offer it again.
            record.strikes += _STRIKES if is_last_chance else 1
            record.refused = claimed.merit
        is_loss = claimed.merit < record.verified.merit - 0.1 * claimed.unit
        can_go_on = self._defers and self.self_check and self._meter.has_budget_left()
        if record.strikes >= _STRIKES and is_loss and can_go_on:
            text = f"The fast path gives {claimed.value:.10g} where the objective has no value."
            raise Disagreement(text, Trust.NO_GENERATED_CODE)

    def verify_if_due(self) -> None:
        record = self._record
        is_waiting = record.best.merit < record.verified.merit - 1e-3 * record.best.unit
        turn = min(_VERIFYING_WORK, self._meter.budget.max_evals / 3)
        if self.verifies and is_waiting and record.work - record.work_at_verifying >= turn:
            self._meter.admit()
            self.verify_best()

    def confirmed(self, end: Point, margin: float) -> float:
        """The merit at which a search has ended. One that beats all that is verified by the margin
        is put to the user's objective, which has the last word.
        """
        record = self._record
        if end.merit >= record.verified.merit - margin:
            return end.merit
        self._meter.admit()
        own = self.verify(end, may_move=False)
        if own.value <= end.merit + margin:
            return end.merit
        if record.best.merit >= end.merit - margin:  # The claim of the best point falls with it.
            record.best = record.verified
        return own.value

    def begin_descent(self) -> tuple[float, float]:
        """The merit to beat, and the work so far."""
        record = self._record
        record.before_descent = record.best
        return min(record.best.merit, self.best_elsewhere), record.work

    def end_descent(
        self, end: Point, converged: bool, independent: bool, polished: bool, is_final: bool
    ) -> tuple[float, float]:
        """The merit of the end point, and the work so far."""
        record = self._record
        end = self._settle_best(end, polished, is_final)
        is_optimum = converged and end.is_feasible
        if polished:
            if (
                is_optimum
                and not is_final
                and not any(is_same(o.point, end) for o in record.optima)
            ):
                record.optima = merged(record.optima, Optimum(end, 1, 0))
            return end.merit, record.work
        record.note_good(end)
        independent &= not record.inherited_starts
        record.inherited_starts = max(record.inherited_starts - 1, 0)
        record.n_descents += 1
        record.n_independent += independent
        if is_optimum:
            record.optima = merged(record.optima, Optimum(end, 1, int(independent)))
        return end.merit, record.work

    def _settle_best(self, end: Point, polished: bool, is_final: bool) -> Point:
        """Loose values on the way down may be too low; the end of the descent speaks for them."""
        record, kept = self._record, self._record.before_descent
        defers = self._defers and not (polished and is_final and self.verifies)
        to_beat = min(record.verified.merit, kept.merit if defers else math.inf)
        if not end.exact and end.merit < to_beat - 1e-3 * end.unit * (not polished):
            self._meter.admit()
            if defers:
                end = self._sharpen(end)
                kept = min(end, kept, key=lambda point: point.merit)
            else:
                end = self.verify(end)
        record.best = min(record.verified, kept, key=lambda point: point.merit)
        record.before_descent, self._target_margin = NOWHERE, 0.0
        if self._defers:
            self.verify_if_due()
        if not self.meet_limits:  # Under soft limits, the same optimum looks better each time.
            record.merit_at_gain = max(record.merit_at_gain, record.best.merit)
        return end
