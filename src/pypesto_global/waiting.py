"""Says what a slow step is waiting for and how far it is, on standard error."""

from __future__ import annotations

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

_FIRST_SECONDS, _LATER_SECONDS = 1.5, 10.0
_steps: list[str] = []  # Only the innermost one speaks.


def say(text: str, end: str = "\n") -> None:
    with contextlib.suppress(OSError):  # The work matters more than its log.
        print(text, file=sys.stderr, end=end, flush=True)


class _PlainLines:
    """A stream for tqdm that suits a log: each state of the bar is a line."""

    def write(self, text: str) -> None:
        if text.strip():
            say(text.strip())

    def flush(self) -> None:
        pass


def progress_bar(total: int, unit: str, is_shown: bool, done: int = 0) -> tqdm:
    from tqdm import tqdm  # The command line imports this module before it reads its arguments.

    options = {"total": total, "unit": unit, "initial": done, "disable": not is_shown}
    if sys.stderr.isatty():
        return tqdm(**options)
    line = "{n} of {total} {unit}s, {elapsed_s:.0f} s"
    return tqdm(**options, file=_PlainLines(), bar_format=line, mininterval=5, miniters=1)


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
