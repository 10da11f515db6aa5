"""What islands and the hub say to each other, beyond the messages of a single search."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ...arrays import Array
from ..driver.messages import Message

Mail = list[tuple[int, Message]]  # each with the island that it goes to


@dataclass(frozen=True)
class Solution(Message):
    point: Array
    value: float
    settings: dict[str, Any] | None = None  # of the island that found it


@dataclass(frozen=True)
class Exchange(Message):
    """CeSS: the island waits until it gets `GoOn`."""

    solution: Solution


@dataclass(frozen=True)
class GoOn(Message):
    pass


@dataclass(frozen=True)
class Lagging(Message):
    pass


@dataclass(frozen=True)
class NewSettings(Message):
    settings: dict[str, Any]
    leader: int


@dataclass(frozen=True)
class Ready(Message):
    """A rank has come to this run."""


@dataclass(frozen=True)
class Assignment(Message):
    job: int


@dataclass(frozen=True)
class Finished(Message):
    result: Any


@dataclass(frozen=True)
class Failed(Message):
    error: BaseException


@dataclass(frozen=True)
class AllDone(Message):
    results: list[Any]
    error: BaseException | None
