"""Tells what a header means. It never guesses."""

from __future__ import annotations

import difflib
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import Enum

from ...errors import InputError
from ..reading.findings import quoted
from .headers import noise_of, split_unit
from .model import Model


class Role(Enum):
    MEASURED = "{}"
    OBSERVED = "the formula of {}"
    NOISE = "the noise of {}"
    SET = "the constant {}"
    START = "the initial value of {}"


@dataclass(frozen=True)
class Meaning:
    role: Role
    name: str
    of_formula: bool = False  # for a noise: whether its name is that of a formula

    def __str__(self) -> str:
        return self.role.value.format(f"'{self.name}'")


class Matcher:
    def __init__(self, model: Model, observed: Iterable[str]) -> None:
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
        self._observed = {name: {Meaning(Role.OBSERVED, name)} for name in observed}

    def candidates(self, text: str) -> set[Meaning]:
        """One that is spelt exactly so goes before those that differ in their letter case."""
        for known in (self._observed, self._own):
            if found := known.get(text):
                return found
        for known in (self._observed, self._own):
            alike = [meanings for name, meanings in known.items() if name.lower() == text.lower()]
            if found := set().union(*alike):
                return found
        return set()

    def header(self, text: str) -> tuple[Meaning, str]:
        """And its unit. Raises InputError."""
        name, unit = split_unit(text)
        for spelling, label in ((text, ""), (name, unit)):
            found = self._of_name(spelling)
            if quantity := noise_of(spelling):
                measured = (
                    m for m in self._of_name(quantity) if m.role in (Role.MEASURED, Role.OBSERVED)
                )
                found = found | {
                    Meaning(Role.NOISE, m.name, m.role is Role.OBSERVED) for m in measured
                }
            if found:
                return self._only(text, found), label
        raise InputError(
            f"{quoted(text)} matches nothing in the model.{self._nearest(name)} Rename the column, "
            f"give its formula with --observe, or begin its header with # to leave it out."
        )

    def _of_name(self, name: str) -> set[Meaning]:
        """COPASI writes a concentration as [A]."""
        return self.candidates(name) or self.candidates(re.sub(r"^\[(.*)\](_0)?$", r"\1\2", name))

    def quantity(self, text: str) -> Meaning:
        """Of the model. Raises InputError."""
        if not (found := self.candidates(text)):
            raise InputError(f"{quoted(text)} matches nothing in the model.{self._nearest(text)}")
        return self._only(text, found)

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
