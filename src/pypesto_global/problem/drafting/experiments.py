"""Sorts the measurements into experiments, each of which is simulated once."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace

import sympy as sp

from ..reading.findings import quoted
from ..reading.formulas import names_in, parse_formula, symbol
from ..reading.study import Period
from .model import Model
from .notes import Notes
from .observables import Observables
from .parameters import Parameters
from .periods import Course
from .study import Point, Step

_INSTANT = 1e-8  # of the time: well above what the integrator resolves, and below what a lab does


@dataclass
class Trial:
    """An experiment with its data."""

    periods: list[Period]
    labels: list[str]  # what sets it apart
    points: list[Point] = field(default_factory=list)
    id: str = ""

    @property
    def name(self) -> str:
        return " ".join(", ".join([self.points[0].sheet.title, *self.labels]).split())

    @property
    def key(self) -> tuple[object, ...]:
        return tuple((period.time, frozenset(period.changes.items())) for period in self.periods)


def trials_of(
    points: list[Point],
    steps: list[tuple[Step, ...]],
    model: Model,
    parameters: Parameters,
    observables: Observables,
) -> list[Trial]:
    carried = [name for name in parameters.of_model if name not in parameters.plain]
    splitting = {label for name in carried for label in parameters.groups.get(name, ())}
    found: dict[object, Trial] = {}
    alike: dict[object, Trial] = {}
    for point, own in _apart_from_doses(points, steps, model, observables):
        groups = [(label, text) for label, text in point.labels.items() if label in splitting]
        if (key := (point.sheet, point.settings, *groups, own)) not in found:
            given = {name for name, _ in point.settings}
            given |= {s.target for s in own if s.time == 0 and not s.adds} - {
                name for step in own for name in names_in(step.value)
            }
            if any(step.time == -math.inf for step in own):
                given = set()
            carriers = {n: symbol(parameters.id_for(n, point)) for n in carried if n not in given}
            course = Course(model, parameters.plain, carriers, dict(point.settings))
            labels = [f"{name} = {value:g}" for name, value in point.settings]
            labels += [f"{label} {text}" for label, text in groups]
            trial = Trial(course.periods(own), labels + _doses_in_words(point))
            found[key] = alike.setdefault((point.sheet, point.settings, trial.key), trial)
        found[key].points.append(point)
    trials = list(alike.values())
    counts, numbers = Counter(trial.points[0].sheet for trial in trials), Counter[object]()
    for trial in trials:
        numbers[sheet := trial.points[0].sheet] += 1
        trial.id = model.new_id(sheet.title + f"_{numbers[sheet]}" * (counts[sheet] > 1))
    return trials


def _doses_in_words(point: Point) -> list[str]:
    sizes = [float(step.value.as_coeff_Mul()[0]) for step in point.doses]
    given = [size for size in sizes if size > 0]
    return (
        [f"{len(given)} x {given[0]:g}" if len({*given}) == 1 else f"ID {point.labels.get('ID')}"]
        if given
        else []
    )


def _apart_from_doses(
    points: list[Point], steps: list[tuple[Step, ...]], model: Model, observables: Observables
) -> list[tuple[Point, tuple[Step, ...]]]:
    """A sample sees a dose of its own time, so one that was taken first moves by an instant."""
    quantities, sees = model.names.keys() | model.reactions.keys(), {}
    for quantity, output in observables.outputs.items():
        names = names_in(parse_formula(output.formula)) & quantities
        sees[quantity] = set().union(*map(model.anatomy.at_once, names))

    def comes_first(point: Point) -> bool:
        dosed = {dose.target for dose in point.doses if dose.time == point.time}
        return point.precedes_dose and bool(dosed & sees[point.quantity])

    instant = _INSTANT * max([1e-100, *(p.time for p in points if p.time < math.inf)])
    late = {point.doses for point in points if point.time == 0 and comes_first(point)}
    moved = []
    for point, own in zip(points, steps, strict=True):
        if point.doses in late:
            own = tuple(
                replace(s, time=instant) if s in point.doses and s.time == 0 else s for s in own
            )
        if comes_first(point):
            point = replace(point, time=point.time * (1 - _INSTANT))
        elif point.time == 0 and point.doses in late:
            point = replace(point, time=instant)
        moved.append((point, own))
    return moved


def describe(trials: list[Trial], notes: Notes) -> None:
    by_sheet, by_course = defaultdict(list), defaultdict(list)
    for trial in trials:
        by_sheet[trial.points[0].sheet].append(trial)
        by_course[trial.key].append(trial)
    for sheet, own in by_sheet.items():
        count = sum(len(trial.points) for trial in own)
        conditions = f" under {len(own)} conditions" * (len(own) > 1)
        notes.add("Experiments", [f"{quoted(sheet.title)} ({count} values{conditions})"])
    for own in by_course.values():
        if len(titles := dict.fromkeys(quoted(t.points[0].sheet.title) for t in own)) > 1:
            notes.add("Simulated alike, since nothing sets them apart", [" and ".join(titles)])
    if first := next((trial for trial in trials if len(trial.periods) > 1), None):
        notes.add_course(first.name, map(_in_words, first.periods))


def _in_words(period: Period) -> str:
    when = "until a steady state" if period.time == -math.inf else f"at time {period.time:g}"
    changes = (
        f"{name} = {sp.sstr(sp.N(value, 6), full_prec=False)}"
        for name, value in period.changes.items()
    )
    return f"{when}: {', '.join(changes) or 'as in the model'}"
