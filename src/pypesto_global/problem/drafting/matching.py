"""Tells what a header means. It never guesses."""

from __future__ import annotations

import difflib
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from enum import Enum

from ...errors import InputError
from ..reading.findings import quoted
from .headers import noise_of, split_unit
from .model import Model

SHEET = "sheet"  # stands for the sheet or the file among the labels
_CONCENTRATION = re.compile(r"\[(.*?)(?:\{.*\})?\](_0)?")
_COPASIS = re.compile(r"(?:Values|Compartments)\[(.*)\](?:\.(Initial)?(?:Value|Volume))?")
_FLUX = re.compile(r"\((.*)\)\.Flux")


class Role(Enum):
    MEASURED = "{}"
    OBSERVED = "the formula of {}"
    SET = "the constant {}"
    START = "the initial value of {}"
    INPUT = "the protocol's {}"


@dataclass(frozen=True)
class Meaning:
    role: Role
    name: str
    is_noise: bool = False
    volume: str = ""  # by which the model's amount is divided, for a concentration

    @property
    def is_measured(self) -> bool:
        return self.role in (Role.MEASURED, Role.OBSERVED) and not self.is_noise

    @property
    def quantity(self) -> Meaning:
        """Whose noise it is, or itself."""
        return replace(self, is_noise=False)

    def __str__(self) -> str:
        name = f"'[{self.name}]'" if self.volume else f"'{self.name}'"
        return "the noise of " * self.is_noise + self.role.value.format(name)


class Matcher:
    def __init__(self, model: Model, observed: Iterable[str], labels: Iterable[str]) -> None:
        self._model, self.labels = model, list(labels)
        self._own: dict[str, set[Meaning]] = defaultdict(set)
        for name, spellings in model.names.items():
            role = Role.MEASURED if name in model.moving else Role.SET
            for spelling in spellings:
                self._own[spelling].add(Meaning(role, name))
                if name in model.facts.states and model.starts_as(name) != f"{spelling}_0":
                    start = Role.START if name in model.states else Role.SET
                    self._own[f"{spelling}_0"].add(Meaning(start, name))
        for name in model.names:  # A local parameter's short name yields to a global identifier.
            self._own[name] -= {
                m for m in self._own[name] if m.name.endswith(f"_{name}") and m.role is Role.SET
            }
        self._rates: dict[str, set[Meaning]] = defaultdict(set)
        for name, spellings in model.reactions.items():
            for spelling in spellings:
                self._rates[spelling].add(Meaning(Role.MEASURED, name))
        self._observed = {name: {Meaning(Role.OBSERVED, name)} for name in observed}
        self._inputs: dict[str, set[Meaning]] = {}

    def add_inputs(self, names: Iterable[str]) -> None:
        """Names that a protocol uses, and that only a column of the data can give."""
        self._inputs |= {name: {Meaning(Role.INPUT, name)} for name in names}

    def candidates(self, text: str) -> set[Meaning]:
        """One that is spelt exactly so goes before those that differ in their letter case."""
        if found := self.exactly(text):
            return found
        for known in (self._observed, self._own, self._inputs, self._rates):
            alike = [meanings for name, meanings in known.items() if name.lower() == text.lower()]
            if found := set().union(*alike):
                return found
        return set()

    def exactly(self, text: str) -> set[Meaning]:
        groups = self._observed, self._own, self._inputs, self._rates
        return next(filter(None, (known.get(text) for known in groups)), set())

    def label(self, header: str) -> str | None:
        spellings = {header.lower(), split_unit(header)[0].lower()}
        return next((name for name in self.labels if name.lower() in spellings), None)

    def knows(self, header: str) -> bool:
        return bool(self._meanings(header)[0])

    def _meanings(self, text: str) -> tuple[set[Meaning], str]:
        for spelling, unit in ((text, ""), split_unit(text)):
            found = self._of_name(spelling)
            if quantity := noise_of(spelling):
                measured = (m for m in self._of_name(quantity) if m.is_measured)
                found = found | {replace(m, is_noise=True) for m in measured}
            if found:
                return found, unit
        return set(), ""

    def header(self, text: str) -> tuple[Meaning, str]:
        """And its unit. Raises InputError."""
        found, unit = self._meanings(text)
        if not found:
            raise InputError(
                f"{quoted(text)} matches nothing in the model.{self._nearest(split_unit(text)[0])} "
                "Rename the column, give its formula with --observe, make it a label with --by, or "
                "begin its header with # to leave it out."
            )
        meaning = self._only(text, found)
        if meaning.volume and meaning.role in (Role.SET, Role.START):
            raise InputError(
                f"{quoted(text)} is a concentration, but '{meaning.name}' is an amount. "
                "Give the amount, under a header without square brackets."
            )
        return meaning, unit

    def _of_name(self, name: str) -> set[Meaning]:
        """Also as COPASI and libroadrunner write it."""
        if found := self.candidates(name):
            return found
        if match := _CONCENTRATION.fullmatch(name):
            return set(map(self._as_concentration, self.candidates(match.expand(r"\1\2"))))
        if match := _COPASIS.fullmatch(name):
            return (match[2] and self.candidates(f"{match[1]}_0")) or self.candidates(match[1])
        return self._rates.get(match[1], set()) if (match := _FLUX.fullmatch(name)) else set()

    def _as_concentration(self, meaning: Meaning) -> Meaning:
        model = self._model
        volume = model.volume_of(meaning.name, is_amount=True)
        if not volume or meaning.role in (Role.OBSERVED, Role.INPUT):
            return meaning
        is_unit = volume not in model.moving and model.anatomy.start(volume) == 1
        return meaning if is_unit and not meaning.is_measured else replace(meaning, volume=volume)

    def quantity(self, text: str) -> Meaning:
        """Raises InputError."""
        if not (found := self.candidates(text)):
            raise InputError(f"{quoted(text)} matches nothing in the model.{self._nearest(text)}")
        return self._only(text, found)

    def identifier(self, name: str, others: Iterable[str]) -> str | None:
        """The model's own for a name in a formula, or None for a new name. Raises InputError."""
        model = self._model
        if name in model.names or name in model.reactions:
            return name
        own = (m for m in self._in_the_model(name) if m.role in (Role.MEASURED, Role.SET))
        found = {meaning.name for meaning in own}
        if len(found) == 1 and name in (model.names | model.reactions)[min(found)]:
            return min(found)
        if (found & model.names.keys()) - set(others) or name in model.taken:
            raise InputError(
                f"'{name}' is too like {' and '.join(map(quoted, sorted(found or [name])))} of the "
                "model. Write the identifier exactly, or choose another name."
            )
        return None

    def _in_the_model(self, name: str) -> set[Meaning]:
        alike = [own for spelling, own in self._own.items() if spelling.lower() == name.lower()]
        return self._own.get(name) or self._rates.get(name) or set().union(*alike)

    @staticmethod
    def _only(text: str, found: set[Meaning]) -> Meaning:
        if len(found) > 1:
            raise InputError(
                f"{quoted(text)} could be {' or '.join(sorted(map(str, found)))}. Write the "
                "identifier exactly, or say which with --observe."
            )
        return next(iter(found))

    def _nearest(self, text: str) -> str:
        known: Mapping[str, str] = {name.lower(): name for name in (*self._own, *self._observed)}
        near = difflib.get_close_matches(text[:200].lower(), known, n=3, cutoff=0.0)
        return f" The nearest are {', '.join(quoted(known[name]) for name in near)}." * bool(near)
