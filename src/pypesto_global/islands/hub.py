"""The centre of a parallel run. It hands out jobs and answers messages, on any transport."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

from ..errors import RunError
from ..evaluation.processes import portable
from ..evaluation.tally import Tally, total
from .checkpoint import Checkpoint
from .cooperation import Coordinator, Mail, Message
from .loop import Link
from .plan import Outcome
from .stopping import gain_is_unlikely

Job = Callable[[Link], Any]


class Hub:
    """For independent jobs. Mail is addressed by the number of the job."""

    jobs_report = False  # whether jobs show signs of life, and heed a stop

    def __init__(self, n_jobs: int, on_result: Callable[[int, Any], None] | None = None) -> None:
        self.results: list[Any] = [None] * n_jobs
        self.running: set[int] = set()
        self.stop_reason = ""
        self.error: BaseException | None = None
        self.deadline = float("inf")  # after which a silent job counts as hung
        self._queue, self._on_result = list(range(n_jobs)), on_result
        self.n_messages, self.cpu_seconds = 0, 0.0  # the hub's own load

    def next_job(self) -> tuple[int | None, Mail]:
        if not self._queue or self.error:
            return None, []
        self.running.add(job := self._queue.pop(0))
        return job, []

    def handle(self, job: int, message: Message) -> Mail:
        self.n_messages += 1
        if message[0] == "result":
            self.running.discard(job)
            self.results[job] = message[1]
            if self._on_result:
                self._on_result(job, message[1])
        elif message[0] == "error":
            self.running.discard(job)
            self.error = self.error or message[1]
            return self.stop("interrupted")
        return []

    def lose(self, job: int, why: str) -> Mail:
        return self.handle(job, ("error", RunError(f"The worker of task {job} {why}.")))

    def stop(self, reason: str) -> Mail:
        self.stop_reason, self._queue = self.stop_reason or reason, []
        return []

    def tick(self) -> Mail:
        return []

    def close(self) -> None:
        if self.error:
            raise self.error


class IslandHub(Hub):
    jobs_report = True

    def __init__(
        self,
        n_islands: int,
        coordinator: Coordinator | None,
        checkpoint: Checkpoint | None,
        on_progress: Callable[[Tally, float], None] | None,
        open_dim: int | None,
    ) -> None:
        """`open_dim` is the dimension of a run without a budget, which the hub must end."""
        super().__init__(n_islands)
        self.coordinator, self._checkpoint = coordinator, checkpoint
        self._on_progress, self._open_dim = on_progress, open_dim
        self._began = time.monotonic()
        self._next_look = self._next_flush = 0.0
        self._reports: dict[int, Outcome] = {}
        self._at_gain = Tally()

    def next_job(self) -> tuple[int | None, Mail]:
        job, mail = super().next_job()
        if job is not None and self.coordinator:
            mail = self.coordinator.join(job)
        if job is not None and self.stop_reason:
            mail.append((job, ("stop", self.stop_reason)))
        return job, mail

    def handle(self, job: int, message: Message) -> Mail:
        mail = super().handle(job, message)
        match message:
            case ("progress", outcome):
                self._reports[job] = outcome
            case ("checkpoint", state) if self._checkpoint:
                self._checkpoint.update(job, state)
            case ("result", outcome):
                self._reports[job] = outcome
                if outcome.reason in ("target", "interrupted"):
                    mail += self.stop(outcome.reason)
        if self.coordinator:
            if message[0] in ("result", "error"):
                return mail + self.coordinator.leave(job)
            mail += self.coordinator.handle(job, message, time.monotonic() - self._began)
        return mail

    def lose(self, job: int, why: str) -> Mail:
        outcome = self._reports.get(job) or Outcome(Tally(), "", 0.0)
        outcome.lost = why
        return self.handle(job, ("result", outcome))

    def stop(self, reason: str) -> Mail:
        """Islands that have yet to start still run, to give each start a result."""
        if self.stop_reason in ("", "converged"):
            self.stop_reason = reason
            return [(job, ("stop", reason)) for job in self.running]
        return []

    def tick(self) -> Mail:
        now = time.monotonic()
        if self._checkpoint and self._checkpoint.is_stale and now >= self._next_flush:
            self._checkpoint.flush()
            # Many islands share one write, and writing takes at most a fiftieth of the time.
            self._next_flush = now + 50 * (time.monotonic() - now) * (len(self.results) > 1)
        if now < self._next_look or not self._reports:
            return []
        self._next_look = now + 0.5
        tally = total([report.tally for report in self._reports.values()])
        if self._on_progress:
            self._on_progress(tally, max(report.seconds for report in self._reports.values()))
        if self._open_dim is None or self.stop_reason:
            return []
        mark = self._at_gain
        mark.work, mark.n_descents = tally.work, tally.n_descents
        mark.note_gain(tally.verified, 0.0)
        tally.work_at_gain, tally.descents_at_gain = mark.work_at_gain, mark.descents_at_gain
        return self.stop("converged") if gain_is_unlikely(tally, self._open_dim) else []

    def close(self) -> None:
        if self._checkpoint:
            self._checkpoint.flush()
        super().close()


def attempt(job: Job, link: Link) -> Message:
    try:
        return "result", job(link)
    except (Exception, SystemExit, KeyboardInterrupt) as error:
        return "error", portable(error)
