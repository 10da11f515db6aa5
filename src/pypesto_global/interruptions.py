"""Ends a long step where a Ctrl-C raises nothing: on a thread, or while it is put off."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Generic, TypeVar

Answer = TypeVar("Answer")
_own = threading.local()
_signals: list[int] = []


def note_signal(number: int) -> None:
    _signals.append(number)


def halt_this_thread_by(halt: threading.Event) -> None:
    _own.halt = halt


def check_for_halt() -> None:
    """Only the main thread gets a Ctrl-C, so the others ask for it."""
    if (halt := getattr(_own, "halt", None)) and halt.is_set():
        raise KeyboardInterrupt


class Interruptions:
    """Those from now on."""

    def __init__(self) -> None:
        self._n_before = len(_signals)

    def check(self) -> None:
        check_for_halt()
        if len(_signals) > self._n_before:
            raise KeyboardInterrupt


class Background(Generic[Answer]):
    """Work on a thread of its own."""

    def __init__(self, work: Callable[[], Answer]) -> None:
        self._future, self._halt = Future[Answer](), threading.Event()
        self._thread = threading.Thread(target=self._run, args=(work,), daemon=True)
        self._thread.start()

    def _run(self, work: Callable[[], Answer]) -> None:
        halt_this_thread_by(self._halt)
        try:
            self._future.set_result(work())
        except BaseException as error:
            self._future.set_exception(error)

    def ends_within(self, seconds: float) -> bool:
        return bool(wait([self._future], seconds).done)

    def result(self) -> Answer:
        self._thread.join()
        return self._future.result()

    def cancel(self) -> None:
        self._halt.set()
        self._thread.join()
