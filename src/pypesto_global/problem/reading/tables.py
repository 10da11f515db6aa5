"""Reads a table as spreadsheets save it. Every cell stays text until its column says otherwise."""

from __future__ import annotations

import csv
import difflib
import io
import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import pandas as pd

from .findings import Findings, quoted
from .text import read_text

MAX_MEGABYTES = 100
MAX_ROWS = 2_000_000
MAX_COLUMNS = 20_000
MAX_TITLE_LINES = 50

SEPARATORS = {"\t": None, ";": "semicolon separators", ",": "comma separators"}
_LABELS = ("Name", "datasetId", "replicateId", "modelId")  # columns that change no number
PADDING = " \t\n\u00a0\u200b\u202f"
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none"}
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.I | re.A)
_COMMA_NUMBER = re.compile(r"[+-]?\d*,\d+(e[+-]?\d+)?", re.I | re.A)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.A)


def squash(word: str) -> str:
    """A header or keyword without its letter case, spaces, hyphens and underscores."""
    # A leading or trailing underscore is how people set a column aside.
    return re.sub(r"\s|(?<=[^\W_])[_-]+(?=[^\W_])", "", word).lower()


def misspelt(word: str, known: Collection[str]) -> str | None:
    """The known word that this is a slip for. One with a mark added, as in `x_old`, is not."""
    near = difflib.get_close_matches(word[:200], known, n=1, cutoff=0.88)
    return near[0] if near and (near[0] not in word or word == f"{near[0]}s") else None


def is_missing(text: str) -> bool:
    return text.lower() in _MISSING


def as_float(text: str) -> float:
    """Also with the minus sign of a word processor."""
    return float(text.replace("\u2212", "-"))


def looks_like_number(text: str) -> bool:
    text = text.replace("\u2212", "-")
    return bool(_NUMBER.fullmatch(text) or _COMMA_NUMBER.fullmatch(text))


@dataclass
class Table:
    name: str
    header_line: int
    columns: list[str]
    findings: Findings
    header_recased: bool = False
    may_set_parameters: bool = False  # those of the parameter table, as in "what if k were 0?"
    rows: list[Row] = field(default_factory=list)

    @cached_property
    def decimal_marks(self) -> set[str]:
        """The marks that some cell uses in a way that cannot be a thousands separator."""
        marks: set[str] = set()
        for row in self.rows:
            for column, cell in row.cells.items():
                for part in () if column.endswith(("Id", "Name")) else cell.split(";"):
                    part = part.strip()
                    if looks_like_number(part) and not _MAYBE_THOUSANDS.fullmatch(part):
                        marks.update(mark for mark in ".," if mark in part)
        return marks

    def fail(self, column: str | None, message: str) -> None:
        self.findings.error(self.name, message, self.header_line, column)


@dataclass(slots=True)
class Row:
    """A row's cells. Each accessor reports a bad cell and returns a stand-in, to read on."""

    table: Table
    line: int
    cells: dict[str, str]

    def fail(self, column: str | None, message: str) -> None:
        self.table.findings.error(self.table.name, message, self.line, column)

    def unknown(self, column: str, name: str, what: str, known: Collection[str]) -> None:
        suggestion = self.table.findings.suggest(name, known)
        self.fail(column, f"{quoted(name)} is not {what}.{suggestion or ' Define or correct it.'}")

    def text(self, column: str) -> str:
        return self.cells.get(column, "")

    def new_id(self, column: str, taken: Collection[str]) -> str | None:
        name = self.text(column)
        if not name:
            self.fail(column, "the cell is empty. Give the row an identifier, or delete it.")
        elif name in taken:
            self.fail(column, f"{quoted(name)} is a duplicate. Keep one of its rows.")
        else:
            return name
        return None

    def reference(self, column: str, known: Collection[str], what: str) -> str | None:
        name = self.text(column)
        if name in known:
            return name
        if name:
            self.unknown(column, name, what, known)
        else:
            self.fail(column, f"the cell is empty. Enter an identifier that is {what}.")
        return None

    def optional_reference(self, column: str, known: Collection[str], what: str) -> str | None:
        name = self.text(column)
        if name not in known and is_missing(name):
            return ""
        return self.reference(column, known, what)

    def number(self, column: str, needed_as: str | None = None) -> float:
        """The cell's number; NaN if it is empty, which is an error where it is `needed_as`."""
        text = self.text(column)
        if not is_missing(text):
            return self.parse_number(column, text)
        if needed_as:
            self.fail(column, f"the value is missing. Enter {needed_as}.")
        return math.nan

    def parse_number(self, column: str, text: str) -> float:
        plain = text.replace("\u2212", "-")
        if not looks_like_number(plain):
            self.fail(column, f"{quoted(text)} is not a number. Enter one such as 1234.5 or 1e-3.")
            return math.nan
        if _MAYBE_THOUSANDS.fullmatch(plain):
            marks = self.table.decimal_marks
            if marks != {","} if "," in plain else "," in marks:
                self.fail(
                    column,
                    f"{quoted(text)} is ambiguous: its mark may separate decimals or thousands. "
                    "Write the file's numbers with decimal points and no thousands separators.",
                )
                return math.nan
        if "," in plain:
            self.table.findings.tidied(self.table.name, "decimal commas")
        value = float(plain.replace(",", "."))
        if math.isinf(value) and "inf" not in plain.lower():
            self.fail(column, f"{quoted(text)} is too large. Keep numbers below 1e308.")
            return math.nan
        return value

    def keyword(self, column: str, options: Sequence[str], default: str | None) -> str:
        text = self.text(column)
        if default is not None and is_missing(text):
            return default
        for option in options:
            if squash(option) == squash(text) and (option[0].isalpha() or option == text):
                if option != text:
                    self.table.findings.tidied(self.table.name, "the spelling of keywords")
                return option
        self.fail(column, f"{quoted(text)} is not allowed. Use one of: {', '.join(options)}.")
        return default or options[0]


def read_table(
    path: Path, required: Sequence[str], optional: Sequence[str], findings: Findings
) -> Table | None:
    text = read_text(path, MAX_MEGABYTES, findings)
    return None if text is None else parse_table(path.name, text, required, optional, findings)


def parse_table(
    name: str, text: str, required: Sequence[str], optional: Sequence[str], findings: Findings
) -> Table | None:
    """The table under its first header that has a required column, or None if unreadable."""
    if text.count("\n") > MAX_ROWS:
        findings.error(name, f"the file has more than the limit of {MAX_ROWS} rows.")
        return None
    found = _find_header(text, required)
    if found is None:
        findings.error(
            name,
            f"no header was found. The first row must name the columns {', '.join(required)}, "
            "separated by tabs.",
        )
        return None
    skipped, separator, body = found
    if label := SEPARATORS[separator]:
        findings.tidied(name, label)
    if text[: len(text) - len(body)].strip():
        findings.tidied(name, "lines above the header")
    table = Table(name, skipped + 1, [], findings)
    try:
        records = records_of(body, separator, table)
        if not _name_columns(table, next(records)[1], required, optional):
            return None
        _fill_rows(table, records)
    except csv.Error as error:
        findings.error(name, str(error))
        return None
    return table


def _find_header(text: str, required: Sequence[str]) -> tuple[int, str, str] | None:
    wanted = {squash(column) for column in required}
    lines = text.split("\n", MAX_TITLE_LINES)
    best, best_count = None, 0
    for index, line in enumerate(lines[:MAX_TITLE_LINES]):
        for separator in SEPARATORS:
            cells = line.split(separator, MAX_COLUMNS)[:MAX_COLUMNS]
            count = len(wanted & {squash(cell[:200]).strip('"') for cell in cells})
            if count > best_count:
                best, best_count = (index, separator), count
        if best_count == len(wanted):
            break
    return None if best is None else (*best, "\n".join(lines[best[0] :]))


def records_of(body: str, separator: str, table: Table) -> Iterator[tuple[int, list[str]]]:
    def lines() -> Iterator[str]:
        for text in io.StringIO(body):
            if text.count(separator) > MAX_COLUMNS:
                raise csv.Error(f"more than the limit of {MAX_COLUMNS} columns")
            yield text

    reader = csv.reader(lines(), delimiter=separator, skipinitialspace=True)
    line = table.header_line
    try:
        for raw in reader:
            # An unclosed quote swallows the rows below it, which would silently drop them.
            if any("\n" in cell and separator in cell for cell in raw):
                raise csv.Error("a quotation mark is never closed")
            cells = [cell.strip(PADDING) for cell in raw]
            if cells != raw:
                table.findings.tidied(table.name, "spaces around cells")
            yield line, cells
            line = table.header_line + reader.line_num
    except csv.Error as error:
        raise csv.Error(f"row {line} cannot be split into cells: {error}. Mend that row.") from None


def _name_columns(
    table: Table, header: list[str], required: Sequence[str], optional: Sequence[str]
) -> bool:
    known = {squash(column): column for column in (*required, *optional)}
    known_as = {key: column for key, column in known.items() if column not in header}
    table.columns = [known_as.get(squash(cell), cell) for cell in header]
    if table.columns != header:
        table.header_recased = True
        table.findings.tidied(table.name, "the spelling of headers")
    absent = {
        key: column
        for key, column in known.items()
        if column not in table.columns and not column.endswith(_LABELS)
    }
    is_wide = list(required) == ["conditionId"]  # There, every column has a meaning.
    usable = True
    seen: set[str] = set()
    for column in filter(None, table.columns):
        if column in seen and (is_wide or column in known.values()):
            table.fail(column, "the column is a duplicate. Keep one of them.")
            usable = False
        seen.add(column)
        if squash(column) in known:
            continue
        # Extra columns are allowed, so a misspelt optional one would be ignored in silence.
        if (near := misspelt(squash(column), absent)) and required[0] != "plotId":
            table.fail(column, f"unknown column. Did you mean '{absent[near]}'? Rename it.")
            usable = False
    for column in required:
        if column not in seen:
            table.fail(column, "this column is missing. Add it to the header.")
            usable = False
    return usable


def _fill_rows(table: Table, records: Iterator[tuple[int, list[str]]]) -> None:
    width = max(index for index, column in enumerate(table.columns) if column) + 1
    if width < len(table.columns):
        table.findings.tidied(table.name, "empty columns")
    for line, cells in records:
        if not any(cells):
            table.findings.tidied(table.name, "empty rows")
        elif any(cells[width:]):
            table.findings.error(
                table.name,
                "the row has more cells than the header has columns. Remove the extra cells, or "
                "put quotes around a cell that contains the separator.",
                line,
            )
        else:
            if len(cells) < width:
                table.findings.tidied(table.name, "rows cut short")
            named = zip(table.columns, cells, strict=False)
            table.rows.append(Row(table, line, {key: cell for key, cell in named if key and cell}))
    table.columns = [column for column in table.columns if column]


def frame_of(tables: list[Table]) -> pd.DataFrame:
    """Their cells as text."""
    rows = [row.cells for table in tables for row in table.rows]
    columns = dict.fromkeys(column for table in tables for column in table.columns)
    return pd.DataFrame(rows, columns=list(columns), dtype=object).fillna("")


def table_of(name: str, frame: pd.DataFrame, findings: Findings) -> Table:
    table = Table(name, 1, list(frame.columns), findings)
    for line, cells in enumerate(frame.to_dict("records"), start=2):
        table.rows.append(Row(table, line, {key: cell for key, cell in cells.items() if cell}))
    return table


def typed(table: pd.DataFrame) -> pd.DataFrame:
    """A table of text, with numbers in every column that is no identifier and has only numbers."""
    table = table.where(table != "", math.nan)
    for column in table:
        if not str(column).endswith(("Id", "Name")):
            numbers = pd.to_numeric(table[column], errors="coerce")
            if numbers.notna().equals(table[column].notna()):
                table[column] = numbers
    return table
