"""The centre of a parallel run. It hands out jobs and answers messages, on any transport."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from typing import Any

from ...errors import RunError
from ...objective.accounting.budget import StopReason
from ...objective.accounting.record import RunRecord, total
from ...objective.workers.processes import portable
from ..driver.checkpoint import Checkpoint
from ..driver.messages import Link, Message, Notice, Progress, SavedState, StopRequest
from ..driver.plan import Outcome
from .cooperation import Coordinator
from .messages import Failed, Finished, Mail

Job = Callable[[Link], Any]
_LATE_SECONDS = 5.0
logger = logging.getLogger(__name__)


class Hub:
    """For independent jobs. Mail is addressed by the number of the job."""

    jobs_report = False  # whether jobs show signs of life, and heed a stop

    def __init__(self, n_jobs: int, on_result: Callable[[int, Any], None] | None = None) -> None:
        self.results: list[Any] = [None] * n_jobs
        self.running: set[int] = set()
        self.stop_reason: StopReason | None = None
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
        if isinstance(message, Finished):
            self.running.discard(job)
            self.results[job] = message.result
            if self._on_result:
                self._on_result(job, message.result)
        elif isinstance(message, Failed):
            self.running.discard(job)
            self.error = self.error or message.error
            return self.stop(StopReason.INTERRUPTED)
        return []

    def lose(self, job: int, why: str) -> Mail:
        return self.handle(job, Failed(RunError(f"The worker of task {job} {why}.")))

    def stop(self, reason: StopReason) -> Mail:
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
        on_progress: Callable[[RunRecord, float], None] | None,
        reason_to_end: Callable[[RunRecord], StopReason | None] | None,
    ) -> None:
        """`reason_to_end` judges the record of all islands, where the hub must end the run."""
        super().__init__(n_islands)
        self.coordinator, self._checkpoint = coordinator, checkpoint
        self._on_progress, self._reason_to_end = on_progress, reason_to_end
        self._began = time.monotonic()
        self._next_look = self._next_flush = 0.0
        self._reports: dict[int, Outcome] = {}
        self._at_gain = RunRecord()
        self._notices: set[str] = set()
        self._has_announced_a_fit = False

    def next_job(self) -> tuple[int | None, Mail]:
        job, mail = super().next_job()
        if job is not None and self.coordinator:
            mail = self.coordinator.join(job)
        if job is not None and self.stop_reason:
            mail.append((job, StopRequest(self.stop_reason)))
        return job, mail

    def handle(self, job: int, message: Message) -> Mail:
        mail = super().handle(job, message)
        match message:
            case Progress(outcome):
                known = self._reports[job].record.searches if job in self._reports else ()
                if len(outcome.record.searches) > len(known):
                    self._next_look = min(
                        self._next_look, time.monotonic() + 1e-3 * len(self.results)
                    )
                self._reports[job] = outcome
            case SavedState(state) if self._checkpoint:
                self._checkpoint.update(job, state)
            case Notice(text, topic) if topic not in self._notices:
                self._notices.add(topic)
                logger.warning(text)
            case StopRequest(reason):
                mail += [(to, request) for to, request in self.stop(reason) if to != job]
            case Finished(outcome):
                self._reports[job] = outcome
                if outcome.reason and outcome.reason.ends_at_once:
                    mail += self.stop(outcome.reason)
        if self.coordinator:
            if isinstance(message, Finished | Failed):
                return mail + self.coordinator.leave(job)
            mail += self.coordinator.handle(job, message, time.monotonic() - self._began)
        return mail

    def lose(self, job: int, why: str) -> Mail:
        outcome = self._reports.get(job) or Outcome(RunRecord(), None, 0.0)
        outcome.lost = why
        return self.handle(job, Finished(outcome))

    def stop(self, reason: StopReason) -> Mail:
        """Islands that have yet to start still run, to give each start a result."""
        if self.stop_reason in (None, StopReason.CONVERGED, StopReason.UNDECIDED):
            self.stop_reason = reason
            return [(job, StopRequest(reason)) for job in self.running]
        return []

    def tick(self) -> Mail:
        now, mail = time.monotonic(), self._look()
        if now > self.deadline + _LATE_SECONDS and not self.stop_reason and len(self.results) > 1:
            mail += self.stop(StopReason.MAX_TIME)  # An island that began late ends with the rest.
        return mail

    def _look(self) -> Mail:
        now = time.monotonic()
        if self._checkpoint and self._checkpoint.is_stale and now >= self._next_flush:
            self._flush(self._checkpoint)
            # Many islands share one write, and writing takes at most a fiftieth of the time.
            self._next_flush = now + 50 * (time.monotonic() - now) * (len(self.results) > 1)
        if now < self._next_look or not self._reports:
            return []
        self._next_look = now + 0.5
        record = total([report.record for report in self._reports.values()])
        if self._on_progress:
            self._on_progress(record, max(report.seconds for report in self._reports.values()))
        if self._reason_to_end is None or self.stop_reason:
            return []
        mark = self._at_gain
        mark.work, mark.n_descents = record.work, record.n_descents
        mark.note_gain(record.verified)
        record.work_at_gain, record.descents_at_gain = mark.work_at_gain, mark.descents_at_gain
        return self.stop(reason) if (reason := self._reason_to_end(record)) else []

    def _flush(self, checkpoint: Checkpoint) -> None:
        """Whoever keeps the best fit so far hears of it first, so that a kill leaves them both."""
        if self._on_progress and checkpoint.is_stale and not self._has_announced_a_fit:
            record, seconds = checkpoint.saved_run
            self._on_progress(record, seconds)
            self._has_announced_a_fit = record.verified.is_feasible
        checkpoint.flush()

    def close(self) -> None:
        if self._checkpoint:
            self._flush(self._checkpoint)
        super().close()


def attempt(job: Job, link: Link) -> Message:
    try:
        return Finished(job(link))
    except (Exception, SystemExit, KeyboardInterrupt) as error:
        return Failed(portable(error))
