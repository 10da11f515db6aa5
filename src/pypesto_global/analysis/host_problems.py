"""Gives a problem from pyPESTO's own importer the tables that predictions need."""

from __future__ import annotations

import math
import tempfile

import numpy as np
import petab.v1 as petab
import pypesto

from ..errors import InputError
from ..objective.host.load import load_petab, study_of
from ..objective.host.objective import amici_part
from .information import best_point


def as_loaded(
    problem: pypesto.Problem, result: pypesto.Result
) -> tuple[pypesto.Problem, pypesto.Result]:
    """The same problem as `load_petab` makes it, and the best fit in its order."""
    if study_of(problem):
        return problem, result
    part = amici_part(problem.objective)
    tables = getattr(getattr(part, "amici_object_builder", None), "petab_problem", None)
    if not isinstance(tables, petab.Problem):
        raise InputError("This needs a problem from load_petab, or a PEtab 1 problem from pyPESTO.")
    with tempfile.TemporaryDirectory() as folder:
        loaded = load_petab(tables.to_files_generic(prefix_path=folder))
    order = [list(problem.x_names).index(name) for name in loaded.x_names]
    full = np.array(problem.get_full_vector(best_point(problem, result)))[order]
    fixed = [n for n, index in enumerate(order) if index in problem.x_fixed_indices]
    loaded.unfix_parameters(list(loaded.x_fixed_indices))
    loaded.fix_parameters(fixed, list(full[fixed]))
    loaded.lb_full, loaded.ub_full = (
        np.array(problem.lb_full)[order],
        np.array(problem.ub_full)[order],
    )
    value, theirs = loaded.objective(full[loaded.x_free_indices]), result.optimize_result[0].fval
    if not math.isclose(value, theirs, rel_tol=1e-4, abs_tol=1e-2):
        raise InputError(
            f"The problem's PEtab tables give {value:.8g} at the fit, not {theirs:.8g}. Fit the "
            "problem as load_petab reads it."
        )
    moved = pypesto.Result(loaded)
    moved.optimize_result.append(pypesto.OptimizerResult("0", full, value))
    return loaded, moved
