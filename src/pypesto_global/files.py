"""Writes a file whole or not at all."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Gives a path to write to, and moves it onto `path` once it is safely on the disk."""
    partial = path.with_name(f".partial-{path.name}")
    partial.unlink(missing_ok=True)
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes) -> None:
    with replacing(path) as partial:
        partial.write_bytes(content)


def write_whole(path: Path, text: str) -> None:
    """A file's name that is not UTF-8 is shown by its escapes."""
    write_bytes(path, text.encode(errors="backslashreplace"))


def as_text(cell: Any) -> Any:
    """A spreadsheet would run a cell that starts like a formula."""
    if not isinstance(cell, str) or not cell.lstrip().startswith(("=", "+", "-", "@")):
        return cell
    try:
        [float(part) for part in cell.split(";")]
    except ValueError:
        return f"'{cell}"
    return cell


def spreadsheet_safe(table: Any) -> Any:
    texts = [column for column in table if table[column].dtype.kind not in "fiub"]
    safe = table.copy()
    safe[texts] = safe[texts].map(as_text)
    return safe.rename(columns=as_text)


def write_table(path: Path, table: Any) -> None:
    safe = spreadsheet_safe(table.reset_index())
    write_whole(path, safe.to_csv(sep="\t", index=False, lineterminator="\n"))


def write_petab_table(path: Path, table: Any) -> None:
    """Identifiers and formulas must stay as they are, to be read again."""
    free = [
        c for c in table if not str(c).endswith(("Id", "Formula", "Value", "Values", "Parameters"))
    ]
    safe = table.assign(**{column: table[column].map(as_text) for column in free})
    write_whole(path, safe.to_csv(sep="\t", index=False, lineterminator="\n"))
