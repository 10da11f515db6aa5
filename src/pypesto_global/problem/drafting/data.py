"""Reads the measurements of a sheet, in the wide shape or the long one."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from ...errors import InputError
from ..reading.findings import quoted
from ..reading.tables import Row, is_missing, squash
from .headers import is_noise_word, is_set_aside, split_unit
from .matching import Matcher, Meaning, Role
from .sheets import STEADY, Sheet

_NAME_HEADERS = ("name", "observable", "observableid", "variable", "species", "quantity", "id")
_VALUE_HEADERS = ("value", "values", "measurement", "measured", "concentration")
Settings = tuple[tuple[str, float], ...]


@dataclass(frozen=True)
class Point:
    quantity: Meaning
    time: float
    value: float
    noise: float  # NaN if none is given
    settings: Settings


@dataclass
class Reader:
    matcher: Matcher
    units: dict[object, str] = field(default_factory=dict)  # by the meaning, and of "time"

    def points(self, sheet: Sheet) -> list[Point]:
        table, headers = sheet.table, dict(sheet.headers)
        for column in {key for row in table.rows for key in row.cells} - headers.keys():
            table.fail(column, "the column has no header. Name it, or head it # to leave it out.")
        self._note_unit(sheet, sheet.time, "time", split_unit(headers.pop(sheet.time))[1])
        headers = {column: text for column, text in headers.items() if not is_set_aside(text)}
        long = _long_columns(headers)
        columns: dict[Meaning, list[str]] = defaultdict(list)
        for column, text in headers.items():
            if column not in long.values() and (meaning := self._meaning(sheet, column, text)):
                columns[meaning].append(column)
        settings = {m.name: own for m, own in columns.items() if m.role in (Role.SET, Role.START)}
        for name, own in settings.items():
            if len(own) > 1:
                table.fail(own[1], f"column {own[0]} already sets '{name}'. Keep one of them.")
        pairs, found = list(_paired(sheet, columns)), []
        for row in table.rows:
            cells = [
                cell
                for cell in (*pairs, *self._named(sheet, row, long))
                if not is_missing(row.text(cell[1]))
            ]
            if cells:
                time = _time(row, sheet.time)
                values = tuple(
                    (name, _finite(row, own[0], f"the value of '{name}' in every row"))
                    for name, own in settings.items()
                )
                found += [
                    Point(m, time, _finite(row, c), _noise(row, sd), values) for m, c, sd in cells
                ]
        return found

    def _meaning(
        self, sheet: Sheet, column: str, text: str, row: Row | None = None
    ) -> Meaning | None:
        try:
            meaning, unit = self.matcher.header(text)
        except InputError as error:
            (row or sheet.table).fail(column, str(error))
            return None
        self._note_unit(sheet, column, _quantity(meaning), unit)
        return meaning

    def _note_unit(self, sheet: Sheet, column: str, of: object, unit: str) -> None:
        if unit and self.units.setdefault(of, unit) != unit:
            sheet.table.fail(
                column,
                f"the unit of {of} is {quoted(unit)} here, and {quoted(self.units[of])} elsewhere. "
                "Units are not converted, so use one throughout.",
            )

    def _named(
        self, sheet: Sheet, row: Row, long: dict[str, str]
    ) -> list[tuple[Meaning, str, str]]:
        if not long or is_missing(row.text(long["value"])):
            return []
        meaning = self._meaning(sheet, long["name"], " ".join(row.text(long["name"]).split()), row)
        if meaning and meaning.role not in (Role.MEASURED, Role.OBSERVED):
            row.fail(long["name"], f"{meaning} is no measurement. Give it a column of its own.")
        elif meaning:
            self._note_unit(
                sheet, long["value"], meaning, split_unit(sheet.headers[long["value"]])[1]
            )
            return [(meaning, long["value"], long.get("noise", ""))]
        return []


def _quantity(meaning: Meaning) -> Meaning:
    """Whose noise it is, or itself."""
    if meaning.role is not Role.NOISE:
        return meaning
    return Meaning(Role.OBSERVED if meaning.of_formula else Role.MEASURED, meaning.name)


def _long_columns(headers: dict[str, str]) -> dict[str, str]:
    found: dict[str, str] = {}
    for column, text in headers.items():
        word = squash(split_unit(text)[0])
        if (
            word in _NAME_HEADERS
            or word in _VALUE_HEADERS
            or is_noise_word(word.removeprefix("value"))
        ):
            found.setdefault(
                "name" if word in _NAME_HEADERS else "value" if word in _VALUE_HEADERS else "noise",
                column,
            )
    return found if {"name", "value"} <= found.keys() else {}


def _paired(sheet: Sheet, columns: dict[Meaning, list[str]]) -> Iterator[tuple[Meaning, str, str]]:
    """Each measured column, with that of its noise."""
    noises = {_quantity(m): own for m, own in columns.items() if m.role is Role.NOISE}
    for quantity, own in noises.items():
        if quantity not in columns or len(own) not in (1, len(columns[quantity])):
            sheet.table.fail(own[0], f"each column of noise needs a column of {quantity}. Add it.")
    for meaning, own in columns.items():
        if meaning.role in (Role.MEASURED, Role.OBSERVED):
            given = noises.get(meaning, [""])
            yield from ((meaning, c, given[n % len(given)]) for n, c in enumerate(own))


def _finite(row: Row, column: str, needed_as: str | None = None) -> float:
    if math.isinf(value := row.number(column, needed_as)):
        row.fail(column, "the value is infinite. Enter a finite one.")
    return value


def _time(row: Row, column: str) -> float:
    if STEADY.fullmatch(row.text(column)):
        return math.inf
    if (time := row.number(column, "the time")) < 0:
        row.fail(column, "the time is negative. Count it from the start of the simulation.")
    return time


def _noise(row: Row, column: str) -> float:
    if (noise := _finite(row, column)) <= 0:
        row.fail(column, "a noise must be above 0. Empty the cell to have it estimated.")
    return noise
