"""Makes PEtab's four tables from the measurements, and says what that assumes."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd
import sympy as sp

from ...errors import InputError
from ..reading.findings import quoted
from ..reading.formulas import TIME, names_in, parse_formula, symbol
from .data import Point, Settings
from .matching import Matcher, Meaning, Role
from .model import Model

WIDTH, WIDTH_OF_EXPONENTS = 1000.0, 10.0  # the factor from a model's value to each bound
_LISTED = 12


class Draft:
    def __init__(self, model: Model, matcher: Matcher, data: list[tuple[str, list[Point]]]) -> None:
        self._model, self._matcher, self._data = model, matcher, data
        self._points = [point for _, points in data for point in points]
        self._set = list(dict.fromkeys(name for p in self._points for name, _ in p.settings))
        self._needed: set[str] = set()  # by the observables
        self._observables: dict[Meaning, dict[str, str]] = {}
        self._noises: dict[Meaning, str] = {}
        self._parameters: dict[str, dict[str, Any]] = {}
        self._carriers: dict[str, str] = {}  # the parameters that estimate a column's empty cells
        self.notes: list[str] = []

    def _add_parameter(self, name: str, value: float, lower: float, upper: float) -> str:
        self._parameters[name] = {
            "parameterId": name,
            "parameterScale": "log10" if lower > 0 else "lin",
            "lowerBound": float(f"{lower:.6g}"),
            "upperBound": float(f"{upper:.6g}"),
            "nominalValue": value,
            "estimate": 1,
        }
        return name

    def _size(self, quantity: Meaning | None = None) -> float:
        return max(abs(p.value) for p in self._points if quantity in (None, p.quantity)) or 1.0

    def add_observables(self, formulas: Mapping[str, str], units: Mapping[object, str]) -> None:
        quantities = list(dict.fromkeys(point.quantity for point in self._points))
        if unused := [name for name in formulas if Meaning(Role.OBSERVED, name) not in quantities]:
            raise InputError(f"--observe names {quoted(unused[0])}, but no such column has data.")
        written = {
            q: self._formula(q, formulas[q.name]) if q.role is Role.OBSERVED else q.name
            for q in quantities
        }
        of_formulas, shown = list(self._parameters), []
        for quantity, formula in written.items():
            name, size = self._model.new_id(f"obs_{quantity.name}"), self._size(quantity)
            label = quantity.name + (f" [{units[quantity]}]" if quantity in units else "")
            self._observables[quantity] = {
                "observableId": name,
                "observableName": label,
                "observableFormula": formula,
                "noiseFormula": f"noiseParameter1_{name}",
            }
            self._needed |= names_in(parse_formula(formula))
            shown.append(label + f" = {formula}" * (quantity.role is Role.OBSERVED))
            if any(math.isnan(p.noise) for p in self._points if p.quantity == quantity):
                noise = self._model.new_id(f"sd_{quantity.name}")
                self._noises[quantity] = self._add_parameter(
                    noise, float(f"{size / 10:.2g}"), 1e-6 * size, 10 * size
                )
        self._note("Measured", shown)
        self._note("Estimated, as new symbols in formulas", of_formulas)
        self._note(
            "Estimated, as the normal noise of values that have none given", self._noises.values()
        )

    def _formula(self, quantity: Meaning, text: str) -> str:
        """With the model's identifiers. What is new in it becomes a parameter."""
        text = " ".join(text.split()).removeprefix("=").replace("**", "^").replace("\u2212", "-")
        try:
            formula = parse_formula(text)
        except ValueError as error:
            raise InputError(
                f"The formula of {quoted(quantity.name)} is not valid: {error}."
            ) from None
        names, renamed, size = self._model.names, {}, self._size(quantity)
        for name in sorted(names_in(formula) - names.keys() - {TIME, *self._parameters}):
            found = {
                meaning.name
                for meaning in self._matcher.candidates(name)
                if meaning.role in (Role.MEASURED, Role.SET)
            }
            if len(found) == 1 and name in names[min(found)]:
                renamed[name] = min(found)
            elif found - names_in(formula) or name in self._model.taken:
                raise InputError(
                    f"In the formula of {quoted(quantity.name)}, '{name}' is too like "
                    f"{' and '.join(map(quoted, sorted(found or [name])))} of the model. Write the "
                    "identifier exactly, or give a new parameter another name."
                )
            elif name == "pi":
                renamed[name] = repr(math.pi)
            elif symbol(name) in sp.Add.make_args(formula):  # an offset, which may be negative
                self._add_parameter(name, 0.0, -10 * size, 10 * size)
            else:
                self._add_parameter(name, 1.0, min(size, 1) / 1e4, max(size, 1) * 1e4)
        self._model.taken |= self._parameters.keys()
        text = re.sub(r"(?<![\w.])[A-Za-z_]\w*", lambda word: renamed.get(word[0], word[0]), text)
        return f"({text})" if text[0] in "+-" else text  # Else a spreadsheet would run it.

    def add_parameters(self, estimate: Iterable[str] | None) -> None:
        model = self._model
        if estimate is None:
            chosen = model.kinetic_constants(self._needed, {*self._set})
            self._note("Kept at 0, as in the model", [n for n in chosen if model.value(n) == 0])
            chosen = [name for name in chosen if model.value(name) != 0]
        else:
            chosen = list(dict.fromkeys(map(self._estimable, estimate)))
        exponents, own = model.exponents(), []
        for target in chosen:
            name, value = target, model.value(target)
            if (
                target not in model.facts.parameters - model.moving
                or target in self._set
                or model.is_computed(target)
            ):
                name = self._carriers[target] = model.new_id(
                    f"{target}_0" if target in model.facts.states else f"{target}_fit"
                )
            width = WIDTH_OF_EXPONENTS if target in exponents else WIDTH
            value = value if math.isfinite(value) else 1.0
            ends = sorted((value / width, value * width)) if value else (0.0, 10 * self._size())
            own.append(self._add_parameter(name, value, *ends))
        self._note(
            f"Estimated, within {WIDTH:g}-fold of the model's value (exponents "
            f"{WIDTH_OF_EXPONENTS:g}-fold)",
            own,
        )
        if not self._parameters:
            raise InputError(
                "The measured quantities depend on no kinetic constant. Name what to fit "
                "with --estimate."
            )
        unset = [
            n
            for n in model.names
            if n not in {*model.moving, *self._set, *chosen, *model.facts.compartments}
            and not model.is_computed(n)
            and math.isnan(model.value(n))
            and n in model.facts.in_math
        ]
        self._note("Without a value in the model, so give them one", unset)

    def _estimable(self, text: str) -> str:
        try:
            meaning = self._matcher.quantity(text)
        except InputError as error:
            raise InputError(f"--estimate: {error}") from None
        if meaning.role is Role.OBSERVED or meaning.name in self._model.moving - self._model.states:
            raise InputError(
                f"--estimate: {quoted(text)} is computed by a formula, so it has no value "
                "of its own."
            )
        if all(meaning.name in dict(point.settings) for point in self._points):
            raise InputError(f"--estimate: a column sets {quoted(text)} for every measurement.")
        return meaning.name

    def tables(self) -> dict[str, pd.DataFrame]:
        conditions, measurements, shown = [], [], []
        for title, points in self._data:
            groups: dict[Settings, str] = dict.fromkeys((point.settings for point in points), "")
            for number, settings in enumerate(groups, start=1):
                groups[settings] = self._model.new_id(title + f"_{number}" * (len(groups) > 1))
                label = ", ".join([title, *(f"{name} = {value:g}" for name, value in settings)])
                row = {"conditionId": groups[settings], "conditionName": " ".join(label.split())}
                conditions.append(row | self._defaults() | dict(settings))
            measurements += [
                {
                    "observableId": self._observables[point.quantity]["observableId"],
                    "simulationConditionId": groups[point.settings],
                    "measurement": point.value,
                    "time": point.time,
                    "noiseParameters": self._noises[point.quantity]
                    if math.isnan(point.noise)
                    else point.noise,
                }
                for point in points
            ]
            setting = ", ".join(name for name, _ in points[0].settings)
            shown.append(
                f"{quoted(title)} ({len(points)} "
                f"values{f', {len(groups)} settings of {setting}' * bool(setting)})"
            )
        self.notes.insert(0, _listing("Experiments", shown))
        partly = [
            name
            for name in self._set
            if name not in self._carriers
            and any(name not in dict(p.settings) for p in self._points)
        ]
        self._note("As in the model where no column sets them", partly)
        rows = conditions, measurements, self._observables.values(), self._parameters.values()
        kinds = "condition", "measurement", "observable", "parameter"
        return {kind: pd.DataFrame(list(own)) for kind, own in zip(kinds, rows, strict=True)}

    def _defaults(self) -> dict[str, Any]:
        """An empty cell means the model's own value, which not every tool knows of parameters."""
        model = self._model
        plain = [n for n in self._set if n not in model.facts.species and not model.is_computed(n)]
        return {name: model.value(name) for name in plain} | self._carriers

    def _note(self, what: str, names: Iterable[str]) -> None:
        if names := list(names):
            self.notes.append(_listing(what, names))


def _listing(what: str, names: list[str]) -> str:
    more = f" and {len(names) - _LISTED} more" * (len(names) > _LISTED)
    return f"{what}: {', '.join(names[:_LISTED])}{more}."
