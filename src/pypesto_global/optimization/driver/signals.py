"""Turns Ctrl-C and SIGTERM into a request, so that a run can save its state before it ends."""

from __future__ import annotations

import contextlib
import signal
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ...interruptions import note_signal


@dataclass
class Interruption:
    number: int = 0
    at: float = 0.0

    def pass_on(self) -> None:
        """Let the program's own handler deal with the signal now."""
        if self.number:
            signal.raise_signal(self.number)
        if self.number == signal.SIGINT and signal.getsignal(self.number) is signal.SIG_IGN:
            raise KeyboardInterrupt  # The run was cut short, which must not go unnoticed.


@contextlib.contextmanager
def deferred(enabled: bool = True) -> Iterator[Interruption]:
    caught = Interruption()

    def note(number: int, frame: Any) -> None:
        # A launcher may deliver one Ctrl-C twice; a later one means that the user cannot wait.
        if caught.number and number == signal.SIGINT and time.monotonic() - caught.at > 1:
            raise KeyboardInterrupt
        note_signal(number)
        caught.number, caught.at = number, caught.at or time.monotonic()

    is_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if enabled and is_main else ()
    before = {number: signal.signal(number, note) for number in numbers}
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, handler if handler is not None else signal.SIG_DFL)
