"""Counts evaluations and seconds against the budget, and ends a search by raising Stop."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

from ...interruptions import check_for_halt
from ..likelihood.evaluation import GENERATED, Model
from .budget import Budget, Stop, StopReason
from .record import RunRecord

Answer = TypeVar("Answer")
TICK_SECONDS = 0.05


class Meter:
    def __init__(self, model: Model, budget: Budget, record: RunRecord) -> None:
        self._model, self.budget, self._record = model, budget, record
        self.began = time.monotonic()
        self.on_tick: Callable[[], None] | None = None  # may raise Stop
        self.stop_request: StopReason | None = None  # set by a signal handler or another thread
        self._next_tick = self._slowest = 0.0
        self._paused_at: float | None = None
        self.hold_back(0.0)

    @property
    def seconds(self) -> float:
        return (self._paused_at or time.monotonic()) - self.began

    @property
    def evals_left(self) -> float:
        """A first evaluation is always allowed, so that there is a result."""
        used = self._record.n_evals
        return self._last_eval - used if used else max(self._last_eval, 1)

    def has_budget_left(self) -> bool:
        return self.evals_left > 0 and time.monotonic() < self.deadline

    def hold_back(self, share: float) -> None:
        """Keep that share of the budget for the end, and what verifying the best point takes."""
        evals, seconds, model = self.budget.max_evals, self.budget.max_time, self._model
        self._held_share = share
        self._last_eval = evals - int(share and min(share * evals, 2000)) - (not model.is_exact)
        # The result has its gradient. One of generated code is too cheap to count.
        self._last_eval -= model.has_gradient and model.engine.name != GENERATED and evals >= 10
        held = min(share * seconds, 60.0) if share else 0.0
        if not model.is_exact:
            held += min(1.5 * self._slowest, 0.3 * seconds)
        self.deadline = model.deadline = (
            math.inf if self._paused_at else self.began + seconds - held
        )

    def pause(self) -> None:
        self._paused_at = time.monotonic()
        self.hold_back(self._held_share)

    def resume(self) -> None:
        if self._paused_at:
            self.began, self._paused_at = self.began + time.monotonic() - self._paused_at, None
            self.hold_back(self._held_share)

    def admit(self, calls: int = 1) -> float:
        """Returns the time, if that many evaluations may be made now."""
        now = time.monotonic()
        if now >= self._next_tick or self.stop_request:
            self.tick()
        if calls > self.evals_left and self._record.n_evals:
            raise Stop(StopReason.MAX_EVALS)
        if now >= self.deadline and self._record.n_evals:
            raise Stop(StopReason.MAX_TIME)
        return now

    def tick(self) -> None:
        self._next_tick = time.monotonic() + TICK_SECONDS
        check_for_halt()
        if self.on_tick:
            self.on_tick()
        if self.stop_request and self._record.n_evals:
            raise Stop(self.stop_request)

    def wait_for(self, call: Callable[[], Answer], cancel: Callable[[bool], None]) -> Answer:
        """A long call of the kernel runs on a helper, so that this thread can hear of a stop."""
        with ThreadPoolExecutor(1) as helper:
            future = helper.submit(call)
            try:
                while not wait([future], TICK_SECONDS).done:
                    self.admit(0)
            except BaseException:
                cancel(True)
                wait([future])
                cancel(False)
                raise
        return future.result()

    def count(self, n_plain: int, n_sensitive: int = 0, n_failed: int = 0) -> None:
        record = self._record
        record.n_evals += n_plain + n_sensitive
        record.n_derivative_evals += n_sensitive
        record.n_failures += n_failed
        # Rounded, so that the sum does not depend on how the evaluations are grouped.
        record.work += n_plain + n_sensitive * round(4 * self._model.derivative_work) / 4

    def note_duration(self, start: float) -> None:
        if (duration := time.monotonic() - start) > self._slowest:
            self._slowest = duration
            self.hold_back(self._held_share)
