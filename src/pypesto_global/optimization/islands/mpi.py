"""Runs jobs on all MPI ranks. The hub is a sleeping thread of rank 0, which also takes jobs.

On each rank only one thread calls MPI at a time, and no call blocks.
"""

from __future__ import annotations

import platform
import queue
import threading
import time
import traceback
from collections import deque
from typing import Any

from threadpoolctl import threadpool_limits

from ...errors import RunError
from ...objective.accounting.budget import StopReason
from ..driver.messages import Message, StopRequest
from ..driver.signals import Interruption
from .hub import Hub, Job, attempt
from .messages import AllDone, Assignment, Failed, Finished, Mail, Ready
from .silence import Silence
from .world import FIRST_RUN_TAG, World, from_root, shared_error

_NAP_SECONDS = 0.005
_GRACE_SECONDS = 10.0  # for the other ranks to save their state after an error


class _Mailbox:
    """Each run has its own tag, so that a rank that comes late cannot disturb the next one."""

    def __init__(self, group: World, tag: int) -> None:
        from mpi4py import MPI

        self.group, self._tag, self._status = group, tag, MPI.Status()
        self._receipts: dict[int, deque[Any]] = {}

    def post(self, rank: int, message: Message) -> None:
        self.group.post(message, rank, self._tag)

    def collect(self) -> list[tuple[int, Message]]:
        """What has arrived whole, in each sender's order."""
        self.group.is_sending()
        probe = self.group.communicator.improbe
        while (match := probe(tag=self._tag, status=self._status)) is not None:
            self._receipts.setdefault(self._status.source, deque()).append(match.irecv())
        arrived = []
        for rank, requests in list(self._receipts.items()):
            while requests and (receipt := requests[0].test())[0]:
                requests.popleft()
                arrived.append((rank, receipt[1]))
            if not requests:
                del self._receipts[rank]
        return arrived


class _Link:
    """Rank 0 reaches the hub through queues, every other rank through MPI."""

    def __init__(self, mailbox: _Mailbox | None, interruption: Interruption) -> None:
        self._mailbox, self._interruption = mailbox, interruption
        self.to_hub: queue.SimpleQueue[Message] = queue.SimpleQueue()
        self.from_hub: queue.SimpleQueue[Message] = queue.SimpleQueue()
        self._unread: list[Message] = []

    def send(self, message: Message) -> None:
        if self._mailbox:
            self._mailbox.post(0, message)
        else:
            self.to_hub.put(message)

    def _fetch(self) -> None:
        if self._mailbox:
            self._unread += [message for _, message in self._mailbox.collect()]
        else:
            self._unread += [self.from_hub.get() for _ in range(self.from_hub.qsize())]

    def receive(self) -> list[Message]:
        self._fetch()
        messages, self._unread = self._unread, []
        return (
            [*messages, StopRequest(StopReason.INTERRUPTED)]
            if self._interruption.number
            else messages
        )

    def next_order(self) -> Assignment | AllDone:
        while True:
            has_left = self._mailbox and 0 in self._mailbox.group.gone()
            self._fetch()
            while self._unread:
                if isinstance(message := self._unread.pop(0), Assignment | AllDone):
                    return message
            if has_left:
                raise shared_error(RunError("Rank 0 has ended."))
            time.sleep(_NAP_SECONDS)


class _Switchboard:
    """Jobs go to the ranks that come for them."""

    def __init__(self, mailbox: _Mailbox, hub: Hub, own: _Link, interruption: Interruption) -> None:
        self._mailbox, self._group, self._hub, self._own = mailbox, mailbox.group, hub, own
        self._interruption, self._silence = interruption, Silence(hub)
        self._jobs: dict[int, int] = {}  # by rank
        self._idle: list[int] = []
        self._given_up: set[int] = set()

    def run(self) -> None:
        try:
            self._serve()
        except BaseException as error:
            traceback.print_exception(error)
            self._group.abort()

    def _serve(self) -> None:
        hub, group, give_up = self._hub, self._group, float("inf")
        self._assign(0)
        while self._jobs:
            time.sleep(_NAP_SECONDS)
            gone = set(group.gone())
            own = [(0, self._own.to_hub.get()) for _ in range(self._own.to_hub.qsize())]
            for rank, message in own + self._mailbox.collect():
                self._take(rank, message)
            self._forward(hub.stop(StopReason.INTERRUPTED) if self._interruption.number else [])
            self._forward(hub.tick())
            for rank, job in list(self._jobs.items()):
                if rank and (rank in gone or self._silence.is_overdue(job)):
                    self._replace(rank, "left the job" if rank in gone else "stopped answering")
            if hub.error:
                give_up = min(give_up, time.monotonic() + _GRACE_SECONDS)
                if time.monotonic() > give_up:
                    hub.close()
        hub.cpu_seconds = time.thread_time()
        group.silent = self._given_up | group.silent - set(self._idle)
        for rank in range(group.size):
            self._post(rank, AllDone(hub.results, hub.error))
        group.wait_until(lambda: not group.is_sending(), 1.0)

    def _take(self, rank: int, message: Message) -> None:
        if isinstance(message, Ready):
            self._assign(rank)
        elif rank in self._jobs:
            self._silence.hear(job := self._jobs[rank])
            self._forward(self._hub.handle(job, message))
            if isinstance(message, Finished | Failed):
                del self._jobs[rank]
                self._assign(rank)

    def _replace(self, rank: int, why: str) -> None:
        """An island's last report stands for it. Any other job is done again by a free rank."""
        if not (self._hub.jobs_report or self._idle):
            return
        job = self._jobs.pop(rank)
        self._given_up.add(rank)
        if self._hub.jobs_report:
            self._post(rank, StopRequest(StopReason.INTERRUPTED))
            self._forward(self._hub.lose(job, f"on rank {rank} {why}"))
        else:
            self._give(self._idle.pop(0), job)

    def _assign(self, rank: int) -> None:
        job, mail = self._hub.next_job()
        if job is None:
            self._idle.append(rank)
            self._silence.note_ending()
        else:
            self._give(rank, job)
            self._forward(mail)

    def _give(self, rank: int, job: int) -> None:
        self._jobs[rank] = job
        self._silence.begin(job)
        self._post(rank, Assignment(job))

    def _forward(self, mail: Mail) -> None:
        ranks = {job: rank for rank, job in self._jobs.items()} if mail else {}
        for job, message in mail:
            if job in ranks:
                self._post(ranks[job], message)

    def _post(self, rank: int, message: Message) -> None:
        if rank:
            self._mailbox.post(rank, message)
        else:
            self._own.from_hub.put(message)


def run_on_ranks(group: World, jobs: list[Job], hub: Hub, interruption: Interruption) -> None:
    """Each rank that calls this ends with the same `hub.results`, or the same error."""
    group.n_runs += 1
    mailbox = _Mailbox(group, from_root(lambda: FIRST_RUN_TAG + group.n_runs % 30_000))
    link = _Link(mailbox if group.rank else None, interruption)
    if group.rank:
        link.send(Ready())
    else:
        thread = threading.Thread(
            target=_Switchboard(mailbox, hub, link, interruption).run, daemon=True
        )
        thread.start()
    with threadpool_limits(1, "blas"):
        while isinstance(order := link.next_order(), Assignment):
            if isinstance(ending := attempt(jobs[order.job], link), Failed):
                ending.error.add_note(f"On {platform.node()}, rank {group.rank}.")
            link.send(ending)
    if not group.rank:
        thread.join()
    hub.results, hub.error = order.results, order.error and shared_error(order.error)
    hub.close()
