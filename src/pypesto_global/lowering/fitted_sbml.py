"""The model with the fitted values, set up as in the problem's first experiment."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import sympy as sp

from ..reading.formulas import symbol
from ..reading.study import Override, Study
from .sbml_editor import SbmlEditor


def fitted_sbml(study: Study, values: dict[str, float], start: dict[str, float]) -> str:
    """`values` are linear. `start` has the states where the experiment pre-equilibrates."""
    editor = SbmlEditor(replace(study.model, text=study.model.annotated), (), set(), as_it_is=True)
    experiment = next(iter(study.experiments.values()))
    opening = experiment.periods[: 1 + experiment.preequilibrates]
    numbers = {symbol(name): sp.Float(value, 17) for name, value in values.items()}
    changes = {study.aliases.get(name, name): numbers[symbol(name)] for name in values}
    # In PEtab 1 a condition inherits only the states.
    changes |= opening[0 if study.version == 2 else -1].changes
    if experiment.preequilibrates:
        own = study.model.entities - study.model.assigned
        later = opening[1].changes | {
            n: sp.Float(value, 17) for n, value in start.items() if n in own
        }
        for name, value in changes.items():
            editor.start_at(name, value.xreplace(numbers))
        # Constants keep what they were computed from, before the pre-equilibration.
        changes = editor.computed_values() | later
    for name, value in changes.items():
        editor.start_at(name, value.xreplace(numbers))
    for period in experiment.periods[len(opening) :]:
        for name in (
            period.changes.keys() - study.model.entities - {n for p in opening for n in p.changes}
        ):
            editor.start_at(name, sp.S.Zero)
        editor.add_event(editor.add_parameter("period", 1.0), period.time, period.changes)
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
