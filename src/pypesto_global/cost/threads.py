"""Runs independent tasks on threads, which the kernel lets work at once."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

_own = threading.local()


def check_for_halt() -> None:
    """Only the main thread gets a Ctrl-C, so the tasks ask for it between their evaluations."""
    if (halt := getattr(_own, "halt", None)) and halt.is_set():
        raise KeyboardInterrupt


def run_on_threads(
    work: Sequence[Callable[[], Any]],
    cores: int,
    on_result: Callable[[int, Any], None] | None = None,
) -> list[Any]:
    """The results, in the order of the work. All threads have ended when it returns or raises."""
    halt = threading.Event()
    pool = ThreadPoolExecutor(cores, initializer=lambda: setattr(_own, "halt", halt))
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
