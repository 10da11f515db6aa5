"""The model with the fitted values, set up as in the problem's first experiment."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

import sympy as sp

from ..reading.formulas import symbol
from ..reading.study import Override, Study
from .sbml_editor import SbmlEditor


def fitted_sbml(
    study: Study, values: dict[str, float], states_at: Callable[[float], dict[str, float]]
) -> str:
    """`values` are linear. SBML knows no pre-equilibration and no time before 0, so the model of
    such an experiment starts from the simulated states.
    """
    model = study.model
    editor = SbmlEditor(replace(model, text=model.annotated), (), set(), as_it_is=True)
    experiment = next(iter(study.experiments.values()))
    first, *later = experiment.periods
    numbers = {symbol(name): sp.Float(value, 17) for name, value in values.items()}

    def start(changes: dict[str, sp.Expr]) -> None:
        for name, value in changes.items():
            editor.start_at(name, value.xreplace(numbers))

    start({study.aliases.get(name, name): numbers[symbol(name)] for name in values})
    if study.version == 1 and experiment.preequilibrates:  # A condition inherits only the states.
        carried = model.species | model.rate_ruled
        start({name: value for name, value in first.changes.items() if name in carried})
        start(later.pop().changes)
    else:
        start(first.changes)
    new = {name for period in later for name in period.changes} - model.entities - {*values}
    start(dict.fromkeys(sorted(new - first.changes.keys()), sp.S.Zero))
    if experiment.preequilibrates or experiment.start < 0:
        time = max(experiment.start, 0.0)
        past = {n: v for period in later if period.time <= time for n, v in period.changes.items()}
        own = (model.entities | past.keys()) - model.assigned
        past |= {
            name: sp.Float(value, 17) for name, value in states_at(time).items() if name in own
        }
        editor.forget_start(past.keys())
        start(past)
        later = [period for period in later if period.time > time]
    of_table = {name: value for name, value in numbers.items() if name.name not in model.states}
    for period in later:
        changes = {name: value.xreplace(of_table) for name, value in period.changes.items()}
        editor.add_event(editor.add_parameter("period", 1.0), period.time, changes)
    overrides: dict[str, set[tuple[Override, ...]]] = defaultdict(set)
    for measurement in study.measurements:
        if measurement.experiment == experiment.id:
            count = len(study.observables[measurement.observable].placeholders)
            overrides[measurement.observable].add(measurement.overrides[:count])
    for name, (only, *others) in overrides.items():
        observable = study.observables[name]
        given = [symbol(value) if isinstance(value, str) else sp.Float(value) for value in only]
        if not others:
            editor.add_output(
                name,
                observable.formula.xreplace(
                    dict(zip(map(symbol, observable.placeholders), given, strict=True))
                ),
            )
    return editor.text()
