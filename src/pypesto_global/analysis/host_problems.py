"""Gives a problem from pyPESTO's own importer the tables that predictions need."""

from __future__ import annotations

import math

import numpy as np
import pypesto

from ..arrays import Array
from ..errors import InputError
from ..objective.host.designs import host_description
from ..objective.host.load import builders_for, integrator_of, problem_of, studies_of, study_of
from ..objective.host.objective import amici_part
from ..objective.host.qualitative import is_qualitative
from ..objective.host.scales import nominal_or_middle
from ..problem.reading.study import Study
from .scales import to_linear
from .simulated_fit import best_point


def as_loaded(
    problem: pypesto.Problem, result: pypesto.Result
) -> tuple[pypesto.Problem, pypesto.Result]:
    """The same problem as `load_petab` makes it, and the best fit in its order."""
    if study := study_of(problem):
        return (
            _as_quantitative(problem, result, study)
            if is_qualitative(problem)
            else (problem, result)
        )
    if studies_of(problem):
        raise InputError("This needs a problem with one model. Give each model a YAML file.")
    part = amici_part(problem.objective)
    if not (description := part and host_description(part)):
        raise InputError("This needs a problem from load_petab, or from pyPESTO's PEtab importer.")
    loaded = problem_of(builders_for([description.study], {}))
    if missing := sorted(set(loaded.x_names) - set(problem.x_names)):
        raise InputError(f"The problem lacks parameters of its PEtab tables: {', '.join(missing)}.")
    order = [list(problem.x_names).index(name) for name in loaded.x_names]

    def moved_over(x: Array) -> Array:
        """pyPESTO may have given the parameters of a PEtab 2 problem scales of its own."""
        x = np.array(x, dtype=float)
        return (to_linear(problem, x) if description.study.version == 2 else x)[order]

    full = moved_over(problem.get_full_vector(best_point(problem, result)))
    fixed = [n for n, index in enumerate(order) if index in problem.x_fixed_indices]
    loaded.unfix_parameters(list(loaded.x_fixed_indices))
    loaded.fix_parameters(fixed, list(full[fixed]))
    loaded.lb_full, loaded.ub_full = moved_over(problem.lb_full), moved_over(problem.ub_full)
    value, theirs = loaded.objective(full[loaded.x_free_indices]), result.optimize_result[0].fval
    if not math.isclose(value, theirs, rel_tol=1e-4, abs_tol=1e-2):
        raise InputError(
            f"The problem's PEtab tables give {value:.8g} at the fit, not {theirs:.8g}. Fit the "
            "problem as load_petab reads it."
        )
    return _with_fit(loaded, full, value)


def _as_quantitative(
    problem: pypesto.Problem, result: pypesto.Result, study: Study
) -> tuple[pypesto.Problem, pypesto.Result]:
    """It simulates as the hierarchical one does, but its value means nothing."""
    loaded = problem_of(builders_for([study], integrator_of(problem)))
    values = dict(
        zip(problem.x_names, problem.get_full_vector(best_point(problem, result)), strict=True)
    )
    inner = result.optimize_result[0].get("inner_parameters")
    values |= dict(zip(problem.inner_x_names, () if inner is None else inner, strict=False))
    full = np.array(list(map(values.get, loaded.x_names, nominal_or_middle(study))))
    loaded.unfix_parameters(list(loaded.x_fixed_indices))
    return _with_fit(loaded, full, result.optimize_result[0].fval)


def _with_fit(
    loaded: pypesto.Problem, full: Array, value: float
) -> tuple[pypesto.Problem, pypesto.Result]:
    moved = pypesto.Result(loaded)
    moved.optimize_result.append(pypesto.OptimizerResult("0", full, value))
    return loaded, moved
