"""When a silent worker counts as lost."""

from __future__ import annotations

import math
import time

from .hub import Hub

PATIENCE_SECONDS = 8.0
_FIRST_WORD_SECONDS = 60.0


class Silence:
    """Silence may be a long evaluation, so it counts only once the run is ending anyway."""

    def __init__(self, hub: Hub) -> None:
        self._hub, self._longest, self._ending_since = hub, 0.0, math.inf
        self._heard: dict[int, float] = {}  # by job
        self._spoken: set[int] = set()

    def begin(self, job: int) -> None:
        self._heard[job] = time.monotonic()

    def hear(self, job: int) -> None:
        now = time.monotonic()
        self._longest, self._heard[job] = max(self._longest, now - self._heard[job]), now
        self._spoken.add(job)

    def note_ending(self) -> None:
        self._ending_since = min(self._ending_since, time.monotonic())

    def is_overdue(self, job: int) -> bool:
        now, heard = time.monotonic(), self._heard[job]
        if self._hub.stop_reason:
            self.note_ending()
        if self._hub.jobs_report and job not in self._spoken and now - heard < _FIRST_WORD_SECONDS:
            return False
        since = max(heard, min(self._ending_since, self._hub.deadline))
        return now - since > max(PATIENCE_SECONDS, 3 * self._longest)
