"""Reads the cells of an .xlsx workbook as text."""

from __future__ import annotations

import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from ...errors import InputError
from ..reading.tables import PADDING
from ..reading.text import MEGABYTE

MAX_MEGABYTES = 30  # unpacked
MAX_CELLS = 1_000_000
Grid = dict[int, list[str]]  # by the number of the row
_MERGED = re.compile(rb"mergeCell ref=.([A-Z]+\d+:[A-Z]+\d+)")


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
            grids = {}
            for sheet, twin in zip(values.worksheets, formulas.worksheets, strict=True):
                grids[sheet.title] = grid = _grid(path, sheet, twin)
                for extent in _MERGED.findall(archive.read(sheet._worksheet_path)):
                    _spread(grid, *openpyxl.utils.range_boundaries(extent.decode()))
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


def _grid(path: Path, sheet: Any, twin: Any) -> Grid:
    sheet.reset_dimensions()  # Some programs state a wrong size.
    twin.reset_dimensions()
    grid, count = {}, 0
    for line, (cells, written) in enumerate(zip(sheet.rows, twin.rows, strict=True), start=1):
        if (count := count + len(cells)) > MAX_CELLS or line > 2 * MAX_CELLS:
            raise _too_large(path, f"{MAX_CELLS:,} cells in a sheet")
        if cells:
            grid[line] = list(map(_text, cells, written))
    return grid


def _text(cell: Any, written: Any) -> str:
    value = cell.value
    if value is None:  # An empty text is a formula's result too.
        is_pending = written.data_type == "f" and cell.data_type != "str"
        return "a formula not yet computed; open and save the workbook" * is_pending
    if isinstance(value, float):  # in a form that nobody takes for thousands
        return f"{value!r}e0" if re.fullmatch(r"-?\d+\.\d{3}", repr(value)) else repr(value)
    return str(value).strip(PADDING)


def _spread(grid: Grid, left: int, top: int, right: int, bottom: int) -> None:
    """A merged header heads each of its columns, and a merged dose holds in each of its rows."""
    text = "".join(grid.get(top, [])[left - 1 : left])
    is_number = bool(re.fullmatch(r"[-+\d.,e]+", text))
    if left == right and is_number:
        for line in range(top + 1, min(bottom, max(grid)) + 1):
            if line in grid:
                grid[line] += [""] * (left - len(grid[line]))
                grid[line][left - 1] = text
    elif text and not is_number:
        grid[top] += [""] * (right - len(grid[top]))
        grid[top][left - 1 : right] = [text] * (right - left + 1)
