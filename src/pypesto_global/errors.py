"""The two errors that the package raises on purpose."""

from __future__ import annotations

import difflib
import errno
import re
from collections.abc import Iterable


class InputError(ValueError):
    """A file, option or checkpoint is wrong. The message says what to change."""


class RunError(RuntimeError):
    """The input is valid, but the work could not be done."""


def lacks_memory(error: BaseException | None) -> str:
    """What shows that too little memory caused the error, or nothing. Libraries word it at will."""
    words = "failed to map segment|allocate memory|bad_alloc|start new thread|out of memory"
    while error:
        found = re.search(words, str(error), re.I)
        if found or isinstance(error, MemoryError) or getattr(error, "errno", 0) == errno.ENOMEM:
            return found[0] if found else str(error) or "an allocation failed"
        error = error.__cause__ or error.__context__
    return ""


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A sentence that suggests the nearest known name, or nothing."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.lower()[:200], by_lower_case, n=1, cutoff=0.5)
    return f" Did you mean '{by_lower_case[nearest[0]]}'?" if nearest else ""
