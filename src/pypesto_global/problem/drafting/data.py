"""Reads the measurements of a sheet, in the wide shape, the long one or NONMEM's."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from unicodedata import normalize

from ..reading.findings import quoted
from ..reading.tables import Row, as_float, looks_like_number
from .cells import (
    BELOW_THE_LIMIT,
    BEYOND,
    Repeated,
    is_blank,
    is_empty,
    is_percentage,
    number_in,
    time_in,
)
from .columns import ColumnReader, Columns
from .headers import split_unit
from .matching import SHEET, Meaning
from .model import Model
from .nonmem import VALUE, Records
from .notes import Notes
from .sheets import Sheet
from .study import ABOVE, BELOW, Point


class DataReader:
    def __init__(
        self,
        model: Model,
        roles: ColumnReader,
        limits: Mapping[Meaning, float],
        dosed: Mapping[str, str],
        notes: Notes,
    ) -> None:
        self._model, self._roles, self._notes = model, roles, notes
        self._limits, self._dosed = limits, dosed

    def points(self, sheet: Sheet) -> list[Point]:
        self._sheet, self._columns = sheet, self._roles.columns(sheet)
        columns = self._columns
        if sheet.time is None and not _are_steady_states(sheet, columns):
            return []
        given = [*columns.settings.values(), *columns.labels.values()]
        self._sources = {column: self._filled_down(column) for column in given}
        if columns.records:
            found = list(self._of_records())
        else:
            found = [self._point(row, *cell) for row in sheet.rows for cell in self._cells(row)]
        if found:
            self._describe(found)
        return found

    def _describe(self, points: list[Point]) -> None:
        sheet, notes, title = self._sheet, self._notes, quoted(self._sheet.title)
        roles = sorted(self._columns.roles.items(), key=lambda item: (len(item[0]), item[0]))
        notes.add_roles(title, (f"{sheet.headers.get(c, f'column {c}')}: {r}" for c, r in roles))
        for line, why in sheet.left_out.items():
            notes.add(f"Left out of {title}, as {why}", [f"row {line}"])
        if sheet.time is None:
            notes.add("Taken as steady states, since they have no times", [title])
        rows = list({point.row.line: point for point in points}.values())
        if any(
            b.row.line in sheet.after_gaps
            and b.time < a.time
            and (a.settings, a.labels, a.doses) == (b.settings, b.labels, b.doses)
            for a, b in itertools.pairwise(rows)
        ):
            notes.add(
                "Blocks are taken as replicates, since no column sets them apart, in", [title]
            )
        is_one_course = len(rows) > 2 and all(a.time < b.time for a, b in itertools.pairwise(rows))
        for name in self._columns.settings if is_one_course else ():
            if len({dict(point.settings)[name] for point in rows}) > 1:
                notes.warn(
                    f"in {title}, {name} changes as the time goes on. Each of its values is taken "
                    "as an experiment of its own, from time 0. For a change during an experiment, "
                    f"use --protocol; if it was measured, use --observe {name}={name}."
                )

    def _unit(self, column: str) -> str:
        return split_unit(self._sheet.headers.get(column, ""))[1]

    def _filled_down(self, column: str) -> dict[int, Row]:
        """Per line, the row whose cell holds for it. It does so until the time starts anew."""
        sheet, found, source, last = self._sheet, dict[int, Row](), None, -math.inf
        is_single = sum(not is_blank(row.text(column)) for row in sheet.table.rows) == 1
        was_filled = False
        for row in sheet.table.rows:
            text = row.text(sheet.time or "").replace(",", ".")
            time = as_float(text) if looks_like_number(text) else last
            is_data = row.line not in sheet.left_out
            if not is_blank(row.text(column)):
                if was_filled and time > last and is_data and not self._columns.records:
                    row.fail(
                        column,
                        "a value after empty cells, while the time goes on, is unclear. Give it in "
                        "every row, or use --protocol for what is done during an experiment.",
                    )
                source, was_filled = row, False
            elif time < last and (not is_single or row.line in sheet.after_gaps):
                source = None
            elif source and is_data and text:
                was_filled = True
            if source:
                found[row.line] = source
            last = time
        return found

    def _given(self, row: Row, column: str, name: str) -> Row | None:
        source = self._sources[column].get(row.line)
        if source is None:
            row.fail(column, f"the value is missing. Enter the value of '{name}' in every row.")
        elif source is not row:
            self._notes.add("An empty cell repeats the one above it, for", [name])
        return source

    def _settings(self, row: Row) -> Iterator[tuple[str, float]]:
        for name, column in self._columns.settings.items():
            source = self._given(row, column, name)
            yield name, self._number(source, column, source.text(column)) if source else math.nan

    def _labels(self, row: Row) -> dict[str, str]:
        labels = {name: self._sheet.title for name in self._roles.matcher.labels if name == SHEET}
        for name, column in self._columns.labels.items():
            source = self._given(row, column, name)
            text = normalize("NFKC", " ".join(source.text(column).split())) if source else ""
            is_number = looks_like_number(text) and "." in text and "," not in text
            labels[name] = f"{as_float(text):.12g}" if is_number else text
        return labels

    def _number(self, row: Row, column: str, text: str, unit: str = "") -> float:
        unit = unit or self._unit(column)
        if is_percentage(text) and "%" not in unit:
            self._notes.add(
                "Read as fractions, 50 % as 0.5, since the header has no unit %",
                [quoted(self._sheet.headers[column])],
            )
        return number_in(row, column, text, unit)

    def _time(self, row: Row) -> float:
        return time_in(row, self._sheet.time) if self._sheet.time else math.inf

    def _cells(self, row: Row) -> Iterator[tuple[Meaning, str, str]]:
        """A measurement was made once, however many rows its cell spans."""
        long = self._columns.long
        for column in (*self._columns.measured, *filter(None, [long.get("value")])):
            if not (is_empty(text := row.text(column)) or isinstance(text, Repeated)):
                name = " ".join(row.text(long.get("name", "")).split())
                meaning = self._columns.measured.get(column)
                if meaning := meaning or self._named(row, long["name"], name, column):
                    yield meaning, column, text

    def _named(self, row: Row, column: str, name: str, value_column: str) -> Meaning | None:
        meaning = self._roles.meaning(self._sheet, column, name, row)
        if meaning and not meaning.is_measured:
            row.fail(column, f"{meaning} is no measurement. Give it a column of its own.")
            return None
        if meaning:
            self._roles.note_unit(self._sheet, value_column, meaning, self._unit(value_column))
        return meaning

    def _point(self, row: Row, quantity: Meaning, column: str, text: str) -> Point:
        unit, censoring = self._roles.units.get(quantity, ""), ""
        if BELOW_THE_LIMIT.fullmatch(text):
            value, censoring = self._limits.get(quantity, math.nan), BELOW
            if math.isnan(value):
                row.fail(
                    column,
                    f"{quoted(text)} needs its limit, as in --loq {quantity.name}=0.5. If nothing "
                    "was measured, empty the cell.",
                )
        elif beyond := BEYOND.fullmatch(text):
            value = self._number(row, column, beyond[2], unit)
            censoring = BELOW if beyond[1][0] in "<≤" else ABOVE
        else:
            value = self._number(row, column, text, unit)
        noise = self._noise(row, self._columns.noise_of.get(column, ""), unit, text)
        time, settings, labels = self._time(row), tuple(self._settings(row)), self._labels(row)
        return Point(
            self._sheet, row, column, quantity, time, value, censoring, noise, settings, labels
        )

    def _noise(self, row: Row, column: str, unit: str, value: str) -> float:
        if is_empty(text := row.text(column)):
            return math.nan
        if is_percentage(text) and not (is_percentage(value) or "%" in unit):
            row.fail(column, "a noise in percent is unclear. Give it in the unit of its values.")
        if (noise := self._number(row, column, text, unit)) <= 0:
            row.fail(column, "a noise must be above 0. Empty the cell to have it estimated.")
        return noise

    def _of_records(self) -> Iterator[Point]:
        columns, rows = self._columns.records, self._sheet.rows
        records = Records(columns, rows, self._model, self._roles.matcher, self._dosed, self._notes)
        for subject, own in itertools.groupby(rows, records.subject):
            points, doses, last = list[Point](), [], -math.inf
            for row in own:
                if (time := self._time(row)) < last:
                    row.fail(self._sheet.time, "the time goes back. Give each period its own ID.")
                new, last = list(records.doses(row, time)), time
                doses += new
                if new:
                    points = [
                        replace(p, precedes_dose=p.precedes_dose or p.time == time) for p in points
                    ]
                cells = list(self._cells(row))
                if records.is_observation(row) and not is_empty((seen := records.observed(row))[1]):
                    meaning = self._named(row, columns[VALUE], seen[0], columns[VALUE])
                    cells += [(meaning, columns[VALUE], seen[1])] if meaning else []
                points += [self._point(row, *cell) for cell in cells]
            if len({point.settings for point in points}) > 1:
                points[-1].fail(f"a setting changes within the ID {subject}. Use --protocol.")
            label = {} if self._roles.matcher.label("ID") or not subject else {"ID": subject}
            yield from (replace(p, doses=tuple(doses), labels=label | p.labels) for p in points)


def _are_steady_states(sheet: Sheet, columns: Columns) -> bool:
    """Else the times may have been forgotten, or the table may be one of initial values."""
    is_one_sample = sheet.page.is_file and bool(columns.long or len(sheet.rows) == 1)
    is_series = bool(columns.settings or columns.labels)
    return sheet.says_steady or is_series or is_one_sample
