"""Says what a slow step is waiting for, on standard error."""

from __future__ import annotations

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

_FIRST_SECONDS, _LATER_SECONDS = 1.5, 10.0
_steps: list[str] = []  # Only the innermost one speaks.


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


@contextlib.contextmanager
def waiting(step: str) -> Iterator[None]:
    def speak() -> None:
        pause = _FIRST_SECONDS
        while not done.wait(pause):
            if _steps[-1:] == [step]:
                say(f"  {step}, {time.monotonic() - start:.0f} s")
                pause = _LATER_SECONDS

    start, done = time.monotonic(), threading.Event()
    thread = threading.Thread(target=speak, daemon=True)
    _steps.append(step)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        _steps.remove(step)
