"""Adds to a study: rows to predict or to limit, and new conditions and observables for them."""

from __future__ import annotations

import itertools
import logging
import math
import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from ...arrays import Array
from ...errors import InputError
from .findings import Findings
from .read_observables import placeholders
from .reader import assemble, columns_of
from .sbml import ModelFacts
from .study import Study
from .tables import (
    MAX_MEGABYTES,
    Row,
    Table,
    frame_of,
    is_missing,
    looks_like_number,
    parse_table,
    squash,
    table_of,
)
from .text import read_text

logger = logging.getLogger(__name__)
TableSource: TypeAlias = str | os.PathLike[str] | pd.DataFrame
_OVERRIDES = ("observableParameters", "noiseParameters")
_PLACE = ("simulationConditionId", "preequilibrationConditionId", "experimentId")
_ENDS = ("lower", "upper")
IS_COMPLETE = "is_complete"  # among a DataFrame's attrs: its rows were stored with a fit


@dataclass(frozen=True)
class Extension:
    study: Study  # its measurements end with the added rows
    rows: pd.DataFrame  # those rows, tidied, as text
    labels: list[str]  # where each stands, and what it is
    measured: Array  # per row; NaN where it has no measurement
    ends: Array  # two rows; infinite where there is no limit

    @property
    def first(self) -> int:
        return len(self.study.measurements) - len(self.rows)

    def only(self, number: int) -> Extension:
        """With one of its rows. The experiments stay, so that the compiled model does."""
        kept = [
            *self.study.measurements[: self.first],
            self.study.measurements[self.first + number],
        ]
        row = slice(number, number + 1)
        study = replace(self.study, measurements=kept)
        return Extension(
            study, self.rows[row], self.labels[row], self.measured[row], self.ends[:, row]
        )


def extended(
    study: Study,
    source: TableSource,
    conditions: Sequence[TableSource] = (),
    observables: Sequence[TableSource] = (),
    are_limits: bool = False,
) -> Extension:
    """Raises an InputError that lists every fault."""
    findings, columns = Findings(), columns_of(study.version)
    tables: dict[str, list[Table]] = {
        kind: [table_of(f"the {kind} table", study.tables[kind], findings)]
        if kind in study.tables
        else []
        for kind in columns
    }
    for kind, further in [
        *(("condition", c) for c in conditions),
        *(("observable", o) for o in observables),
    ]:
        name, text = _text(further, f"the new {kind}s", findings)
        is_timeline = kind == "condition" and "experimentid" in squash(text[:5000])
        kind = "experiment" if is_timeline and study.version == 2 else kind
        if text and (table := parse_table(name, text, *columns[kind], findings)):
            table.may_set_parameters = True
            tables[kind].append(_without_repeats(table, tables[kind]))
            _refuse_fitted_names(table, tables[kind][0], f"{kind}Id")
    required = [column for column in columns["measurement"][0] if column != "measurement"]
    optional = ["measurement", *columns["measurement"][1], *_ENDS * are_limits]
    name, text = _text(source, "the limits" if are_limits else "the table", findings)
    added = parse_table(name, text, required, optional, findings) if text else None
    if added and not added.rows:
        added.fail(None, "the table has no rows. Add some.")
    findings.raise_errors(name, "cannot be used")
    assert added
    ends = np.array([_ends(row) if are_limits else (-math.inf, math.inf) for row in added.rows]).T
    has_value = np.array([_has_value(row) and not are_limits for row in added.rows])
    tables["observable"].append(_of_variables(added, tables["observable"], study.model, findings))
    is_as_fitted = isinstance(source, pd.DataFrame) and source.attrs.get(IS_COMPLETE)
    if study.version == 1 and not is_as_fitted:
        _complete_preequilibrations(added, tables["measurement"][0])
    _complete(added, has_value, tables, study.version)
    tables["measurement"].append(added)
    larger = assemble(study.index, study.model, tables, findings)
    findings.raise_errors(name, "cannot be used")
    if note := findings.tidying_note():
        logger.warning(note)
    own, rows = larger.measurements[-len(added.rows) :], frame_of([added])
    if "measurement" in rows:
        rows.loc[~has_value, "measurement"] = ""
    if are_limits:
        rows["lower"], rows["upper"] = (
            ["" if math.isinf(e) else repr(e) for e in side] for side in ends.tolist()
        )
    labels = [
        f"{name}, row {row.line} ({m.observable} in '{m.experiment}' at time {m.time:g})"
        for row, m in zip(added.rows, own, strict=True)
    ]
    measured = np.where(has_value, [math.nan if m.censoring else m.value for m in own], math.nan)
    return Extension(larger, rows, labels, measured, ends)


def frame_from(source: TableSource, column: str) -> pd.DataFrame:
    """The cells of a table that has this column, as text. Empty if it cannot be read."""
    name, text = _text(source, "the table", findings := Findings())
    optional = ["conditionId", "experimentId", "noiseParameters"]
    table = parse_table(name, text, [column], optional, findings) if text else None
    return frame_of([table]) if table else pd.DataFrame(columns=[column])


def _text(source: TableSource, name: str, findings: Findings) -> tuple[str, str]:
    if isinstance(source, pd.DataFrame):
        frame = source.reset_index(drop=not any(source.index.names))
        return name, frame.to_csv(sep="\t", index=False)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Give {name} as a path or a DataFrame, not as {type(source).__name__}.")
    path = Path(source).expanduser()
    if (text := read_text(path, MAX_MEGABYTES, findings)) is not None and not text.strip():
        findings.error(path.name, "the file is empty.")
    return path.name, text or ""


def _without_repeats(table: Table, known: list[Table]) -> Table:
    """People add their rows to a copy of the problem's own table."""

    def content(row: Row) -> frozenset[tuple[str, object]]:
        return frozenset(
            (column, row.number(column) if looks_like_number(cell) else cell)
            for column, cell in row.cells.items()
            if not is_missing(cell) and cell not in ("lin", "normal")
        )

    old = {content(row) for other in known for row in other.rows}
    table.rows = [row for row in table.rows if content(row) not in old]
    return table


def _refuse_fitted_names(new: Table, fitted: Table, column: str) -> None:
    """In PEtab 2 a further row with the same name would change the experiment that was fitted."""
    taken = {row.text(column) for row in fitted.rows} if new is not fitted else set()
    for row in new.rows:
        if (name := row.text(column)) in taken:
            row.fail(column, f"'{name}' is part of the fitted problem. Give yours another name.")
    new.rows = [row for row in new.rows if row.text(column) not in taken]


def _complete_preequilibrations(added: Table, measurements: Table) -> None:
    """A table without that column means each condition as it was fitted."""
    condition, column = _PLACE[:2]
    fitted: dict[str, set[str]] = defaultdict(set)
    for row in measurements.rows:
        fitted[row.text(condition)].add("" if is_missing(row.text(column)) else row.text(column))
    everywhere = set().union(*fitted.values())
    if everywhere == {""}:
        return
    has_column, without = column in added.columns, set()
    for row in added.rows:
        name = row.text(condition)
        if not has_column and len(fitted.get(name, ())) > 1:
            known = " and ".join(f"'{n}'" if n else "none" for n in sorted(fitted[name]))
            row.fail(
                condition,
                f"'{name}' was fitted after several pre-equilibrations: {known}. Add the column "
                f"{column} to say which one you mean.",
            )
        elif not has_column and any(fitted.get(name, ())):
            row.cells[column] = min(fitted[name])
        elif is_missing(row.text(column)) and "" not in fitted.get(name, everywhere):
            without.add(name)
    if not has_column and any(row.text(column) for row in added.rows):
        added.columns.append(column)
    if without:
        logger.warning(
            "Unlike the fitted rows, those of %s have no pre-equilibration, and start from the "
            "model's initial values. The column %s gives them one.",
            ", ".join(f"'{name}'" for name in sorted(without)),
            column,
        )


def _of_variables(added: Table, known: list[Table], model: ModelFacts, findings: Findings) -> Table:
    """A row may name a species, or another variable of the model, in place of an observable."""
    names = {row.text("observableId") for row in added.rows} & (model.states | model.assigned)
    names -= {row.text("observableId") for table in known for row in table.rows}
    noisy = {row.text("observableId") for row in added.rows if row.text("noiseParameters")}
    rows = [
        {"observableId": name, "observableFormula": name, "noiseFormula": "1"}
        | dict.fromkeys(
            ("noiseFormula", "noisePlaceholders") * (name in noisy), f"noiseParameter1_{name}"
        )
        for name in sorted(names)
    ]
    return table_of("the model", pd.DataFrame(rows).fillna(""), findings)


def _has_value(row: Row) -> bool:
    return not (is_missing(row.text("measurement")) and is_missing(row.text("measurementType")))


def _ends(row: Row) -> tuple[float, float]:
    lower, upper = (row.number(column) for column in _ENDS)
    if not set(_ENDS) & set(row.table.columns):
        row.table.fail(None, "a table of limits needs the column lower or upper. Add one.")
    for column in row.table.columns:  # Any other column is ignored, and this one must not be.
        if column not in _ENDS and squash(column).startswith((*_ENDS, "min", "max")):
            row.table.fail(column, "limits go into the columns lower and upper. Rename it.")
    if lower > upper or lower == math.inf or upper == -math.inf:
        row.fail("lower", "no value lies between the two limits. Correct them.")
    return -math.inf if math.isnan(lower) else lower, math.inf if math.isnan(upper) else upper


def _complete(
    added: Table, has_value: np.ndarray, tables: dict[str, list[Table]], version: int
) -> None:
    """Overrides that a row leaves out are those of the fitted rows, where these agree."""
    fitted: dict[tuple[str, ...], set[str]] = defaultdict(set)

    def keys(row: Row, column: str) -> list[tuple[str, ...]]:
        general = column, row.text("observableId")
        return [(*general, *map(row.text, _PLACE)), general]

    for row, column in itertools.product(tables["measurement"][0].rows, _OVERRIDES):
        for key in keys(row, column):
            fitted[key].add(row.text(column))
    n_noise = {
        row.text("observableId"): len(placeholders(row, version)[1])
        for table in tables["observable"]
        for row in table.rows
    }
    for row, is_measured in zip(added.rows, has_value, strict=True):
        for column in (c for c in _OVERRIDES if is_missing(row.text(c))):
            if agreed := [fitted[key] for key in keys(row, column) if len(fitted[key]) == 1]:
                row.cells[column] = min(agreed[0])
            elif column == "noiseParameters" and not is_measured:
                ones = ";".join("1" * n_noise.get(row.text("observableId"), 0))
                seen = next(filter(None, (fitted[key] for key in keys(row, column))), {ones})
                row.cells[column] = _typical(seen)
        if not is_measured:
            row.cells.update(measurement="1", measurementType="", censoringBounds="")


def _typical(cells: set[str]) -> str:
    """The median of the numbers, or else the first name."""
    numbers = sorted(filter(looks_like_number, cells), key=float)
    return numbers[len(numbers) // 2] if numbers else min(cells)
