"""Turns a study into one SBML model, and per experiment the values of its parameters.

Whatever can be a value is one, so that changed data, bounds and condition values reuse the
compiled model. A target of the condition table is handled in the cheapest way that is right:

- *direct*: it is a model parameter, and each experiment gives it a number or a parameter;
- *selected*: its initial assignment is `number + sum(switch_j * expression_j)`, with the number
  and the switches set per experiment;
- *by event*: it changes while the simulation runs (PEtab 2).
"""

from __future__ import annotations

import math
import re
from collections import defaultdict
from dataclasses import dataclass, field

import sympy as sp

from ..reading.formulas import names_in, symbol
from ..reading.study import Experiment, Measurement, Observable, Override, Period, Study
from .outputs import Channel
from .sbml_editor import SbmlEditor


@dataclass
class Setting:
    """What one experiment tells the compiled model. Parameters not named keep their default."""

    free: dict[str, Override] = field(default_factory=dict)
    fixed: dict[str, float] = field(default_factory=dict)
    fixed_before: dict[str, float] = field(default_factory=dict)
    reinitialized: list[str] = field(default_factory=list)
    # measurement index, channel, and the sigma where the row gives it as a number
    rows: list[tuple[int, str, float]] = field(default_factory=list)


@dataclass(frozen=True)
class Blueprint:
    """All that the compiled model depends on."""

    sbml: str
    fixed: tuple[str, ...]
    channels: tuple[Channel, ...]


def lower(study: Study) -> tuple[Blueprint, dict[str, Setting]]:
    lowering = _Lowering(study)
    lowering.add_conditions()
    channels = lowering.add_channels()
    return lowering.blueprint(channels), lowering.settings


class _Lowering:
    def __init__(self, study: Study) -> None:
        self.study = study
        self.editor = SbmlEditor(study.model, reserved=study.parameters)
        self.settings = {name: Setting() for name in study.experiments}
        self.free = set(study.parameters) & study.model.parameters
        for name in self.free:
            self.editor.make_plain_parameter(name)

    def blueprint(self, channels: list[Channel]) -> Blueprint:
        for name in self.free & self.study.parameters.keys():
            for setting in self.settings.values():
                setting.free[name] = name
        fixed = sorted(self.editor.plain_parameters() - self.free)
        return Blueprint(self.editor.text(), tuple(fixed), tuple(channels))

    def _declare(self, expression: sp.Expr) -> None:
        for name in sorted(names_in(expression) & self.study.parameters.keys() - self.free):
            self.editor.make_plain_parameter(name)
            self.free.add(name)

    def add_conditions(self) -> None:
        experiments = list(self.study.experiments.values())
        targets = sorted({t for e in experiments for period in e.periods for t in period.changes})
        for target in targets:
            if target not in self.study.model.entities:
                self.editor.make_plain_parameter(target)
        timed = {e.id: self._timed_periods(e) for e in experiments}
        by_event = {t for periods in timed.values() for period in periods for t in period.changes}
        states = self.study.model.states | by_event
        for target in targets:
            values = {e.id: self._values(e, target, timed[e.id], states) for e in experiments}
            if not self._set_directly(target, values, states):
                self._select(target, values, states)
        for experiment in experiments:
            if timed[experiment.id]:
                switch = self.editor.add_parameter(f"during_{experiment.id}")
                self.settings[experiment.id].fixed[switch] = 1.0
                for period in timed[experiment.id]:
                    for value in period.changes.values():
                        self._declare(value)
                    self.editor.add_event(switch, period.time, period.changes)

    def _timed_periods(self, experiment: Experiment) -> list[Period]:
        """The periods that need an event. The one after a pre-equilibration seldom does."""
        later = experiment.periods[1:]
        if experiment.preequilibrates:
            changes, model = later[0].changes, self.study.model
            used = {name for value in changes.values() for name in names_in(value)}
            # In PEtab 2, a value computed from a parameter at the start keeps that value.
            frozen = self.editor.initially_used if self.study.version == 2 else frozenset()
            if not (
                used - self.study.parameters.keys()
                or changes.keys() & (model.compartments | frozen)
            ):
                later = later[1:]
        return [period for period in later if period.changes]

    def _values(
        self, experiment: Experiment, target: str, timed: list[Period], states: frozenset[str]
    ) -> list[sp.Expr | None]:
        """The target's value at the start, and after a pre-equilibration; None is the default."""
        values = [experiment.periods[0].changes.get(target)]
        if experiment.preequilibrates:
            main = experiment.periods[1]
            value = None if main in timed else main.changes.get(target)
            persists = self.study.version == 2 and target not in states
            values.append(values[0] if value is None and persists else value)
        return values

    def _set_directly(
        self, target: str, values: dict[str, list[sp.Expr | None]], states: frozenset[str]
    ) -> bool:
        if target in states or target in self.study.model.compartments:
            return False
        every = [value for pair in values.values() for value in pair]
        if None in every and self.editor.has_initial_assignment(target):
            return False
        given = [value for value in every if value is not None and not value.is_number]
        if given and (
            any(not v.is_Symbol or v.name not in self.study.parameters for v in given)
            or any(pair[0] != pair[-1] for pair in values.values())
        ):
            return False
        self.editor.make_plain_parameter(target, keep_value=True)
        if given:
            self.free.add(target)
        for name, pair in values.items():
            setting = self.settings[name]
            if not given:
                for destination, value in self._phases(name, pair):
                    if value is not None:
                        destination[target] = float(value)
            elif pair[0] is not None:
                setting.free[target] = float(pair[0]) if pair[0].is_number else pair[0].name
        return True

    def _select(
        self, target: str, values: dict[str, list[sp.Expr | None]], states: frozenset[str]
    ) -> None:
        number = self.editor.add_parameter(f"{target}_value")
        switches: dict[sp.Expr | None, str] = {}
        for name, pair in values.items():
            if target in states and len(pair) == 2:
                if pair[1] is None:
                    pair = [pair[0], pair[0]]
                else:
                    self.settings[name].reinitialized.append(target)
            for destination, value in self._phases(name, pair):
                if value is not None and value.is_number:
                    destination[number] = float(value)
                    continue
                if value not in switches:
                    switches[value] = self.editor.add_parameter(f"{target}_switch")
                    self._declare(sp.S.Zero if value is None else value)
                destination[switches[value]] = 1.0
        default_switch = switches.pop(None, None)
        total = sum((symbol(switch) * value for value, switch in switches.items()), symbol(number))
        self.editor.set_initial_value(target, total, default_switch)

    def _phases(
        self, experiment: str, pair: list[sp.Expr | None]
    ) -> list[tuple[dict[str, float], sp.Expr | None]]:
        setting = self.settings[experiment]
        return list(zip((setting.fixed, setting.fixed_before), reversed(pair), strict=False))

    def add_channels(self) -> list[Channel]:
        """One copy of an observable for each set of overrides that it has in one experiment."""
        copies = {
            name: [self._channel(observable, 0)]
            for name, observable in self.study.observables.items()
        }
        slots: dict[tuple[str, str], dict[tuple[Override, ...], int]] = defaultdict(dict)
        for index, measurement in enumerate(self.study.measurements):
            observable = self.study.observables[measurement.observable]
            overrides, sigma = _split_off_sigma(observable, measurement)
            setting = self.settings[measurement.experiment]
            taken = slots[measurement.experiment, observable.id]
            is_new = overrides not in taken
            slot = taken.setdefault(overrides, len(taken))
            if slot == len(copies[observable.id]):
                copies[observable.id].append(self._channel(observable, slot))
            channel, placeholders = copies[observable.id][slot]
            if is_new:
                setting.free.update(zip(placeholders, overrides, strict=True))
            setting.rows.append((index, channel.id, sigma))
        return [channel for group in copies.values() for channel, _ in group]

    def _channel(self, observable: Observable, slot: int) -> tuple[Channel, list[str]]:
        old = (*observable.placeholders, *observable.noise_placeholders)
        # A placeholder that an experiment leaves alone is 1, so that no formula divides by zero.
        new = [self.editor.add_parameter(re.sub(r"\W", "_", name), 1.0) for name in old]
        self.free.update(new)
        renaming = {symbol(a): symbol(b) for a, b in zip(old, new, strict=True)}
        formula, noise = observable.formula.xreplace(renaming), observable.noise.xreplace(renaming)
        self._declare(formula)
        self._declare(noise)
        name = f"{observable.id} (copy {slot})" if slot else observable.id
        return Channel(
            name, formula, noise, observable.transformation, observable.distribution
        ), new


def _split_off_sigma(
    observable: Observable, measurement: Measurement
) -> tuple[tuple[Override, ...], float]:
    """AMICI takes a numeric sigma per data point, so it needs no copy of the observable."""
    if len(observable.noise_placeholders) == 1 and observable.noise.is_Symbol:
        *others, sigma = measurement.overrides
        placeholder = observable.noise_placeholders[0]
        only_in_noise = not observable.formula.has(observable.noise)
        if isinstance(sigma, float) and observable.noise.name == placeholder and only_in_noise:
            return (*others, 1.0), sigma
    return measurement.overrides, math.nan
