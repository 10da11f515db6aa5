"""Collects what is wrong with a problem's files, and what was tidied, to say it all at once."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

from ...errors import InputError, did_you_mean

MAX_LISTED = 60
MAX_PLACES = 5


class Findings:
    def __init__(self) -> None:
        # One mistake often repeats on many rows; those share an entry.
        self._errors: dict[tuple[str, str | None, str], list[int]] = {}
        self._suggestions: dict[str, str] = {}
        self._tidied: dict[str, list[str]] = defaultdict(list)
        self._unlisted = 0

    def error(
        self, file: str, message: str, row: int | None = None, column: str | None = None
    ) -> None:
        key = (file, column, message)
        if key not in self._errors and len(self._errors) >= MAX_LISTED:
            self._unlisted += 1
            return
        self._errors.setdefault(key, []).extend([] if row is None else [row])

    def suggest(self, name: str, known: Iterable[str]) -> str:
        if name not in self._suggestions and len(self._errors) < MAX_LISTED:
            self._suggestions[name] = did_you_mean(name, known)
        return self._suggestions.get(name, "")

    def tidied(self, file: str, what: str) -> None:
        if file not in self._tidied[what]:
            self._tidied[what].append(file)

    def tidying_note(self) -> str | None:
        if not self._tidied:
            return None
        parts = (f"{what} ({', '.join(files)})" for what, files in self._tidied.items())
        return f"Tidied while reading, your files are unchanged: {'; '.join(parts)}."

    def raise_errors(self, source: str, verdict: str = "is not a valid PEtab problem") -> None:
        if not self._errors:
            return
        lines = [
            f"  {_place(file, rows, column)}: {message}"
            for (file, column, message), rows in self._errors.items()
        ]
        if self._unlisted:
            lines.append(f"  ... and {self._unlisted} more")
        raise InputError("\n".join([f"{source} {verdict}:", *lines]))


def _place(file: str, rows: list[int], column: str | None) -> str:
    parts = [file]
    if rows:
        parts += [f"row {row}" for row in rows[:MAX_PLACES]]
        if len(rows) > MAX_PLACES:
            parts[-1] += f" and {len(rows) - MAX_PLACES} more rows"
    if column:
        parts.append(f"column {column}")
    return ", ".join(parts)


def quoted(text: str) -> str:
    """A cell's text for a message: short, and without control characters."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
