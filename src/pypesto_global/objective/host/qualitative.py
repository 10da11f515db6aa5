"""Ordinal and semi-quantitative data, which pyPESTO's hierarchical objective scores."""

from __future__ import annotations

from typing import Any

import pypesto
from pypesto.C import CENSORED

from ...errors import InputError
from ...problem.reading.read_measurements import QUALITATIVE
from ...problem.reading.study import Study
from .objective import amici_parts

NO_LIKELIHOOD = (
    "With ordinal or semi-quantitative data, pyPESTO's hierarchical objective is no true "
    "likelihood. It ranks fits, but gives no intervals, posteriors or tests."
)


def has_qualitative_data(study: Study) -> bool:
    return bool({*study.tables["measurement"].get("measurementType", ())} & {*QUALITATIVE})


def is_qualitative(problem: pypesto.Problem) -> bool:
    """pyPESTO's importer scores censored data in the same way."""
    kinds = (getattr(part.calculator, "data_types", ()) for part in amici_parts(problem.objective))
    return any({*own} & {*QUALITATIVE, CENSORED} for own in kinds)


def require_likelihood(problem: Any, what: str) -> None:
    if isinstance(problem, pypesto.Problem) and is_qualitative(problem):
        raise InputError(f"{what} needs a true likelihood. {NO_LIKELIHOOD}")


def inner_calculator(builder: Any, model: Any, edatas: list[Any]) -> Any:
    from pypesto.hierarchical import InnerCalculatorCollector  # slow to import
    from pypesto.hierarchical.petab import validate_hierarchical_petab_problem
    from pypesto.petab.util import get_petab_non_quantitative_data_types

    study, tables = builder.study, builder.petab_problem
    start = "pyPESTO cannot fit these ordinal or semi-quantitative data"
    if any(parameter.prior for parameter in study.parameters.values()):
        raise InputError(f"{start} with priors. Remove them.")
    if list(model.get_observable_ids()) != list(study.observables):
        raise InputError(
            f"{start}: an observable's parameters change within a condition, or its noise depends "
            "on the states. Give each set of parameters an observable of its own."
        )
    try:
        validate_hierarchical_petab_problem(tables)
        kinds = get_petab_non_quantitative_data_types(tables)
        return InnerCalculatorCollector(kinds, tables, model, edatas, {})
    except (ValueError, NotImplementedError) as error:
        raise InputError(f"{start}: {error}") from None
