"""The formula and the noise of each measured quantity."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace

import sympy as sp

from ...errors import InputError
from ..reading.findings import quoted
from ..reading.formulas import TIME, WORD, names_in, parse_formula, symbol
from ..scatter import ADDITIVE, COMBINED, PROPORTIONAL
from .matching import SHEET, Matcher, Meaning, Role
from .model import Model
from .notes import Notes, listing
from .parameters import Parameters, Range
from .study import BELOW, Point

_NOISE_NOTES = {
    ADDITIVE: "Estimated, as the normal noise of values that have none given",
    PROPORTIONAL: "Estimated, as proportional noise",
    COMBINED: "Estimated, as the two parts of combined noise",
}


@dataclass
class Output:
    id: str
    label: str
    formula: str  # with the model's identifiers
    kind: str  # of its noise
    symbols: list[str]  # that are new to the model
    noises: list[str]  # its parameters, for values that have none given


class Observables:
    def __init__(
        self, model: Model, matcher: Matcher, parameters: Parameters, notes: Notes
    ) -> None:
        self._model, self._matcher, self._parameters, self._notes = (
            model,
            matcher,
            parameters,
            notes,
        )
        self.outputs: dict[Meaning, Output] = {}
        self.needed: set[str] = set()  # of the model

    def add(
        self,
        points: list[Point],
        formulas: Mapping[str, str],
        kinds: Mapping[Meaning, str],
        units: Mapping[object, str],
    ) -> list[Point]:
        """Returns the points, with a noise for each censored one where the others have theirs."""
        by_quantity = defaultdict(list)
        for point in points:
            by_quantity[point.quantity].append(point)
        sizes = {q: max(abs(p.value) for p in own) or 1.0 for q, own in by_quantity.items()}
        written = {q: self._formula(q, formulas, sizes[q], kinds[q]) for q in by_quantity}
        symbols, ranges = list(self._parameters.ranges), self._parameters.ranges
        borrowed: dict[int, Point] = {}
        for quantity, own in by_quantity.items():
            names, size, kind = (
                names_in(parse_formula(written[quantity])),
                sizes[quantity],
                kinds[quantity],
            )
            label = quantity.name + (f" [{units[quantity]}]" if quantity in units else "")
            name, new = (
                self._model.new_id(f"obs_{quantity.name}"),
                [n for n in symbols if n in names],
            )
            self.outputs[quantity] = output = Output(name, label, written[quantity], kind, new, [])
            self.needed |= names - {*symbols, TIME}
            self._notes.add(
                "Measured", [label + f" = {output.formula}" * (output.formula != quantity.name)]
            )
            borrowed |= self._lend_noise(own)
            if any(math.isnan(borrowed.get(id(p), p).noise) for p in own):
                parts = (
                    {"sd": Range(float(f"{size / 10:.2g}"), 1e-6 * size, 10 * size)}
                    if kind != PROPORTIONAL
                    else {}
                )
                parts |= {"cv": Range(0.2, 1e-6, 10.0)} if kind != ADDITIVE else {}
                for stem, found in parts.items():
                    output.noises.append(self._model.new_id(f"{stem}_{quantity.name}"))
                    ranges[output.noises[-1]] = found
        return [borrowed.get(id(point), point) for point in points]

    def _lend_noise(self, points: list[Point]) -> dict[int, Point]:
        """Censored values alone could not determine a noise."""
        exact = [point for point in points if not point.censoring]
        if not exact or any(math.isnan(point.noise) for point in exact):
            return {}
        found = {}
        for point in (point for point in points if math.isnan(point.noise)):
            nearest = min(exact, key=lambda other: abs(other.value - point.value))
            is_relative = self.outputs[point.quantity].kind == PROPORTIONAL and nearest.value > 0
            factor = point.value / nearest.value if is_relative else 1.0
            found[id(point)] = replace(point, noise=factor * nearest.noise)
            self._notes.add(
                "Censored values have the noise of the nearest value, for", [point.quantity.name]
            )
        return found

    def _formula(
        self, quantity: Meaning, formulas: Mapping[str, str], size: float, kind: str
    ) -> str:
        """What is new in it becomes a parameter."""
        if quantity.role is not Role.OBSERVED:
            return quantity.name + f" / {quantity.volume}" * bool(quantity.volume)
        text = " ".join(formulas[quantity.name].split()).removeprefix("=")
        text, ranges = text.replace("**", "^").replace("\u2212", "-"), self._parameters.ranges
        try:
            names = names_in(formula := parse_formula(text))
            own = {n: self._matcher.identifier(n, names) for n in sorted(names - {TIME, *ranges})}
        except ValueError as error:
            reason = str(error).rstrip(".")
            raise InputError(
                f"The formula of {quoted(quantity.name)} is not valid: {reason}."
            ) from None
        for name in (name for name, found in own.items() if found is None):
            if name == "pi":
                own[name] = repr(math.pi)
            elif symbol(name) not in sp.Add.make_args(formula):
                ranges[name] = Range(1.0, min(size, 1) / 1e4, max(size, 1) * 1e4)
            elif kind == PROPORTIONAL:  # An offset, which must leave the value positive.
                ranges[name] = Range(float(f"{size / 100:.2g}"), 1e-6 * size, 10 * size)
            else:
                ranges[name] = Range(0.0, -10 * size, 10 * size)
        self._model.taken |= ranges.keys()
        text = _renamed(text, {name: found for name, found in own.items() if found})
        return f"({text})" if text[0] in "+-" else text  # Else a spreadsheet would run it.

    def _split(self, output: Output) -> list[str]:
        return [name for name in output.symbols if name in self._parameters.groups]

    def overrides(self, point: Point) -> tuple[str, str]:
        """The cells `observableParameters` and `noiseParameters`."""
        output, parameters = self.outputs[point.quantity], self._parameters
        ids = {name: parameters.id_for(name, point) for name in output.symbols}
        if output.kind == PROPORTIONAL and point.value <= 0:
            point.fail(
                "proportional noise needs values above 0. Write a value below the limit of "
                f"detection like <0.5, or use --noise {COMBINED}."
            )
        if math.isnan(point.noise):
            noises = [parameters.id_for(name, point) for name in output.noises]
        elif output.kind == PROPORTIONAL:
            noises = [repr(point.noise / (point.value or 1.0))]
            self._notes.add(
                "A given noise is taken relative to its value, for", [point.quantity.name]
            )
        else:
            noises = [repr(point.noise), *["0"] * (output.kind == COMBINED)]
        return ";".join(ids[name] for name in self._split(output)), ";".join(noises)

    def rows(self, version: int) -> list[dict[str, str]]:
        rows = []
        for output in self.outputs.values():
            own = {
                name: f"observableParameter{n}_{output.id}"
                for n, name in enumerate(self._split(output), start=1)
            }
            sd, cv = (f"noiseParameter{n}_{output.id}" for n in (1, 2))
            row = {
                "observableId": output.id,
                "observableName": output.label,
                "observableFormula": _renamed(output.formula, own),
                "noiseFormula": f"sqrt({sd}^2 + ({cv} * {output.id})^2)"
                if output.kind == COMBINED
                else sd,
            }
            is_log = output.kind == PROPORTIONAL
            if version == 2:
                row["noiseDistribution"] = "log-" * is_log + "normal"
                row["observablePlaceholders"] = ";".join(own.values())
                row["noisePlaceholders"] = sd + f";{cv}" * (output.kind == COMBINED)
            elif any(other.kind == PROPORTIONAL for other in self.outputs.values()):
                row["observableTransformation"] = "log" if is_log else "lin"
            rows.append(row)
        return rows

    def describe(self, points: list[Point]) -> None:
        notes, ids_of = self._notes, self._parameters.ids_of
        served: dict[str, dict[str, None]] = defaultdict(dict)
        for output in self.outputs.values():
            notes.add("Estimated, as new symbols in formulas", ids_of(output.symbols))
        for output in self.outputs.values():
            notes.add(_NOISE_NOTES[output.kind], ids_of(output.noises))
        for quantity in self.outputs:
            sides = [p.censoring for p in points if p.quantity == quantity and p.censoring]
            for count, word in (
                (sides.count(BELOW), "below"),
                (len(sides) - sides.count(BELOW), "above"),
            ):
                notes.add("Censored", [f"{count} of {quantity.name} {word} a limit"] * bool(count))
        for point in points:
            for name in self.outputs[point.quantity].symbols:
                served[name][quoted(point.sheet.title)] = None
        for name, titles in served.items():
            if len(titles) > 1 and name not in self._parameters.groups:
                notes.warn(
                    f"one {name} serves {listing(titles, 4)}. If they were measured apart, as on "
                    f"two gels, give each its own with --by {SHEET}={name}."
                )


def _renamed(formula: str, names: Mapping[str, str]) -> str:
    return WORD.sub(lambda word: names.get(word[0], word[0]), formula)
