"""Reads and checks the measurement table."""

from __future__ import annotations

import math
from collections.abc import Collection
from functools import lru_cache

import sympy as sp

from .findings import quoted
from .formulas import IDENTIFIER, symbol
from .read_experiments import Conditions
from .study import Experiment, Measurement, Observable, Override, Parameter, Period
from .tables import Row, is_missing, looks_like_number, squash

_OVERRIDES = ("observableParameters", "noiseParameters")
_OPTIONAL = [*_OVERRIDES, "datasetId", "replicateId", "measurementType", "censoringBounds"]
COLUMNS = {
    1: (
        ["observableId", "simulationConditionId", "time", "measurement"],
        ["preequilibrationConditionId", *_OPTIONAL],
    ),
    2: (["observableId", "time", "measurement"], ["experimentId", "modelId", *_OPTIONAL]),
}
_CENSORED = ("left-censored", "right-censored", "interval-censored")
TIME_UNIT = "timeUnit"  # a column of our own, which labels axes
ORDINAL = "ordinal"
QUALITATIVE = (ORDINAL, "semiquantitative")
DEFAULT_EXPERIMENT = "default experiment"


class MeasurementReader:
    """Reads rows one by one, and collects the experiments that they belong to."""

    def __init__(
        self,
        parameters: dict[str, Parameter],
        observable_ids: Collection[str],
        observables: dict[str, Observable],
        conditions: Conditions,
        experiments: dict[str, Experiment] | None,
    ) -> None:
        self._parameters = parameters
        self._observable_ids = observable_ids
        self._observables = observables
        self._conditions = conditions
        self._declared = experiments  # None in PEtab 1, where the rows imply them
        self._used: dict[tuple[str, str], Experiment] = {}

    def experiments(self) -> dict[str, Experiment]:
        """In the order that petab gives them, which pyPESTO's plots rely on."""
        return {self._used[key].id: self._used[key] for key in sorted(self._used)}

    def read(self, row: Row) -> Measurement | None:
        name = row.reference("observableId", self._observable_ids, "in the observable table")
        experiment = self._implied(row) if self._declared is None else self._named(row)
        time = row.number("time", "the time, or inf for a steady state")
        censoring = _censoring(row)
        kind = row.text("measurementType")
        if kind == ORDINAL:
            value = _category(row)
        elif censoring:  # Its measurement says nothing, and a bound stands in for it.
            value = next((end for end in censoring[::-1] if math.isfinite(end)), math.nan)
        else:
            value = row.number("measurement", "the measured value, or delete the row")
        if math.isinf(value):
            row.fail("measurement", "the value is infinite. Correct it, or delete the row.")
        if experiment and time < experiment.start:
            row.fail("time", f"it is before the start at {experiment.start:g}. Correct it.")
        observable = self._observables.get(name or "")
        if observable is None or experiment is None:
            return None
        if observable.transformation != "lin" and value <= 0:
            row.fail(
                "measurement",
                f"'{name}' is log-transformed, so its values must be positive. Correct or delete "
                "the row, or use the lin transformation.",
            )
        own = self._overrides(row, _OVERRIDES[0], observable.placeholders)
        noise = self._overrides(row, _OVERRIDES[1], observable.noise_placeholders)
        if own is None or noise is None:
            return None
        self._check_sigma(row, observable, noise)
        if kind in QUALITATIVE and self._declared is not None:
            row.fail("measurementType", f"{kind} data need a problem in PEtab 1.")
        is_given = looks_like_number(row.text("measurement"))
        row.cells.update(
            time=repr(time),
            measurement=repr(
                row.number("measurement") if (censoring or kind == ORDINAL) and is_given else value
            ),
        )
        return Measurement(observable.id, experiment.id, time, value, own + noise, censoring)

    def _implied(self, row: Row) -> Experiment | None:
        what = "in the condition table"
        main = row.reference("simulationConditionId", self._conditions, what)
        before = row.optional_reference("preequilibrationConditionId", self._conditions, what)
        if main is None or before is None:
            return None
        if not before:
            row.cells.pop("preequilibrationConditionId", None)
        if (main, before) not in self._used:
            periods = [Period(-math.inf, self._conditions[before])] if before else []
            periods.append(Period(0.0, self._conditions[main]))
            name = f"{main} after {before}" if before else main
            self._used[main, before] = Experiment(name, tuple(periods))
        return self._used[main, before]

    def _named(self, row: Row) -> Experiment | None:
        assert self._declared is not None
        for column in ("simulationConditionId", "preequilibrationConditionId"):
            if row.text(column):
                row.fail(column, "PEtab 2 has no such column. Use experimentId.")
        name = row.optional_reference("experimentId", self._declared, "in the experiment table")
        if name is None:
            return None
        default = Experiment(DEFAULT_EXPERIMENT, (Period(0.0, {}),))
        return self._used.setdefault((name, ""), self._declared.get(name, default))

    def _overrides(
        self, row: Row, column: str, placeholders: tuple[str, ...]
    ) -> tuple[Override, ...] | None:
        text = row.text(column)
        parts = [part.strip() for part in text.split(";")]
        if is_missing(text) and text not in self._parameters:
            parts = []
        if len(parts) != len(placeholders):
            row.fail(
                column,
                f"the cell has {len(parts)} entries, but '{row.text('observableId')}' has "
                f"{len(placeholders)} such placeholders. Give one value for each, separated by "
                "semicolons.",
            )
            return None
        overrides: list[Override] = []
        for part in parts:
            if part in self._parameters:
                overrides.append(part)
            elif looks_like_number(part) or not IDENTIFIER.fullmatch(part):
                overrides.append(number := row.parse_number(column, part))
                if math.isinf(number):
                    row.fail(column, "the value is infinite. Enter a finite one.")
            else:
                row.unknown(column, part, "a number or in the parameter table", self._parameters)
                return None
        row.cells.pop(column, None)
        if overrides:
            row.cells[column] = ";".join(map(str, overrides))
        return tuple(overrides)

    def _check_sigma(self, row: Row, observable: Observable, noise: tuple[Override, ...]) -> None:
        values: dict[str, Override] = dict(zip(observable.noise_placeholders, noise, strict=True))
        numbers = {}
        for free in observable.noise.free_symbols:
            value = values.get(free.name, free.name)
            if isinstance(value, str):
                parameter = self._parameters.get(value)
                if parameter is None or parameter.estimate:
                    return
                value = parameter.nominal
            numbers[free.name] = value
        if numbers and _sigma(observable.noise, tuple(numbers.items())) <= 0:
            fixed = [name for name in (values.get(n, n) for n in numbers) if isinstance(name, str)]
            source = f" (the nominalValue of {', '.join(fixed)})" if fixed else ""
            row.fail(
                "noiseParameters", f"the sigma is zero or negative{source}. Enter a positive one."
            )


def _category(row: Row) -> float:
    """It is all that an ordinal measurement says."""
    if (category := row.number("measurementCategory", "its category")) < 1 or category % 1 > 0:
        row.fail("measurementCategory", "categories are counted 1, 2, 3 and so on.")
    return category


def _censoring(row: Row) -> tuple[float, float] | None:
    """From pyPESTO's columns."""
    kind, text = row.text("measurementType"), row.text("censoringBounds")
    if is_missing(kind) or squash(kind) in ("quantitative", "relative", *QUALITATIVE):
        if squash(kind) in QUALITATIVE:
            row.cells["measurementType"] = squash(kind)
        if not is_missing(text):
            row.fail(
                "measurementType",
                f"the row has censoringBounds. Enter {_CENSORED[0]} or another type.",
            )
        return None
    if squash(kind) not in map(squash, _CENSORED):
        row.fail(
            "measurementType",
            f"{quoted(kind)} is no known type. Use one of: {', '.join(_CENSORED + QUALITATIVE)}.",
        )
        return None
    row.cells["measurementType"] = kind = row.keyword("measurementType", _CENSORED, None)
    ends = (
        []
        if is_missing(text)
        else [row.parse_number("censoringBounds", part.strip()) for part in text.split(";")]
    )
    row.cells["censoringBounds"] = ";".join(map(repr, ends))
    ends = [-math.inf] * (kind == _CENSORED[0]) + ends + [math.inf] * (kind == _CENSORED[1])
    if len(ends) != 2 or ends[0] >= ends[1] or all(map(math.isinf, ends)):
        needed = "two rising numbers, as 'a;b'" if kind == _CENSORED[2] else "one finite number"
        row.fail("censoringBounds", f"{kind} data need {needed}.")
        return 0.0, 1.0
    return ends[0], ends[1]


@lru_cache(maxsize=1024)
def _sigma(noise: sp.Expr, numbers: tuple[tuple[str, float], ...]) -> float:
    if noise.is_Symbol:
        return numbers[0][1]
    value = noise.xreplace({symbol(name): sp.Float(number) for name, number in numbers})
    return float(value) if value.is_real else math.nan
