"""Evaluates a batch of points on worker processes. The readings do not depend on who made them."""

from __future__ import annotations

import time
from collections.abc import Callable
from multiprocessing.connection import Connection, wait

from ..errors import RunError
from .processes import Worker
from .reading import Accuracy, Array, Model, Reading, Want


class Pool:
    def __init__(self, make_model: Callable[[], Model], size: int) -> None:
        self._workers = [Worker(_serve, make_model) for _ in range(size)]

    def evaluate(
        self, rows: list[Array], accuracy: Accuracy, deadline: float, tick: Callable[[], None]
    ) -> list[Reading]:
        """The readings of the first rows: of all of them, unless the deadline passes."""
        readings: dict[int, Reading] = {}
        idle = [worker.pipe for worker in self._workers]
        busy: dict[Connection, int] = {}
        sent = 0
        while busy or (sent < len(rows) and time.monotonic() < deadline):
            try:
                while idle and sent < len(rows) and time.monotonic() < deadline:
                    busy[pipe := idle.pop()] = sent
                    pipe.send((rows[sent], Want.VALUE, accuracy))
                    sent += 1
                done = wait(list(busy), 0.1)
                replies = {pipe: pipe.recv() for pipe in busy if pipe in done}
            except (EOFError, OSError):
                raise RunError("A process that evaluates batches has died.") from None
            for pipe, reply in replies.items():
                if isinstance(reply, BaseException):
                    raise reply
                readings[busy.pop(pipe)] = reply
                idle.append(pipe)
            tick()
        return [readings[index] for index in range(sent)]

    def close(self) -> None:
        for worker in self._workers:
            worker.end()


def _serve(pipe: Connection, make_model: Callable[[], Model]) -> None:
    model = make_model()
    while True:
        reading = model.evaluate(*pipe.recv())
        reading.deviations = None
        pipe.send(reading)
