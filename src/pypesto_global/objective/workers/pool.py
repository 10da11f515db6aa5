"""Evaluates a batch of points on worker processes, with the same results as here."""

from __future__ import annotations

import time
from collections.abc import Callable
from multiprocessing.connection import Connection, wait

from ...arrays import Array
from ...errors import RunError
from ...simulation.interface import Accuracy
from ..likelihood.evaluation import Evaluation, Model, Quantity
from .processes import Worker


class Pool:
    def __init__(self, make_model: Callable[[], Model], size: int) -> None:
        self._workers = [Worker(_serve, make_model) for _ in range(size)]

    def evaluate(
        self, rows: list[Array], accuracy: Accuracy, deadline: float, tick: Callable[[], None]
    ) -> list[Evaluation]:
        """The evaluations of the first rows: of all of them, unless the deadline passes."""
        evaluations: dict[int, Evaluation] = {}
        idle = [worker.pipe for worker in self._workers]
        busy: dict[Connection, int] = {}
        sent = 0
        while busy or (sent < len(rows) and time.monotonic() < deadline):
            try:
                while idle and sent < len(rows) and time.monotonic() < deadline:
                    busy[pipe := idle.pop()] = sent
                    pipe.send((rows[sent], Quantity.VALUE, accuracy))
                    sent += 1
                done = wait(list(busy), 0.1)
                replies = {pipe: pipe.recv() for pipe in busy if pipe in done}
            except (EOFError, OSError):
                raise RunError("A process that evaluates batches has died.") from None
            for pipe, reply in replies.items():
                if isinstance(reply, BaseException):
                    raise reply
                evaluations[busy.pop(pipe)] = reply
                idle.append(pipe)
            tick()
        return [evaluations[index] for index in range(sent)]

    def close(self) -> None:
        for worker in self._workers:
            worker.end()


def _serve(pipe: Connection, make_model: Callable[[], Model]) -> None:
    model = make_model()
    while True:
        evaluation = model.evaluate(*pipe.recv())
        evaluation.deviations = None
        pipe.send(evaluation)
