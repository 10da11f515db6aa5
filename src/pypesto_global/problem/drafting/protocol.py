"""Reads what is done to the experiments, and when."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

import sympy as sp

from ...errors import InputError, did_you_mean
from ..reading.findings import quoted
from ..reading.formulas import TIME, names_in, parse_formula, symbol
from ..reading.tables import Row
from .cells import Repeated, is_blank, is_empty, is_set_aside, is_value, number_in, time_in
from .columns import ColumnReader
from .headers import REMARKS, split_unit, word_of
from .matching import Role
from .model import Model
from .notes import Notes
from .sheets import BEFORE, Sheet
from .study import Point, Step

PROTOCOL = "protocol"
_ADD = re.compile(r"add\s+(.+)", re.I)


@dataclass(frozen=True)
class _Entry:
    row: Row
    steps: list[Step]
    choices: dict[str, list[str]]  # per column of the protocol: the groups that it names
    sheet: Sheet
    is_local: bool  # to the sheets of its own workbook


class Protocol:
    def __init__(self, model: Model, roles: ColumnReader, notes: Notes) -> None:
        self._model, self._roles, self._notes = model, roles, notes
        self._entries: list[_Entry] = []
        self.inputs: set[str] = set()  # the names in its formulas that the model lacks

    def read(self, sheet: Sheet, is_local: bool) -> None:
        time, matcher = sheet.time, self._roles.matcher
        if time is None:
            raise InputError(f"{sheet.page.place}: a protocol needs a column headed 'time'.")
        self._roles.note_unit(sheet, time, "time", split_unit(sheet.headers[time])[1])
        roles, targets, choosers = {time: "the time"}, {}, []
        for column, text in sheet.headers.items():
            if column == time:
                continue
            if matcher.label(text) or word_of(text) in ("experiment", "experiments"):
                choosers.append(column)
                roles[column] = "says where the row applies"
            elif is_set_aside(text) or (
                REMARKS.fullmatch(word_of(text)) and not matcher.knows(text)
            ):
                roles[column] = "left out"
            elif found := self._target(sheet, column, text):
                targets[column] = found
                roles[column] = f"{'adds to' if found[1] else 'sets'} '{found[0]}'"
        self._notes.add_roles(
            "the protocol", (f"{sheet.headers[c]}: {r}" for c, r in roles.items())
        )
        for line, why in sheet.left_out.items():
            self._notes.add(f"Left out of the protocol, as {why}", [f"row {line}"])
        for row in sheet.rows:
            for column in row.cells.keys() - sheet.headers.keys():
                row.fail(column, "the column has no header. Name it, or head it # to leave it out.")
            when = -math.inf if row.text(time).lower() == BEFORE else time_in(row, time)
            if when == math.inf:
                row.fail(time, f"nothing can be done at that time. Write '{BEFORE}' or a number.")
            steps = [
                Step(
                    when,
                    name,
                    self._value(sheet, row, c),
                    adds,
                    f"{sheet.page.place}, row {row.line}",
                )
                for c, (name, adds) in targets.items()
                if not (is_empty(row.text(c)) or isinstance(row.text(c), Repeated))
            ]
            steps = steps or [Step(when, "", sp.S.Zero, False, "")] * (when == -math.inf)
            choices = {c: _listed(row.text(c)) for c in choosers if not is_blank(row.text(c))}
            self._entries.append(_Entry(row, steps, choices, sheet, is_local))

    def _target(self, sheet: Sheet, column: str, text: str) -> tuple[str, bool] | None:
        adding = None if self._roles.matcher.knows(text) else _ADD.fullmatch(text)
        try:
            meaning, unit = self._roles.matcher.header(adding[1] if adding else text)
        except InputError as error:
            sheet.table.fail(column, str(error).partition(" Rename")[0])
            return None
        is_derived = meaning.name in self._model.moving - self._model.states
        if (
            is_derived
            or meaning.is_noise
            or meaning.volume
            or meaning.name not in self._model.names
        ):
            sheet.table.fail(column, f"{meaning} is computed, so a protocol cannot change it.")
            return None
        if meaning.role is Role.SET:
            self._roles.note_unit(sheet, column, meaning, unit)
        return meaning.name, bool(adding)

    def _value(self, sheet: Sheet, row: Row, column: str) -> sp.Expr:
        if is_value(text := row.text(column)) and text not in self._model.names:
            return sp.Float(number_in(row, column, text, split_unit(sheet.headers[column])[1]))
        try:
            formula = parse_formula(" ".join(text.split()).removeprefix("="))
            names = names_in(formula)
            if TIME in names:
                raise ValueError("a change is made at once, so it cannot follow the time")
            own = {name: self._roles.matcher.identifier(name, names) for name in sorted(names)}
        except ValueError as error:
            row.fail(column, f"{quoted(text)} is no valid formula: {str(error).rstrip('.')}.")
            return sp.S.Zero
        self.inputs |= {name for name, found in own.items() if found is None}
        return formula.xreplace(
            {symbol(name): symbol(found or name) for name, found in own.items()}
        )

    def check_against(self, points: list[Point]) -> None:
        """A row for an experiment that does not exist would do nothing."""
        groups = list({(id(p.sheet), *p.labels.values()): p for p in points}.values())
        for entry in self._entries:
            for column, names in entry.choices.items():
                known = {name for p in groups for name in self._names_of(p, entry, column)}
                if missing := [n for n in names[1:] if n not in known and names[0] not in known]:
                    hint = (
                        did_you_mean(missing[0], known)
                        or f" There are: {', '.join(sorted(known)[:9])}."
                    )
                    entry.row.fail(column, f"{quoted(missing[0])} names none of the data.{hint}")

    def _names_of(self, point: Point, entry: _Entry, column: str) -> set[str]:
        if label := self._roles.matcher.label(entry.sheet.headers[column]):
            return {point.labels.get(label, "")}
        page = point.sheet.page
        return {point.sheet.title, page.title, page.path.name, *point.labels.values()}

    def steps_for(self, point: Point) -> tuple[Step, ...]:
        def applies(entry: _Entry) -> bool:
            is_near = not entry.is_local or entry.sheet.page.path == point.sheet.page.path
            named = (self._names_of(point, entry, c) & {*own} for c, own in entry.choices.items())
            return is_near and all(named)

        return (*(s for entry in filter(applies, self._entries) for s in entry.steps), *point.doses)


def _listed(text: str) -> list[str]:
    """The whole text, and then its parts."""
    return [" ".join(part.split()) for part in (text, *re.split(r"[,;]", text)) if part.strip()]
