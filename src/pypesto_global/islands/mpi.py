"""Runs jobs on all MPI ranks. The hub is a sleeping thread of rank 0, which also takes jobs.

On each rank only one thread calls MPI at a time, and no call blocks.
"""

from __future__ import annotations

import queue
import threading
import time
import traceback
from collections import deque
from typing import Any

from threadpoolctl import threadpool_limits

from ..cost.budget import StopReason
from ..driver.messages import Message, StopRequest
from ..driver.signals import Interruption
from .hub import Hub, Job, attempt
from .messages import AllDone, Assignment, Failed, Finished, Mail
from .world import abort

_NAP_SECONDS = 0.005
_GRACE_SECONDS = 10.0  # for the other ranks to save their state after an error


class _Mailbox:
    def __init__(self, communicator: Any) -> None:
        from mpi4py import MPI

        self._communicator, self._status = communicator, MPI.Status()
        self._sends: list[Any] = []
        self._receipts: dict[int, deque[Any]] = {}

    @property
    def is_sending(self) -> bool:
        self._sends = [request for request in self._sends if not request.Test()]
        return bool(self._sends)

    def post(self, rank: int, message: Message) -> None:
        self._sends.append(self._communicator.isend(message, rank))

    def collect(self) -> list[tuple[int, Message]]:
        """What has arrived whole, in each sender's order."""
        _ = self.is_sending  # Large messages move only while MPI is called.
        while (match := self._communicator.improbe(status=self._status)) is not None:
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
            self._fetch()
            while self._unread:
                if isinstance(message := self._unread.pop(0), Assignment | AllDone):
                    return message
            time.sleep(_NAP_SECONDS)


class _Switchboard:
    def __init__(self, communicator: Any, hub: Hub, own: _Link, interruption: Interruption) -> None:
        self._communicator, self._hub, self._own = communicator, hub, own
        self._mailbox, self._interruption = _Mailbox(communicator), interruption
        self._jobs: dict[int, int] = {}  # by rank

    def run(self) -> None:
        try:
            self._serve()
        except BaseException as error:
            traceback.print_exception(error)
            abort(self._communicator)

    def _serve(self) -> None:
        hub, ranks, give_up = self._hub, range(self._communicator.size), float("inf")
        for rank in ranks:
            self._assign(rank)
        while self._jobs:
            time.sleep(_NAP_SECONDS)
            own = [(0, self._own.to_hub.get()) for _ in range(self._own.to_hub.qsize())]
            for rank, message in own + self._mailbox.collect():
                self._forward(hub.handle(self._jobs[rank], message))
                if isinstance(message, Finished | Failed):
                    del self._jobs[rank]
                    self._assign(rank)
            self._forward(hub.stop(StopReason.INTERRUPTED) if self._interruption.number else [])
            self._forward(hub.tick())
            if hub.error:
                give_up = min(give_up, time.monotonic() + _GRACE_SECONDS)
                if time.monotonic() > give_up:
                    hub.close()
        hub.cpu_seconds = time.thread_time()
        for rank in ranks:
            self._post(rank, AllDone(hub.results, hub.error))
        while self._mailbox.is_sending:
            time.sleep(_NAP_SECONDS)

    def _assign(self, rank: int) -> None:
        job, mail = self._hub.next_job()
        if job is not None:
            self._jobs[rank] = job
            self._post(rank, Assignment(job))
            self._forward(mail)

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


def run_on_ranks(communicator: Any, jobs: list[Job], hub: Hub, interruption: Interruption) -> None:
    """All ranks call this. Each ends with the same `hub.results`, or the same error."""
    is_root = communicator.rank == 0
    mailbox = None if is_root else _Mailbox(communicator)
    link = _Link(mailbox, interruption)
    if is_root:
        board = _Switchboard(communicator, hub, link, interruption)
        thread = threading.Thread(target=board.run, daemon=True)
        thread.start()
    with threadpool_limits(1, "blas"):
        while isinstance(order := link.next_order(), Assignment):
            link.send(attempt(jobs[order.job], link))
    if is_root:
        thread.join()
    while mailbox and mailbox.is_sending:
        time.sleep(_NAP_SECONDS)
    hub.results, hub.error = order.results, order.error
    hub.close()
