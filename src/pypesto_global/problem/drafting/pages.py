"""The user's text files, and the sheets of the workbooks, before anything in them has a meaning."""

from __future__ import annotations

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from ...errors import InputError, did_you_mean
from ..reading.findings import Findings
from ..reading.tables import MAX_TITLE_LINES, SEPARATORS, Table, records_of
from ..reading.text import read_text
from .workbook import MAX_MEGABYTES, Grid, grids_of


@dataclass
class Page:
    path: Path
    title: str
    place: str  # as a message names it
    content: Grid | str

    @property
    def is_file(self) -> bool:
        return isinstance(self.content, str)

    def grids(self, is_header: Callable[[list[str]], bool], findings: Findings) -> Iterator[Grid]:
        """Of a text: from each line that could be its header, by the separator that makes it so."""
        if not isinstance(text := self.content, str):
            yield text
            return
        for body, separators in ((text, SEPARATORS), (_with_tabs(text), "\t")):
            lines = body.split("\n", MAX_TITLE_LINES)
            for index, line in enumerate(lines[:MAX_TITLE_LINES]):
                for separator in separators:
                    cells = [
                        cell.strip().strip('"').strip() for cell in line.split(separator, 1000)
                    ]
                    if len(cells) > 1 and is_header(cells):
                        counter = Table("", index + 1, [], findings)
                        rows = {n + 1: [title] for n, title in enumerate(lines[:index])}
                        try:
                            rows.update(records_of("\n".join(lines[index:]), separator, counter))
                        except csv.Error as error:
                            findings.error(self.place, str(error))
                            return
                        yield Grid(rows)


def _with_tabs(text: str) -> str:
    """For the spaces that programs put between their columns. No cell can be empty then."""
    lines = [re.sub(r"^#\s+", "#", line.strip()).split() for line in text.split("\n")]
    widths = {len(cells) for cells in lines if cells and re.match(r"[-+.]?\d", cells[0])}
    return "\n".join(map("\t".join, lines)) if len(widths) == 1 else ""


def existing(path: Path) -> Path:
    if not path.is_file():
        others = [file.name for file in path.parent.iterdir()] if path.parent.is_dir() else []
        raise InputError(f"There is no file {path}.{did_you_mean(path.name, others)}")
    return path


def read_pages(paths: Iterable[Path], findings: Findings) -> Iterator[Page]:
    for path in map(existing, paths):
        with path.open("rb") as file:
            is_workbook = file.read(4) in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
        if is_workbook:
            for title, grid in grids_of(path).items():
                yield Page(path, title, f"{path.name}, sheet {title!r}", grid)
        elif (text := read_text(path, MAX_MEGABYTES, findings)) is not None:
            yield Page(path, path.stem, path.name, text)
