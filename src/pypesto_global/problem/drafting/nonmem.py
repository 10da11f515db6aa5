"""Doses and observations in NONMEM's columns, where each row is an event of one subject."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

import sympy as sp

from ...errors import InputError
from ..reading.formulas import symbol
from ..reading.tables import Row
from .cells import is_empty, number_in
from .headers import word_of
from .matching import Matcher, Role
from .model import Model
from .notes import Notes
from .study import Step

DOSE, VALUE = "AMT", "DV"
_COLUMNS = (
    *("ID", DOSE, VALUE, "EVID", "MDV", "CMT", "DVID"),
    *("RATE", "DUR", "ADDL", "II", "SS", "CENS", "BLQ"),
)
_MOST_DOSES = 1000


def record_columns(headers: Mapping[str, str], matcher: Matcher) -> dict[str, str]:
    """Empty unless the sheet is NONMEM's."""
    found = {word: c for c, text in headers.items() if (word := word_of(text).upper()) in _COLUMNS}
    is_own = VALUE in found and found.keys() & {DOSE, "EVID", "MDV"}
    if not is_own and not (VALUE in found and "ID" in found and not matcher.label("ID")):
        return {}
    named = {n for n in found if any(m.role is not Role.OBSERVED for m in matcher.exactly(n))}
    return {name: column for name, column in found.items() if name not in named - {DOSE, "ID"}}


class Records:
    def __init__(
        self,
        columns: dict[str, str],
        rows: list[Row],
        model: Model,
        matcher: Matcher,
        targets: Mapping[str, str],
        notes: Notes,
    ) -> None:
        """`targets` are what `--observe` has said of the doses."""
        self._columns, self._model, self._matcher = columns, model, matcher
        self._targets, self._notes = targets, notes
        self._kinds = "DVID" if "DVID" in columns else "CMT"
        self._outputs = {self._key(row, self._kinds) for row in rows if self.is_observation(row)}
        self._depots = {self._key(row, "CMT") for row in rows if self._is_dose(row)}

    def _number(self, row: Row, name: str) -> float:
        column = self._columns.get(name, "")
        return 0.0 if is_empty(text := row.text(column)) else number_in(row, column, text, "")

    def _key(self, row: Row, name: str) -> str:
        text = row.text(self._columns.get(name, ""))
        return "" if is_empty(text) else text.removesuffix(".0")

    def subject(self, row: Row) -> str:
        return self._key(row, "ID")

    def _is_dose(self, row: Row) -> bool:
        if (kind := self._number(row, "EVID")) not in (0, 1, 2):
            row.fail(
                self._columns["EVID"], "a reset is not supported. Give each period its own ID."
            )
        is_dose = self._number(row, DOSE) != 0
        if is_dose and kind != 1 and self._key(row, "EVID"):
            row.fail(self._columns["EVID"], "the row has a dose, so its EVID must be 1.")
        return is_dose

    def is_observation(self, row: Row) -> bool:
        is_event = self._number(row, "EVID") or self._number(row, DOSE)
        return not is_event and (not self._number(row, "MDV") or bool(self._number(row, "BLQ")))

    def observed(self, row: Row) -> tuple[str, str]:
        """The name of what is measured, and the value as a lab would write it."""
        key, text = self._key(row, self._kinds), row.text(self._columns[VALUE])
        name = f"{VALUE}{key}" if len(self._outputs) > 1 else VALUE
        if key and not key.isdigit() and not self._matcher.exactly(name):
            name = key
        elif not self._matcher.exactly(name):
            row.fail(self._columns[VALUE], f"say what it measures, as in --observe {name}=Central.")
            return name, ""
        if side := self._number(row, "CENS"):
            return name, f"{'<' if side > 0 else '>'}{text}"
        return name, "BLQ" if self._number(row, "BLQ") else text

    def doses(self, row: Row, time: float) -> Iterator[Step]:
        if not self._is_dose(row) or not (target := self._target(row)):
            return
        amount, rate, more = (self._number(row, name) for name in (DOSE, "RATE", "ADDL"))
        duration = amount / rate if rate > 0 else self._number(row, "DUR")
        for name, is_wrong, fault in (
            (DOSE, amount < 0 or time == math.inf, "a dose must be positive, at a finite time"),
            ("SS", self._number(row, "SS"), "a steady state of doses is not supported. Use ADDL"),
            ("RATE", rate < 0, "a modelled rate is not supported. Enter the rate itself"),
            ("ADDL", more and not self._number(row, "II") > 0, "further doses need their II"),
            ("ADDL", more not in range(_MOST_DOSES), f"it must be a count below {_MOST_DOSES}"),
        ):
            if is_wrong:
                row.fail(self._columns[name], f"{fault}.")
                return
        volume, place = self._model.volume_of(target), f"{row.table.name}, row {row.line}"
        size = sp.Float(amount) / (symbol(volume) if volume else 1)
        for start in (time + n * self._number(row, "II") for n in range(int(more) + 1)):
            if duration > 0:
                inflow = self._model.infusion(target)
                yield Step(start, inflow, size / duration, True, place)
                yield Step(start + duration, inflow, -size / duration, True, place)
            else:
                yield Step(start, target, size, True, place)

    def _target(self, row: Row) -> str | None:
        """Unless one is named, the first compartment is the one state that no other feeds."""
        model, key = self._model, self._key(row, "CMT")
        name = f"{DOSE}{key}" if len(self._depots) > 1 else DOSE
        text = self._targets.get(name) or key * (not key.isdigit())
        if not text and key in ("", "1"):
            depots = [state for state in model.states if not model.anatomy.feeders(state)]
            text = depots[0] if len(depots) == 1 else ""
        try:
            if not text or (target := self._matcher.quantity(text).name) not in model.states:
                raise InputError(f"say which species gets the dose, as in --observe {name}=Gut.")
        except InputError as error:
            row.fail(self._columns[DOSE], str(error))
            return None
        self._notes.add("Doses", [f"{name} is an amount that is added to {target}"])
        return target
