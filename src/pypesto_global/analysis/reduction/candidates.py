"""What could be simplified in a study, and what that would mean."""

from __future__ import annotations

import contextlib
from collections import defaultdict

import sympy as sp

from ...errors import InputError
from ...problem.equations.anatomy import Anatomy
from ...problem.reading.formulas import names_in, symbol
from ...problem.reading.study import Study


def families(study: Study) -> dict[str, list[str]]:
    """The parameters that play one part in different groups, by a description of that part."""
    found: dict[str, dict[str, None]] = defaultdict(dict)
    for experiment in study.experiments.values():
        for period in experiment.periods:
            for target, value in period.changes.items():
                if value.is_Symbol and value.name in study.parameters:
                    found[f"{target} at time {period.time:g}" if period.time > 0 else target][
                        value.name
                    ] = None
    for row in study.measurements:
        own = study.observables[row.observable]
        for place, name in zip(
            (*own.placeholders, *own.noise_placeholders), row.overrides, strict=True
        ):
            if isinstance(name, str):
                found[place][name] = None
    return {part: list(names) for part, names in found.items() if len(names) > 1}


class Meanings:
    def __init__(self, study: Study) -> None:
        self._study = study
        self._rates: dict[str, sp.Expr] = {}
        self.exponents: set[str] = set()
        with contextlib.suppress(InputError):
            anatomy, facts = Anatomy(study.model, ()), study.model
            reactions = facts.entities - facts.parameters - facts.compartments - facts.species
            self._rates = {name: anatomy.start(name, facts.states) for name in sorted(reactions)}
            self.exponents = anatomy.exponents()
        self._sets: dict[str, set[str]] = defaultdict(set)  # the model's names for a parameter
        for experiment in study.experiments.values():
            for target, value in (pair for p in experiment.periods for pair in p.changes.items()):
                self._sets[value.name if value.is_Symbol else ""].add(target)

    def in_model(self, name: str) -> set[str]:
        return {name, *self._sets[name]}

    def of_removal(self, name: str) -> str:
        zeros = dict.fromkeys(map(symbol, self.in_model(name)), sp.S.Zero)
        having = {
            r: rate for r, rate in self._rates.items() if names_in(rate) & self.in_model(name)
        }
        gone = [reaction for reaction, rate in having.items() if rate.xreplace(zeros) == 0]
        where = " where this parameter applies" * bool(self._sets[name])
        if gone:
            return f"The data do not need {', '.join(gone)}{where}."
        if having:
            return f"The data do not need its term in {', '.join(having)}{where}."
        return "The data do not need it to be other than 0."
