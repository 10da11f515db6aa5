"""Finds the tables on a page: their headers, their units and their rows."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from ..reading.findings import Findings
from ..reading.tables import MAX_TITLE_LINES, Row, Table
from .cells import Repeated, is_empty, is_set_aside, is_value
from .headers import (
    CALENDAR,
    NO_UNIT,
    REMARKS,
    TIME_WORDS,
    is_noise_word,
    is_time_unit,
    split_unit,
    without_brackets,
    word_of,
)
from .matching import Matcher
from .pages import Page
from .workbook import Grid

NAME_HEADERS = ("name", "observable", "observableid", "variable", "species", "quantity", "id")
VALUE_HEADERS = ("value", "values", "measurement", "measured", "concentration")
BEFORE = "before"


@dataclass(eq=False)
class Sheet:
    """One table. Its columns are named by their letters, as in a spreadsheet."""

    page: Page
    title: str
    table: Table
    headers: dict[str, str]
    time: str | None  # None for steady states
    says_steady: bool  # whether its title or its name does
    hidden_columns: set[str]
    left_out: dict[int, str] = field(default_factory=dict)  # why, by the line
    after_gaps: set[int] = field(default_factory=set)  # the lines that follow an empty one

    @property
    def rows(self) -> list[Row]:
        return [row for row in self.table.rows if row.line not in self.left_out]

    def texts(self, column: str) -> list[str]:
        return [text for row in self.rows if not is_empty(text := row.text(column))]


class SheetFinder:
    def __init__(self, matcher: Matcher, findings: Findings, of_protocols: bool = False) -> None:
        self._matcher, self._findings, self._of_protocols = matcher, findings, of_protocols

    def sheets(self, page: Page) -> list[Sheet]:
        for is_header in (self._has_time, self._is_timeless):
            for grid in page.grids(is_header, self._findings):
                lines = [line for line, cells in grid.rows.items() if any(cells)]
                for rank, line in enumerate(lines[:MAX_TITLE_LINES]):
                    if is_header(grid.rows[line]) and self._heads_numbers(grid, lines[rank:]):
                        return list(self._blocks(page, grid, lines[:rank], lines[rank:]))
        return []

    def _time_column(self, cells: list[str]) -> int | None:
        """A name of the model, such as a temperature T, is not taken for the time."""
        matcher, words = self._matcher, list(map(word_of, cells))
        if found := [words.index(word) for word in TIME_WORDS if word in words]:
            return found[0]
        short = [(n, *split_unit(cells[n])) for n, word in enumerate(words) if word == "t"]
        for n, name, unit in sorted(short, key=lambda entry: entry[1] != "t"):
            if name == "t" or is_time_unit(unit) or not matcher.exactly(name):
                return n
        for n, word in enumerate(words):
            is_free = CALENDAR.fullmatch(word) and not self._is_known(cells[n])
            if is_free and any(map(matcher.knows, cells)):
                return n
        return None

    def _is_known(self, cell: str) -> bool:
        return (
            bool(cell)
            and len(cell) < 200
            and (self._matcher.knows(cell) or bool(self._matcher.label(cell)))
        )

    def _header(self, cells: list[str]) -> list[str]:
        """COPASI begins its header with `# Time`, and NONMEM's may begin with `#ID`."""
        cells = [" ".join(cell.split()) for cell in cells]
        first = cells[0].removeprefix("#").strip()
        is_time = word_of(first) in TIME_WORDS and self._time_column(cells) is None
        return [first, *cells[1:]] if is_time or (first == "ID" and "DV" in cells) else cells

    def _has_time(self, cells: list[str]) -> bool:
        return len({*cells, ""}) >= 3 and self._time_column(self._header(cells)) is not None

    def _is_timeless(self, cells: list[str]) -> bool:
        """With no time column to show that it is a header, all of it must be understood."""
        cells = [cell for cell in self._header(cells) if cell and not is_set_aside(cell)]
        if not cells or any(map(is_value, cells)):
            return False
        words = {word_of(cell) for cell in cells if not self._is_known(cell)}
        is_long = bool(words & {*NAME_HEADERS} and words & {*VALUE_HEADERS})
        words -= {*NAME_HEADERS, *VALUE_HEADERS} if is_long else set()
        are_known = all(is_noise_word(word) or REMARKS.fullmatch(word) for word in words)
        return are_known and (is_long or any(map(self._matcher.knows, cells)))

    def _heads_numbers(self, grid: Grid, lines: list[int]) -> bool:
        time = self._time_column(self._header(grid.rows[lines[0]]))
        part = slice(None) if time is None else slice(time, time + 1)
        cells = (cell for line in lines[1:] for cell in grid.rows[line][part])
        return any(is_value(c) or re.match(rf"[-+.,]?\d|{BEFORE}$", c, re.I) for c in cells)

    def _blocks(
        self, page: Page, grid: Grid, above: list[int], lines: list[int]
    ) -> Iterator[Sheet]:
        """A header that comes again begins another table."""
        first, blocks = grid.rows[lines[0]], [[lines[0]]]
        for line in lines[1:]:
            cells = grid.rows[line]
            is_header = not any(map(is_value, cells)) and self._has_time(cells)
            if cells == first or (is_header and any(map(self._is_known, cells))):
                while len(blocks[-1]) > 1 and _is_title(grid.rows[blocks[-1][-1]]):
                    blocks[-1].pop()
                blocks.append([])
            blocks[-1].append(line)
        blocks = [block for block in blocks if block[1:]]
        titles = " ".join([page.title, *(cell for line in above for cell in grid.rows[line])])
        for number, block in enumerate(blocks, start=1):
            title = page.title + f" {number}" * (len(blocks) > 1)
            yield self._sheet(page, title, grid, block, "steady" in titles.lower())

    def _sheet(
        self, page: Page, title: str, grid: Grid, lines: list[int], says_steady: bool
    ) -> Sheet:
        header, below = self._header(grid.rows[lines[0]]), lines[1:]
        time = self._time_column(header)
        # In a protocol, words beside an empty time are a step whose time was forgotten.
        has_word = time is not None and any(grid.rows[below[0]][time : time + 1])
        if _is_row_of_units(grid.rows[below[0]], time) and (has_word or not self._of_protocols):
            header = _with_units(header, grid.rows[below.pop(0)])
        sheet = Sheet(
            page,
            title,
            Table(page.place, lines[0], [], self._findings),
            {_letters(n): cell for n, cell in enumerate(header) if cell},
            None if time is None else _letters(time),
            says_steady,
            set(map(_letters, grid.hidden_columns)),
        )
        labels = {column for column, text in sheet.headers.items() if self._matcher.label(text)}
        for line in below:
            cells = {_letters(n): cell for n, cell in enumerate(grid.rows[line]) if cell}
            sheet.table.rows.append(Row(sheet.table, line, cells))
            column, mark = next(iter(cells.items()))
            if line in grid.hidden_rows:
                sheet.left_out[line] = "hidden"
            elif is_set_aside(mark) and not (column in labels and mark[1:].strip().isdigit()):
                sheet.left_out[line] = "marked with #"
            if all(map(is_empty, grid.rows.get(line - 1, ()))):
                sheet.after_gaps.add(line)
        return sheet


def _is_title(cells: list[str]) -> bool:
    return len({*cells, ""}) == 2 and not any(map(is_value, cells))


def _is_row_of_units(cells: list[str], time: int | None) -> bool:
    texts = ["" if isinstance(cell, Repeated) else cell for cell in cells]
    own = "" if time is None else "".join(texts[time : time + 1])
    unit = without_brackets(own)
    is_unit = unit != own or unit in (*NO_UNIT, "a.u.") or is_time_unit(unit)
    is_data = any(is_value(text) and text != "1" for text in texts) or ("1" in texts and not own)
    return is_unit and not is_data and not is_set_aside(next(filter(None, cells)))


def _with_units(header: list[str], units: list[str]) -> list[str]:
    bare = [without_brackets(u) for u in [*units, *[""] * len(header)]]
    bare = ["" if isinstance(u, Repeated) or u == "1" or is_empty(u) else u for u in bare]
    return [
        f"{text} [{unit}]" if text and unit not in NO_UNIT and not split_unit(text)[1] else text
        for text, unit in zip(header, bare, strict=False)
    ]


def _letters(index: int) -> str:
    return (_letters(index // 26 - 1) if index >= 26 else "") + chr(ord("A") + index % 26)
