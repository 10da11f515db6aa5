"""Gives each column of a sheet its role."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

from ...errors import InputError
from ..reading.findings import quoted
from ..reading.tables import Row
from .cells import is_empty, is_set_aside, is_value
from .headers import REMARKS, bare_numbers, is_noise_word, split_unit, word_of
from .matching import Matcher, Meaning, Role
from .model import Model
from .nonmem import record_columns
from .sheets import NAME_HEADERS, VALUE_HEADERS, Sheet


@dataclass
class Columns:
    measured: dict[str, Meaning] = field(default_factory=dict)
    noise_of: dict[str, str] = field(default_factory=dict)  # by the column of the values
    settings: dict[str, str] = field(default_factory=dict)  # by what they set
    labels: dict[str, str] = field(default_factory=dict)  # by their name in --by
    long: dict[str, str] = field(default_factory=dict)  # "name" and "value"
    records: dict[str, str] = field(default_factory=dict)  # by NONMEM's name
    roles: dict[str, str] = field(default_factory=dict)  # in words


class ColumnReader:
    def __init__(self, model: Model, matcher: Matcher) -> None:
        self._model, self.matcher = model, matcher
        self.units: dict[object, str] = {}  # by the meaning, and of "time"

    def columns(self, sheet: Sheet) -> Columns:
        found = Columns(records=record_columns(sheet.headers, self.matcher))
        headers = self._after_the_plain_roles(sheet, found)
        noises: dict[str, Meaning | None] = {}
        for column, text in headers.items():
            if column in found.long.values():
                continue
            if is_noise_word(word_of(text).removeprefix("value")) and not self._is_named(
                found, text
            ):
                noises[column] = None
            elif not self.matcher.knows(text) and self._are_remarks(sheet, column):
                found.roles[column] = "remarks, left out"
            elif meaning := self.meaning(sheet, column, text):
                if meaning.is_noise:
                    noises[column] = meaning.quantity
                elif meaning.is_measured:
                    found.measured[column], found.roles[column] = meaning, f"measures {meaning}"
                else:
                    self._add_setting(sheet, found, column, meaning)
        self._pair(sheet, found, noises)
        _check_replicates(sheet, found)
        return found

    def _is_named(self, found: Columns, text: str) -> bool:
        return not found.long and self.matcher.knows(text)

    def _after_the_plain_roles(self, sheet: Sheet, found: Columns) -> dict[str, str]:
        """The headers that are left."""
        headers = dict(sheet.headers)
        for column in sorted({key for row in sheet.rows for key in row.cells} - headers.keys()):
            if self._are_remarks(sheet, column) or column in sheet.hidden_columns:
                found.roles[column] = "no header, left out"
            else:
                sheet.table.fail(
                    column, "the column has no header. Name it, or head it # to leave it out."
                )
        if sheet.time:
            text = headers.pop(sheet.time)
            found.roles[sheet.time] = "the time"
            self.note_unit(sheet, sheet.time, "time", split_unit(text)[1])
        for name, column in found.records.items():
            found.roles[column] = f"NONMEM's {name}"
        for column, text in list(headers.items()):
            if label := self.matcher.label(text):
                found.labels[label], found.roles[column] = column, "labels groups"
                if self._sets_something(sheet, column) and column not in found.records.values():
                    continue
            elif is_set_aside(text):
                found.roles[column] = "left out"
            elif column in sheet.hidden_columns and not self._sets_something(sheet, column):
                found.roles.setdefault(column, "hidden, left out")
            if column in found.roles:
                del headers[column]
        kinds = {"name": NAME_HEADERS, "value": VALUE_HEADERS}
        long = {k: c for c in reversed(headers) for k in kinds if word_of(headers[c]) in kinds[k]}
        if len(long) == len(kinds):
            found.long = long
            found.roles |= {long["name"]: "names what is measured", long["value"]: "the values"}
        return headers

    def _sets_something(self, sheet: Sheet, column: str) -> bool:
        """Numbers that label cells do not size a compartment named `cell`."""
        meanings = self.matcher.candidates(split_unit(sheet.headers[column])[0])
        sizes = self._model.facts.compartments if self.matcher.label(sheet.headers[column]) else ()
        is_setting = any(not m.is_measured and m.name not in sizes for m in meanings)
        return is_setting and all(map(is_value, sheet.texts(column)))

    @staticmethod
    def _are_remarks(sheet: Sheet, column: str) -> bool:
        """Words that tell rows of one time apart may name groups, which must not be pooled."""
        header, texts = sheet.headers.get(column, ""), sheet.texts(column)
        if REMARKS.fullmatch(word_of(header)):
            return True
        if not texts or any(is_value(text) or text[0].isdigit() for text in texts):
            return not texts
        times = [row.text(sheet.time or "") for row in sheet.rows]
        begins_at_once = not is_empty(sheet.rows[0].text(column))
        return not (begins_at_once and len(set(texts)) > 1 and len(set(times)) < len(times))

    def meaning(
        self, sheet: Sheet, column: str, text: str, row: Row | None = None
    ) -> Meaning | None:
        try:
            meaning, unit = self.matcher.header(text)
        except InputError as error:
            (row or sheet.table).fail(column, str(error))
            return None
        self.note_unit(sheet, column, meaning.quantity, unit)
        return meaning

    def note_unit(self, sheet: Sheet, column: str, of: object, unit: str) -> None:
        unit = unit.lower() if of == "time" else unit
        if unit and self.units.setdefault(of, unit) != unit:
            sheet.table.fail(
                column,
                f"the unit of {of} is {quoted(unit)} here, and {quoted(self.units[of])} elsewhere. "
                "Units are not converted, so use one throughout. A dose or a group needs a column "
                "of its own.",
            )

    @staticmethod
    def _add_setting(sheet: Sheet, found: Columns, column: str, meaning: Meaning) -> None:
        if (other := found.settings.setdefault(meaning.name, column)) != column:
            sheet.table.fail(column, f"column {other} already sets '{meaning.name}'. Keep one.")
        if sheet.time is None and meaning.name == "T" and not sheet.says_steady:
            sheet.table.fail(
                column,
                "'T' could be the time or the model's T. Head the times 'time', or add a column "
                "'time' with inf for a steady state.",
            )
        verb = "gives" if meaning.role is Role.INPUT else "sets"
        found.roles[column] = "labels groups, and " * (column in found.roles) + f"{verb} {meaning}"

    def _pair(self, sheet: Sheet, found: Columns, noises: dict[str, Meaning | None]) -> None:
        """A bare `SD` belongs to the values on its left."""
        values = [*found.measured, *filter(None, map(found.long.get, ["value"]))]
        values += filter(None, [found.records.get("DV")])
        order, groups = list(sheet.headers), dict[Meaning, list[str]]()
        for column, quantity in noises.items():
            left = order[order.index(column) - 1] if order.index(column) else None
            owner = values[0] if len(values) == 1 else found.long.get("value", left)
            own = {found.measured.get(c) for c in values if order.index(c) < order.index(column)}
            is_shared = (
                len(noises) == 1 and len(own) > 1 and len(own) == len({*found.measured.values()})
            )
            if not quantity and (owner not in values or (is_shared and not found.long)):
                sheet.table.fail(column, "whose noise this is, is unclear. Head it like 'A_sd'.")
            elif quantity := quantity or found.measured.get(owner or ""):
                groups.setdefault(quantity, []).append(column)
                found.roles[column] = f"the noise of {quantity}"
                self.note_unit(sheet, column, quantity, split_unit(sheet.headers[column])[1])
            else:
                found.noise_of[owner or ""], found.roles[column] = column, "the noise of the values"
        for quantity, given in groups.items():
            own_columns = [column for column, m in found.measured.items() if m == quantity]
            if not own_columns or len(given) not in (1, len(own_columns)):
                sheet.table.fail(
                    given[0], f"each column of noise needs a column of {quantity}. Add it."
                )
            found.noise_of |= {c: given[n % len(given)] for n, c in enumerate(own_columns)}


def _check_replicates(sheet: Sheet, found: Columns) -> None:
    counts = Counter(found.measured.values())
    for column, meaning in found.measured.items():
        header = sheet.headers[column]
        numbers = [] if header == meaning.name else bare_numbers(header)
        if not {*numbers} <= {*range(1, counts[meaning] + 1)}:
            sheet.table.fail(
                column,
                f"the number in {quoted(header)} may be a dose or count replicates. Give a dose "
                "its own column, with one row per dose and time, or write 'rep' before the number.",
            )
