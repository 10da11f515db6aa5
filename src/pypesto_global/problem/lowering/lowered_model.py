"""Turns a study into one SBML model, and per experiment the values of its parameters.

Whatever can be a value is one, so that changed data, bounds and condition values reuse the
compiled model. An experiment has a *phase* in which it starts, and a second one if that is a
pre-equilibration. Each phase has its own values of AMICI's fixed parameters, and the second
restarts the states that it sets. A target of the tables is:

- *direct*, if it is a constant parameter that each phase gives a number, or each experiment a
  parameter of the table;
- else *selected*: its initial assignment picks a number, a formula or the model's own value.

In PEtab 1 each condition is a phase. In PEtab 2 all periods after the first are events, except
where a second phase does the same at less cost.
"""

from __future__ import annotations

import hashlib
import math
import re
from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property

import sympy as sp

from ..reading.formulas import OWN_VALUE, TIME, deep_recursion, names_in, symbol
from ..reading.study import Experiment, Measurement, Observable, Override, Period, Study
from .outputs import NOISE_SUFFIX, Channel
from .sbml_editor import SbmlEditor
from .switches import with_safe_switches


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
class LoweredModel:
    """All that the compiled model depends on."""

    sbml: str
    fixed: tuple[str, ...]
    channels: tuple[Channel, ...]

    @cached_property
    def digest(self) -> str:
        with deep_recursion():
            channels = [
                [sp.srepr(part) for part in vars(channel).values()] for channel in self.channels
            ]
        return hashlib.sha256(repr((self.sbml, self.fixed, channels)).encode()).hexdigest()


Phase = dict[str, sp.Expr]  # the initial values that differ from the model's own


def lower(study: Study) -> tuple[LoweredModel, dict[str, Setting]]:
    lowering = _Lowering(study)
    lowering.add_conditions()
    channels = lowering.add_channels()
    return lowering.lowered_model(channels), lowering.settings


class _Lowering:
    def __init__(self, study: Study) -> None:
        self.study, model = study, study.model
        periods = [period for e in study.experiments.values() for period in e.periods]
        self.targets = {target for period in periods for target in period.changes}
        set_by_tables = {*self.targets, *study.parameters, *study.aliases.values()}
        self.editor = SbmlEditor(model, study.parameters, set_by_tables)
        self.settings = {name: Setting() for name in study.experiments}
        self.events: set[str] = set()
        self.free: set[str] = set()
        # The model parameter that carries each parameter of the table. One that changes, or has
        # another name in the model, only starts at the table's value.
        self.carriers: dict[str, str] = {}
        self.initial: Phase = {}
        known = model.parameters | study.aliases.keys() | self.targets
        for name in sorted(study.parameters.keys() & known):
            if name in model.states or name in study.aliases or name in self.targets:
                self.carriers[name] = self.editor.add_parameter(f"{name}_initial", 1.0)
                self.initial[study.aliases.get(name, name)] = symbol(self.carriers[name])
            else:
                self.carriers[name] = name
                self.editor.make_plain_parameter(name)
        for target in sorted(self.targets - model.entities):
            self.editor.make_plain_parameter(target)
        self.study = _with_table_values(
            study, {n: v for n, v in self.initial.items() if n in self.targets - model.states}
        )

    def lowered_model(self, channels: list[Channel]) -> LoweredModel:
        experiments = self.study.experiments
        for setting in self.settings.values():
            setting.free.update({carrier: name for name, carrier in self.carriers.items()})
        # AMICI pre-equilibrates only a model that has a fixed parameter.
        zero = self.editor.add_parameter("zero")
        plain = self.editor.plain_parameters()
        channels = _with_noise_channels(channels, plain)
        waits = any(experiment.preequilibrates for experiment in experiments.values()) or any(
            measurement.time == math.inf for measurement in self.study.measurements
        )
        sbml, restarted = with_safe_switches(self.editor.text(), self.events, zero, waits)
        for name, setting in self.settings.items():
            setting.reinitialized += restarted * experiments[name].preequilibrates
        fixed = sorted(plain - self.free - set(self.carriers.values()))
        return LoweredModel(sbml, tuple(fixed), tuple(channels))

    def _declare(self, expression: sp.Expr) -> None:
        for name in sorted(
            names_in(expression) & self.study.parameters.keys() - self.carriers.keys()
        ):
            self.editor.make_plain_parameter(name)
            self.carriers[name] = name

    def add_conditions(self) -> None:
        experiments = list(self.study.experiments.values())
        timed = {experiment.id: self._timed_periods(experiment) for experiment in experiments}
        by_event = {t for periods in timed.values() for period in periods for t in period.changes}
        states = self.study.model.states | by_event
        phases = {e.id: self._phases(e, timed[e.id], states) for e in experiments}
        for target in sorted(self.targets | self.initial.keys()):
            values = {name: [phase.get(target) for phase in own] for name, own in phases.items()}
            if target in states or not self._set_directly(target, values):
                self._select(target, values)
        for experiment in experiments:
            if timed[experiment.id]:
                switch = self.editor.add_parameter(f"during_{experiment.id}")
                self.settings[experiment.id].fixed[switch] = 1.0
                for period in timed[experiment.id]:
                    for value in period.changes.values():
                        self._declare(value)
                    self.events.add(self.editor.add_event(switch, period.time, period.changes))

    def _timed_periods(self, experiment: Experiment) -> list[Period]:
        if self.study.version == 1:
            return []
        later = experiment.periods[1:]
        if experiment.preequilibrates and self._is_like_a_phase(later[0], experiment.periods[0]):
            later = later[1:]
        return [period for period in later if period.changes]

    def _is_like_a_phase(self, period: Period, first: Period) -> bool:
        """A phase cannot see the steady state, and computes all constants anew."""
        model = self.study.model
        used = {name for value in period.changes.values() for name in names_in(value)}
        seen = self.editor.initially_used(model.states) | model.compartments
        seen |= {name for value in first.changes.values() for name in names_in(value)}
        constants = self.study.parameters.keys() - model.states
        return used <= constants and not period.changes.keys() & seen

    def _phases(
        self, experiment: Experiment, timed: list[Period], states: frozenset[str]
    ) -> list[Phase]:
        first = self.initial | experiment.periods[0].changes
        if not experiment.preequilibrates:
            return [first]
        model, main = self.study.model, experiment.periods[1]
        changes = {} if main in timed else main.changes
        if self.study.version == 2:
            second, restarted = first | changes, states & changes.keys()
        else:
            # What has a rate goes on from the steady state. All else is the condition's own,
            # even if an event can change it.
            carried = (model.species | model.rate_ruled) - changes.keys()
            second = self.initial | {k: v for k, v in first.items() if k in carried} | changes
            restarted = states & (self.targets | self.initial.keys()) - carried
        self.settings[experiment.id].reinitialized += sorted(restarted)
        return [first, second]

    def _set_directly(self, target: str, values: dict[str, list[sp.Expr | None]]) -> bool:
        every = [value for pair in values.values() for value in pair]
        if target in self.study.model.compartments or (
            None in every and self.editor.has_initial_assignment(target)
        ):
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
            if not given:
                for destination, value in self._by_phase(name, pair):
                    if value is not None:
                        destination[target] = float(value)
            elif pair[0] is not None:
                value = pair[0]
                self.settings[name].free[target] = float(value) if value.is_number else value.name
        return True

    def _select(self, target: str, values: dict[str, list[sp.Expr | None]]) -> None:
        number = self.editor.add_parameter(f"{target}_value")
        selector = self.editor.add_parameter(f"{target}_choice")
        choices: list[sp.Expr | None] = [symbol(number)]
        for name, pair in values.items():
            for destination, value in self._by_phase(name, pair):
                if value is not None and value.is_number:
                    destination[number] = float(value)
                    continue
                if value not in choices:
                    choices.append(value)
                    self._declare(sp.S.Zero if value is None else value)
                destination[selector] = float(choices.index(value))
        self.editor.select_initial_value(target, selector, choices)

    def _by_phase(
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
        if names_in(formula) & self.study.model.entities:
            noise = (
                noise.subs(formula, OWN_VALUE)
                if names_in(noise) & (self.study.model.states | self.study.model.assigned)
                else noise
            )
        self._declare(formula)
        self._declare(noise)
        name = f"{observable.id} (copy {slot})" if slot else observable.id
        return Channel(
            name, formula, noise, observable.transformation, observable.distribution
        ), new


def _with_table_values(study: Study, carriers: Phase) -> Study:
    """Where a condition sets a parameter of the table, formulas still mean the table's value."""
    renaming = {symbol(name): carrier for name, carrier in carriers.items()}

    def renamed(period: Period) -> Period:
        return replace(period, changes={k: v.xreplace(renaming) for k, v in period.changes.items()})

    experiments = {
        n: replace(e, periods=tuple(map(renamed, e.periods))) for n, e in study.experiments.items()
    }
    return replace(study, experiments=experiments)


def _with_noise_channels(channels: list[Channel], plain: set[str]) -> list[Channel]:
    """AMICI's sigmas see only parameters and observables, so any other becomes an observable."""
    kept, added = [], []
    for channel in channels:
        if names_in(channel.noise) - {*plain, TIME, OWN_VALUE.name}:
            formula = channel.noise.xreplace({OWN_VALUE: channel.formula})
            # AMICI transposes the sigmas' derivatives by the observables. With each of the two as
            # the other's sigma, that does no harm; the added one is never measured.
            name = f"{channel.id}{NOISE_SUFFIX}"
            added.append(Channel(name, formula, sp.S.One, "lin", "normal", noise_from=channel.id))
            channel = replace(channel, noise_from=added[-1].id)
        kept.append(channel)
    return kept + added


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
