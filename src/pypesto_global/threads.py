"""Runs independent tasks on threads, which the kernel lets work at once."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

from .interruptions import halt_this_thread_by


def run_on_threads(
    work: Sequence[Callable[[], Any]],
    cores: int,
    on_result: Callable[[int, Any], None] | None = None,
) -> list[Any]:
    """The results, in the order of the work. All threads have ended when it returns or raises."""
    halt = threading.Event()
    pool = ThreadPoolExecutor(cores, initializer=halt_this_thread_by, initargs=(halt,))
    try:
        numbers = {pool.submit(task): number for number, task in enumerate(work)}
        for future in as_completed(numbers):
            result = future.result()
            if on_result:
                on_result(numbers[future], result)
        return [future.result() for future in numbers]
    finally:
        halt.set()
        pool.shutdown(cancel_futures=True)
