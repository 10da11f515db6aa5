"""The answers that a search has had since its step began.

A step is a function of the search's state and of those answers. So a resumed run replays them, and
arrives where it was cut off.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import Any, TypeVar

from .record import RunRecord

Answer = TypeVar("Answer")


class ReplayLog:
    def __init__(self, record: RunRecord) -> None:
        self._record = record
        self.answers: list[Any] = []
        self.replay: deque[Any] = deque()
        self._before_answer: RunRecord | None = None

    @property
    def settled_record(self) -> RunRecord:
        """The record as it was after the last answer."""
        return self._before_answer or self._record

    def remember(self, compute: Callable[[], Answer]) -> Answer:
        """Make what `compute` returns one answer."""
        if self.replay:
            answer = self.replay.popleft()
        else:
            self._before_answer = self._record.snapshot()
            answer = compute()  # After a Stop, the snapshot stays for the checkpoint.
            self._before_answer = None
        self.answers.append(answer)
        return answer

    def clear(self) -> None:
        """Leave a step that was cut off."""
        self.answers, self.replay, self._before_answer = [], deque(), None
