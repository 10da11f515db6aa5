"""What a search tells whoever runs it, and what it is told."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

from ...objective.accounting.budget import StopReason
from .plan import Outcome


class Message:
    pass


@dataclass(frozen=True)
class Progress(Message):
    outcome: Outcome


@dataclass(frozen=True)
class SavedState(Message):
    state: dict[str, Any]


@dataclass(frozen=True)
class Notice(Message):
    """A warning that the user gets once, however many islands send it."""

    text: str
    topic: str


@dataclass(frozen=True)
class StopRequest(Message):
    reason: StopReason


class Link(Protocol):
    """A search's line to the hub. Neither call waits."""

    def send(self, message: Message) -> None: ...

    def receive(self) -> list[Message]: ...
