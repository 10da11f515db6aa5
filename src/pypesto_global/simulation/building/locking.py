"""Lets one process at a time fill an entry of the cache, on any file system."""

from __future__ import annotations

import contextlib
import os
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from ...interruptions import Interruptions
from ...waiting import waiting

_BEAT_SECONDS = 1.0
_SILENCE_SECONDS = 15.0


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """A holder shows signs of life. One that has none is passed by, and its work is done again.

    The system frees the lock of a killed process only where the file system has `flock`, and that
    of a stopped process never. Entries appear by a rename, so two builders do no harm.
    """
    lock, pulse = FileLock(path), path.with_suffix(".alive")
    with contextlib.ExitStack() as stack:
        with waiting("waiting for another process that compiles this model"):
            if _acquire(lock, pulse):
                stack.callback(lock.release)
        done = threading.Event()
        thread = threading.Thread(target=_beat, args=(pulse, done), daemon=True)
        thread.start()
        stack.callback(thread.join)
        stack.callback(done.set)
        yield


def _acquire(lock: FileLock, pulse: Path) -> bool:
    seen, since = None, time.monotonic()
    interruptions = Interruptions()
    while time.monotonic() - since < _SILENCE_SECONDS:
        interruptions.check()
        with contextlib.suppress(Timeout):
            lock.acquire(timeout=_BEAT_SECONDS)
            return True
        # Compared by content, since the clocks of two nodes may differ.
        with contextlib.suppress(OSError):
            if (now := pulse.read_bytes()) != seen:
                seen, since = now, time.monotonic()
    return False


def _beat(pulse: Path, done: threading.Event) -> None:
    with contextlib.suppress(OSError):
        while not done.wait(_BEAT_SECONDS):
            pulse.write_bytes(os.urandom(8))
        pulse.unlink(missing_ok=True)
