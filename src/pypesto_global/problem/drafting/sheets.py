"""Finds the table of measurements in each text file, and in each sheet of a workbook."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from ...errors import InputError, did_you_mean
from ..reading.findings import Findings
from ..reading.tables import MAX_TITLE_LINES, SEPARATORS, Row, Table, records_of
from ..reading.text import read_text
from .headers import is_set_aside, is_time_unit, split_unit, time_column
from .workbook import MAX_MEGABYTES, Grid, grids_of

STEADY = re.compile(r"\+?(inf|infinity|∞|steady[ _-]?state)", re.I)


@dataclass
class Sheet:
    """The table's columns are named by their letters, as in a spreadsheet."""

    title: str
    table: Table
    headers: dict[str, str]
    time: str


def existing(path: Path) -> Path:
    if not path.is_file():
        others = [file.name for file in path.parent.iterdir()] if path.parent.is_dir() else []
        raise InputError(f"There is no file {path}.{did_you_mean(path.name, others)}")
    return path


def read_sheets(paths: Iterable[Path], findings: Findings) -> tuple[list[Sheet], list[str]]:
    """Those with a time column, and the titles of the others."""
    sheets, skipped = [], []
    for path in map(existing, paths):
        with path.open("rb") as file:
            is_workbook = file.read(4) in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
        if is_workbook:
            for title, grid in grids_of(path).items():
                if sheet := _sheet(title, f"{path.name}, sheet {title!r}", grid, findings):
                    sheets.append(sheet)
                else:
                    skipped.append(title)
        elif (text := read_text(path, MAX_MEGABYTES, findings)) is not None:
            try:
                found = (_sheet(path.stem, path.name, g, findings) for g in _grids(text, findings))
                sheets.append(next(filter(None, found)))
            except csv.Error as error:
                findings.error(path.name, str(error))
            except StopIteration:
                findings.error(path.name, "no column is headed 'time' and has numbers. Add one.")
    return sheets, skipped


def _grids(text: str, findings: Findings) -> Iterator[Grid]:
    """The text from each line that could be its header, with the separator that makes it one."""
    lines = text.split("\n", MAX_TITLE_LINES)
    for index, line in enumerate(lines[:MAX_TITLE_LINES]):
        for separator in SEPARATORS:
            cells = [cell.strip().strip('"').strip() for cell in line.split(separator, 1000)]
            if len(cells) > 1 and time_column(cells) is not None:
                counter = Table("", index + 1, [], findings)
                yield dict(records_of("\n".join(lines[index:]), separator, counter))


def _sheet(title: str, place: str, grid: Grid, findings: Findings) -> Sheet | None:
    lines = [line for line, cells in grid.items() if any(cells)]
    for rank, line in enumerate(lines[:MAX_TITLE_LINES]):
        header, below = grid[line], lines[rank + 1 :]
        if (time := time_column(header)) is None or len({*header, ""}) < 3:
            continue
        times = (cell for later in below for cell in grid[later][time : time + 1])
        if any(re.match(r"[-+.,]?\d", cell) or STEADY.fullmatch(cell) for cell in times):
            table = Table(place, line, [], findings)
            if is_time_unit("".join(grid[below[0]][time : time + 1])):
                header = _with_units(header, grid[below.pop(0)])
            for later in below:
                if not is_set_aside(next(filter(None, grid[later]))):
                    cells = {_letters(n): cell for n, cell in enumerate(grid[later]) if cell}
                    table.rows.append(Row(table, later, cells))
            headers = {_letters(n): " ".join(cell.split()) for n, cell in enumerate(header) if cell}
            return Sheet(title, table, headers, _letters(time))
    return None


def _with_units(header: list[str], units: list[str]) -> list[str]:
    """From a row of their own."""
    bare = (unit.strip("()[]-") for unit in [*units, *[""] * len(header)])
    return [
        f"{text} [{unit}]" if text and unit and not split_unit(text)[1] else text
        for text, unit in zip(header, bare, strict=False)
    ]


def _letters(index: int) -> str:
    return (_letters(index // 26 - 1) if index >= 26 else "") + chr(ord("A") + index % 26)
