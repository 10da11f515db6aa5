"""Runs jobs on this machine: in this process, or on worker processes."""

from __future__ import annotations

import contextlib
import queue
import threading
from dataclasses import dataclass, field
from multiprocessing.connection import Connection, wait

from ...objective.accounting.budget import StopReason
from ...objective.workers.processes import Worker
from ..driver.messages import Message
from ..driver.signals import Interruption
from .hub import Hub, Job, attempt
from .messages import Assignment, Failed, Finished, Mail
from .silence import Silence


class _DirectLink:
    def __init__(self, hub: Hub, job: int, mail: Mail, interruption: Interruption) -> None:
        self._hub, self._job, self._mail, self._interruption = hub, job, mail, interruption

    def send(self, message: Message) -> None:
        self._mail += self._hub.handle(self._job, message)

    def receive(self) -> list[Message]:
        mail, self._mail = self._mail + self._hub.tick(), []
        if self._interruption.number:
            mail += self._hub.stop(StopReason.INTERRUPTED)
        return [message for _, message in mail]


def run_here(jobs: list[Job], hub: Hub, interruption: Interruption) -> None:
    try:
        while (start := hub.next_job())[0] is not None:
            link = _DirectLink(hub, start[0], start[1], interruption)
            link.send(Finished(jobs[start[0]](link)))
    finally:
        hub.close()


class _PipeLink:
    """A thread reads the pipe, so that the hub's mail never piles up in it."""

    def __init__(self, pipe: Connection) -> None:
        self._pipe = pipe
        self.inbox: queue.SimpleQueue[Message] = queue.SimpleQueue()
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        with contextlib.suppress(EOFError, OSError):
            while True:
                self.inbox.put(self._pipe.recv())

    def send(self, message: Message) -> None:
        self._pipe.send(message)

    def receive(self) -> list[Message]:
        return [self.inbox.get() for _ in range(self.inbox.qsize())]


def _serve(pipe: Connection, jobs: list[Job]) -> None:
    link = _PipeLink(pipe)
    while True:
        message = link.inbox.get()
        if isinstance(message, Assignment):
            link.send(attempt(jobs[message.job], link))


@dataclass
class _Post:
    """A worker, with a thread that writes to it: a frozen one must not block the hub."""

    worker: Worker
    job: int | None = None
    outbox: queue.SimpleQueue[Message | None] = field(default_factory=queue.SimpleQueue)

    def deliver(self) -> None:
        with contextlib.suppress(OSError, TypeError):  # the pipe of an ended worker
            while message := self.outbox.get():
                self.worker.pipe.send(message)

    def end(self) -> None:
        self.job = None
        self.outbox.put(None)
        self.worker.end()


class _Team:
    def __init__(self, hub: Hub) -> None:
        self.hub = hub
        self.posts: list[_Post] = []
        self._silence = Silence(hub)

    @property
    def busy(self) -> list[_Post]:
        return [post for post in self.posts if post.job is not None]

    def assign(self, post: _Post) -> None:
        post.job, mail = self.hub.next_job()
        if post.job is None:
            self._silence.note_ending()
        else:
            self._silence.begin(post.job)
            post.outbox.put(Assignment(post.job))
            self.forward(mail)

    def forward(self, mail: Mail) -> None:
        by_job = {post.job: post for post in self.posts}
        for job, message in mail:
            if job in by_job:
                by_job[job].outbox.put(message)

    def listen(self) -> None:
        ready = wait([post.worker.pipe for post in self.busy], 0.01)
        for post in self.busy:
            if post.worker.pipe not in ready:
                continue
            assert post.job is not None
            try:
                message = post.worker.pipe.recv()
            except (EOFError, OSError):
                self._lose(post, "died")
                continue
            self._silence.hear(post.job)
            if isinstance(message, BaseException):
                message = Failed(message)
            self.forward(self.hub.handle(post.job, message))
            if isinstance(message, Finished | Failed):
                self.assign(post)

    def drop_the_lost(self) -> None:
        for post in self.busy:
            assert post.job is not None
            if not post.worker.process.is_alive() and not post.worker.pipe.poll():
                self._lose(post, "died")
            elif self.hub.jobs_report and self._silence.is_overdue(post.job):
                self._lose(post, "stopped answering")

    def _lose(self, post: _Post, why: str) -> None:
        assert post.job is not None
        self.forward(self.hub.lose(post.job, why))
        post.end()


def run_on_processes(jobs: list[Job], hub: Hub, n_workers: int, interruption: Interruption) -> None:
    worker_group = _Team(hub)
    try:
        for _ in range(min(n_workers, len(jobs))):
            worker_group.posts.append(_Post(Worker(_serve, jobs)))
        for post in worker_group.posts:  # Threads start only now, since a fork would not copy them.
            threading.Thread(target=post.deliver, daemon=True).start()
            worker_group.assign(post)
        while worker_group.busy and (hub.jobs_report or not hub.stop_reason):
            worker_group.listen()
            worker_group.forward(hub.stop(StopReason.INTERRUPTED) if interruption.number else [])
            worker_group.forward(hub.tick())
            worker_group.drop_the_lost()
        while (job := hub.next_job()[0]) is not None:
            hub.lose(job, "had no worker left")
    finally:
        for post in worker_group.posts:
            post.end()
        hub.close()
