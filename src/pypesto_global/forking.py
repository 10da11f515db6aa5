"""How this package starts a process of its own."""

from __future__ import annotations

import multiprocessing
import sys
import warnings
from typing import Any


def process_context() -> Any:
    """Forking saves the seconds that importing pyPESTO takes, but is safe only on Linux."""
    chosen = multiprocessing.get_start_method(allow_none=True)
    return multiprocessing.get_context(chosen or ("fork" if sys.platform == "linux" else "spawn"))


def start_quietly(process: Any) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # about forking beside threads
        process.start()
