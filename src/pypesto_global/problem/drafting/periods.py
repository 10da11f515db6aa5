"""From an experiment's settings and steps to the changes at the start of each of its periods."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterable, Mapping

import sympy as sp

from ...errors import InputError
from ..reading.formulas import names_in, symbol
from ..reading.study import Period
from .model import Model
from .study import Step

Values = dict[str, sp.Expr]


class Course:
    """All values are formulas of the estimated parameters and, later on, of the present states."""

    def __init__(
        self, model: Model, estimated: Collection[str], own: Values, settings: Mapping[str, float]
    ) -> None:
        """`own` are the quantities whose parameter in this experiment has another name."""
        self._model, self._estimated, self._own = model, estimated, own
        self._settings = {name: sp.Float(value) for name, value in settings.items()}
        self._usual = own | {n: value for n, value in self._settings.items() if n in model.names}

    def periods(self, steps: Iterable[Step]) -> list[Period]:
        ordered = sorted(steps, key=lambda step: (step.time, step.adds))
        timeline = {t: list(own) for t, own in itertools.groupby(ordered, lambda step: step.time)}
        if has_before := -math.inf in timeline:
            given = self._applied(timeline.pop(-math.inf), self._own, True)
            periods = [Period(-math.inf, given)]
        else:
            given = self._applied(timeline.pop(0.0, []), self._usual, True)
            periods = [Period(0.0, given)]
        if has_before:
            timeline.setdefault(0.0, [])
        for time, own in sorted(timeline.items()):
            old, given = given, self._constants(given)
            if time == 0:
                given = self._constants(self._own) | {
                    name: self._usual[name] for name in self._usual.keys() & self._settings.keys()
                }
            given = self._applied(own, given, False)
            changes = self._changes(old, given)
            periods += [Period(time, changes)] * (time == 0 or bool(changes))
            # What was computed from the states of that moment is known by its name alone.
            given |= {n: symbol(n) for n, v in given.items() if names_in(v) & self._model.moving}
        return periods

    def _constants(self, values: Values) -> Values:
        return {name: value for name, value in values.items() if name not in self._model.moving}

    def _applied(self, steps: list[Step], given: Values, is_first: bool) -> Values:
        found, places = dict(given), dict[str, str]()
        for step in (step for step in steps if step.target):
            name, value = step.target, self._resolved(step, is_first)
            if step.adds:
                is_moving = name in self._model.moving and not is_first
                value += found.get(name, symbol(name)) if is_moving else self._start(name, found)
            elif name in places and value != found[name]:
                raise InputError(f"{step.place} sets '{name}', as {places[name]} does. Keep one.")
            elif step.time == 0 and self._overrules(step, value):
                raise InputError(
                    f"{step.place} sets '{name}' at time 0, and so does a column of the data. "
                    "Keep one of them."
                )
            found[name], places[name] = value, step.place
        return found

    def _overrules(self, step: Step, value: sp.Expr) -> bool:
        is_same = value == self._settings.get(step.target, value)
        return not is_same and step.target not in names_in(step.value)

    def _resolved(self, step: Step, is_first: bool) -> sp.Expr:
        def value_of(name: str) -> sp.Expr:
            is_own = name in self._model.names or name in self._model.reactions
            if name in self._model.moving and not is_first:
                return symbol(name)
            if not (is_own or name in self._settings):
                raise InputError(
                    f"{step.place}: '{name}' is neither in the model nor a column of all the data "
                    "that the row applies to. Add it to one of them."
                )
            return self._start(name, self._usual) if is_own else self._settings[name]

        return step.value.xreplace({free: value_of(free.name) for free in step.value.free_symbols})

    def _start(self, name: str, given: Values) -> sp.Expr:
        if name in given:
            return given[name]
        anatomy = self._model.anatomy

        def value_of(free: sp.Symbol) -> sp.Expr:
            is_free = free.name in self._estimated
            return given.get(free.name, free if is_free else sp.Float(anatomy.value(free.name)))

        formula = anatomy.start(name, given)
        return formula.xreplace({free: value_of(free) for free in formula.free_symbols})

    def _changes(self, old: Values, new: Values) -> Values:
        """A constant that the model computes from a changed one follows it."""
        model, changes = self._model, {n: v for n, v in new.items() if n in self._model.moving}
        before, after = self._constants(old), self._constants(new)
        changed = before.keys() | after.keys()
        for name in (name for name in model.names if name not in model.moving):
            if name not in changed:
                held = changed | model.states
                used = (
                    names_in(model.anatomy.start(name, held)) if model.is_computed(name) else set()
                )
                if not used & changed or used & model.states:
                    continue
            if (value := self._start(name, after)) != self._start(name, before):
                changes[name] = value
        return changes
