"""Changed copies of a study, and their simulation. Generated code spares them AMICI's build."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pypesto

from ..arrays import Array
from ..objective.host.load import builders_for, problem_of
from ..objective.likelihood.fast_path import CompiledModel, FastModel
from ..objective.likelihood.prepared import take_apart
from ..optimization.head_start import described_problem
from ..problem.equations.graph import Declined
from ..problem.reading.study import Study
from .scales import to_linear


def model_of(study: Study, closed_forms: bool = False, **integrator: Any) -> FastModel:
    (builder,) = builders_for([study], integrator)
    try:
        problem = described_problem(builder, lambda: None)
        assert problem.parts
        return CompiledModel(problem, problem.parts, closed_forms)
    except Declined:
        problem = take_apart(problem_of([builder]))
        assert problem.parts
        return FastModel(problem, problem.parts, True, closed_forms)


def as_set_up(study: Study, problem: pypesto.Problem, x: Array) -> Study:
    """With what is free in the problem, its bounds, and `x` as the nominal values."""
    lower, upper = np.array([problem.lb_full, problem.ub_full], dtype=float)
    lower[problem.x_free_indices], upper[problem.x_free_indices] = take_apart(problem).bounds
    columns = (to_linear(problem, own) for own in (lower, upper, problem.get_full_vector(x)))
    changed = {
        name: replace(
            study.parameters[name],
            lower=float(low),
            upper=float(high),
            nominal=float(value),
            estimate=index in problem.x_free_indices,
        )
        for index, (name, low, high, value) in enumerate(
            zip(problem.x_names, *columns, strict=True)
        )
    }
    return replace(study, parameters=study.parameters | changed)
