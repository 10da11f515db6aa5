"""What is estimated, within which bounds, and for which groups apart."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from ...errors import InputError
from ..reading.findings import quoted
from .matching import Matcher, Role
from .model import Model
from .notes import Notes
from .study import Point

WIDTH, WIDTH_OF_EXPONENTS = 1000.0, 10.0  # the factor from a model's value to each bound


class Range(NamedTuple):
    value: float
    lower: float
    upper: float


class Parameters:
    """A name here may stand for several rows of the table, one for each group."""

    def __init__(self, model: Model, matcher: Matcher, notes: Notes) -> None:
        self._model, self._matcher, self._notes = model, matcher, notes
        self.ranges: dict[str, Range] = {}
        self.groups: dict[str, list[str]] = defaultdict(list)  # the labels that split a name
        self.of_model: list[str] = []
        self.plain: set[str] = set()  # those of the model that are estimated under their own name
        self._ids: dict[str, dict[tuple[str, ...], str]] = defaultdict(dict)

    def split(self, by: Mapping[str, list[str]]) -> None:
        for label, names in by.items():
            for text in names:
                name = text if text in self.ranges else self._estimable("--by", text)
                self.groups[name] += [label] * (label not in self.groups[name])

    def _estimable(self, option: str, text: str) -> str:
        try:
            meaning = self._matcher.quantity(text)
        except InputError as error:
            new = f" Besides the model's, there are {', '.join(self.ranges)}." * bool(self.ranges)
            raise InputError(f"{option}: {error}{new}") from None
        is_derived = meaning.name in self._model.moving - self._model.states
        if meaning.role in (Role.OBSERVED, Role.INPUT) or is_derived:
            raise InputError(
                f"{option}: {quoted(text)} is computed, so it has no value of its own."
            )
        return meaning.name

    def choose(
        self, estimate: Iterable[str] | None, measured: set[str], given: set[str], size: float
    ) -> None:
        """Among the model's quantities. `given` are those that a column or a protocol sets."""
        model, value_of = self._model, self._model.anatomy.value
        chosen = [name for name in self.groups if name not in self.ranges]
        if estimate is None:
            causes = model.anatomy.causes(measured, {*given, *chosen}) - given - {*chosen}
            kinetic = [name for name in model.names if name in causes and model.is_plain(name)]
            self._notes.add("Kept at 0, as in the model", [n for n in kinetic if value_of(n) == 0])
            chosen = [name for name in kinetic if abs(value_of(name)) > 0] + chosen
        else:
            named = [self._estimable("--estimate", n) for n in estimate if n not in self.ranges]
            chosen = list(dict.fromkeys(named + chosen))
        exponents = model.anatomy.exponents()
        for name in chosen:
            width = WIDTH_OF_EXPONENTS if name in exponents else WIDTH
            if not math.isfinite(value := value_of(name)):
                self._notes.add("Estimated around 1, since the model has no value", [name])
                value = 1.0
            ends = sorted((value / width, value * width)) if value else (0.0, 10 * size)
            self.ranges[name] = Range(value, *ends)
        self.of_model = chosen
        self.plain = set(filter(model.is_plain, chosen)) - given - self.groups.keys()
        self._ids.update({name: {(): name} for name in self.plain})

    def id_for(self, name: str, point: Point) -> str:
        labels = self.groups.get(name, [])
        if missing := [label for label in labels if label not in point.labels]:
            raise InputError(
                f"{point.sheet.page.place} has no column {quoted(missing[0])}, to say which {name} "
                "its values have. Add one."
            )
        if (group := tuple(map(point.labels.__getitem__, labels))) not in self._ids[name]:
            stem = name + "_0" * (name in self._model.facts.states)
            wish = "_".join([stem, *(label.translate(_SIGNS) for label in group)])
            if name in self.of_model and wish == name:
                wish += "_fit"
            is_own = not group and name not in self.of_model
            self._ids[name][group] = name if is_own else self._model.new_id(wish)
            if group and (own := self._ids[name][group]) != "_".join([stem, *group]):
                self._notes.add("Named", [f"{own} for {' and '.join(map(quoted, group))}"])
        return self._ids[name][group]

    def ids_of(self, names: Iterable[str]) -> list[str]:
        return [own for name in names for own in self._ids[name].values()]

    def table(self) -> dict[str, Range]:
        """Of those that `id_for` has been asked for."""
        if idle := [name for name in self.of_model if not self._ids[name]]:
            raise InputError(f"'{idle[0]}' cannot be estimated: it is set for every measurement.")
        self._notes.add(
            f"Estimated, within {WIDTH:g}-fold of the model's value (exponents "
            f"{WIDTH_OF_EXPONENTS:g}-fold)",
            self.ids_of(self.of_model),
        )
        return {own: found for name, found in self.ranges.items() for own in self.ids_of([name])}


_SIGNS = str.maketrans({"+": "plus"})  # Else the lines +/+ and -/- would get the same name.
