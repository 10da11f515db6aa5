"""Our own matrices are too small for the threads of BLAS, which on a busy machine only wait for
each other. A user's objective may need them, and gets them back for each call.
"""

from __future__ import annotations

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from typing import Any

from threadpoolctl import ThreadpoolController


@functools.cache
def _libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class _Threads:
    """Their number is the whole process's, and several runs may go on in it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.n_runs = self.n_calls = 0
        self.usual: list[tuple[Any, int]] = []

    def count(self, runs: int, calls: int) -> None:
        with self.lock:
            if runs > 0 and not self.n_runs:
                self.usual = [(own, n) for own in _libraries() if (n := own.num_threads or 1) > 1]
            self.n_runs, self.n_calls = self.n_runs + runs, self.n_calls + calls
            for library, usual in self.usual:
                library.set_num_threads(1 if self.n_runs and not self.n_calls else usual)
            if not self.n_runs:
                self.usual = []


_threads = _Threads()
os.register_at_fork(after_in_child=lambda: setattr(_threads, "lock", threading.Lock()))


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    _threads.count(1, 0)
    try:
        yield
    finally:
        _threads.count(-1, 0)


def before_a_fork() -> None:
    _libraries()  # Workers then need not find them again.


def one_blas_thread_for_good() -> None:
    """For a worker, which shares the cores with the others."""
    _threads.usual = []
    for library in _libraries():
        library.set_num_threads(1)


def with_usual_threads(call: Any, *arguments: Any) -> Any:
    if not _threads.usual:
        return call(*arguments)
    _threads.count(0, 1)
    try:
        return call(*arguments)
    finally:
        _threads.count(0, -1)
