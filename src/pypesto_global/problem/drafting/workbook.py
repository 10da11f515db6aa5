"""Reads the cells of an .xlsx workbook as the text that its sheets show."""

from __future__ import annotations

import re
import warnings
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...errors import InputError
from ..reading.tables import PADDING
from ..reading.text import MEGABYTE
from .cells import Repeated, Unreadable, is_value

MAX_MEGABYTES = 30  # unpacked
MAX_CELLS = 1_000_000
_MERGED = re.compile(rb"mergeCell ref=.([A-Z]+\d+:[A-Z]+\d+)")
_HIDDEN = re.compile(rb"<(?:\w+:)?(row|col) ([^>]*\bhidden=.(?:1|true)[^>]*)>")
_PENDING = Unreadable("the formula is not yet computed. Open the workbook, and save it again.")


@dataclass
class Grid:
    rows: dict[int, list[str]]  # by their numbers
    hidden_rows: set[int] = field(default_factory=set)
    hidden_columns: set[int] = field(default_factory=set)  # counted from 0
    is_hidden: bool = False


def grids_of(path: Path) -> dict[str, Grid]:
    import openpyxl  # slow to import

    try:
        with zipfile.ZipFile(path) as archive, warnings.catch_warnings(), path.open("rb") as file:
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            if sum(entry.file_size for entry in archive.infolist()) > MAX_MEGABYTES * MEGABYTE:
                raise _too_large(path, f"{MAX_MEGABYTES} MB, unpacked")
            values, formulas = (
                openpyxl.load_workbook(file, read_only=True, data_only=flag)
                for flag in (True, False)
            )
            # A script that computes nothing stores 0 for each formula, and leaves this mark.
            books = (name for name in archive.namelist() if name.endswith("workbook.xml"))
            is_stale = any(re.search(rb"fullCalcOnLoad=.[1t]", archive.read(n)) for n in books)
            grids = {}
            for sheet, twin in zip(values.worksheets, formulas.worksheets, strict=True):
                grids[sheet.title] = grid = Grid(_rows(path, sheet, twin, is_stale))
                source = archive.read(sheet._worksheet_path)
                for extent in _MERGED.findall(source):
                    _spread(grid.rows, *openpyxl.utils.range_boundaries(extent.decode()))
                _find_hidden(grid, source)
                grid.is_hidden = sheet.sheet_state != "visible"
            return grids
    except (InputError, MemoryError):
        raise
    except Exception as error:  # A damaged file fails anywhere in zipfile, XML or openpyxl.
        raise InputError(
            f"{path.name} cannot be read as a workbook ({str(error)[:100]}). Save it as .xlsx, "
            "without a password, or as CSV."
        ) from None


def _too_large(path: Path, limit: str) -> InputError:
    return InputError(
        f"{path.name} is larger than the limit of {limit}. Keep only the data to fit."
    )


def _rows(path: Path, sheet: Any, twin: Any, is_stale: bool) -> dict[int, list[str]]:
    sheet.reset_dimensions()  # Some programs state a wrong size.
    twin.reset_dimensions()
    rows, count = {}, 0
    for line, (cells, written) in enumerate(zip(sheet.rows, twin.rows, strict=True), start=1):
        if (count := count + len(cells)) > MAX_CELLS or line > 2 * MAX_CELLS:
            raise _too_large(path, f"{MAX_CELLS:,} cells in a sheet")
        if cells:
            pairs = zip(cells, written, strict=False)
            rows[line] = [_text(cell, own.data_type == "f", is_stale) for cell, own in pairs]
    return rows


def _text(cell: Any, is_formula: bool, is_stale: bool) -> str:
    value = cell.value
    if value is None:  # An empty text is a formula's result too.
        return _PENDING if is_formula and cell.data_type != "str" else ""
    if is_formula and is_stale and value == 0:
        return _PENDING
    text = str(value).strip(PADDING)
    if cell.font.strike and is_value(text):
        return Unreadable("the value is struck through. Delete it, or remove the line.")
    return _as_shown(value, cell.number_format) if type(value) in (int, float) else text


def _as_shown(value: float, number_format: str) -> str:
    form = re.sub(r"\[[^\]]*\]", "", number_format).split(";")[0]
    code = re.sub(r'"[^"]*"|[\\_*].', "", form)
    if re.search(r"[0#?],+(?![0#?,])", code):
        return Unreadable("the number is shown in thousands. Give the cell a plain format.")
    text = repr(float(f"{100 * value:.15g}") if "%" in code else value)
    text += "e0" * bool(re.fullmatch(r"-?\d+\.\d{3}", text))  # so that none takes it for thousands
    return "".join(re.findall(r"[<>≤≥]", form)[:1]) + text + "%" * ("%" in code)


def _find_hidden(grid: Grid, source: bytes) -> None:
    for kind, attributes in _HIDDEN.findall(source):
        numbers = {key: int(n) for key, n in re.findall(rb"\b(r|min|max)=.(\d+)", attributes)}
        if kind == b"row":
            grid.hidden_rows.add(numbers[b"r"])
        else:
            grid.hidden_columns.update(range(numbers[b"min"] - 1, min(numbers[b"max"], 2**14)))


def _spread(rows: dict[int, list[str]], left: int, top: int, right: int, bottom: int) -> None:
    """A merged header heads each of its columns, and a merged dose holds in each of its rows."""
    text = "".join(rows.get(top, [])[left - 1 : left])
    if left == right and text:
        for line in range(top + 1, min(bottom, max(rows)) + 1):
            if line in rows:
                rows[line] += [""] * (left - len(rows[line]))
                rows[line][left - 1] = Repeated(text)
    elif text and not is_value(text) and text != _PENDING:
        rows[top] += [""] * (right - len(rows[top]))
        rows[top][left - 1 : right] = [text] * (right - left + 1)
