"""pyPESTO's hierarchical problem as an ordinary one, whose parameters include the inner ones.

The fast path solves scales, offsets and sigmas by its own closed forms, and the analyses count them
like any other parameter.
"""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pypesto
from pypesto.C import FVAL, INNER_PARAMETERS, RELATIVE
from pypesto.objective import AmiciObjective
from pypesto.problem import HierarchicalProblem

from ...arrays import Array, Indices
from ...simulation.amici.quiet import lean_host
from .designs import has_data_of, host_description
from .load import builders_for, problem_of
from .objective import amici_part
from .scales import nominal_or_middle


@dataclass(frozen=True)
class Flattened:
    original: HierarchicalProblem
    problem: pypesto.Problem
    outer: Indices  # where each of the original's parameters is among all
    inner: Indices

    @property
    def columns(self) -> Indices:
        """Where the original's free parameters are among the free ones."""
        return np.searchsorted(
            self.problem.x_free_indices, self.outer[self.original.x_free_indices]
        )

    def solved(self, x: Array) -> tuple[Array, float]:
        """All parameters and the value, by the user's objective at a full vector of its own."""
        with lean_host():
            output = self.original.objective(x[self.original.x_free_indices], return_dict=True)
        return self.joined(x, output.get(INNER_PARAMETERS)), float(output[FVAL])

    def joined(self, x: Array, inner: Any) -> Array:
        full = self.problem.get_full_vector(np.full(self.problem.dim, math.nan))
        full[self.outer] = x
        if inner is not None:
            full[self.inner] = inner
        return np.array(full)

    def agrees_at(self, x: Array) -> bool:
        full, value = self.solved(x)
        if not math.isfinite(value):
            return True
        with lean_host():
            own = self.problem.objective(full[self.problem.x_free_indices])
        return math.isclose(own, value, rel_tol=1e-5, abs_tol=1e-3)

    def narrowed(self, start: Any) -> Any:
        own = copy.copy(start)
        own.inner_parameters = start.x[self.inner]
        own.update({k: start[k][self.outer] for k in ("x", "x0", "grad") if start[k] is not None})
        own.free_indices = np.array(self.original.x_free_indices)
        return own

    def widened(self, result: pypesto.Result) -> pypesto.Result:
        starts = [s for s in result.optimize_result.list if s.x is not None and np.isfinite(s.fval)]
        if starts and len(starts[0].x) == self.problem.dim_full:  # as a result folder has it
            return result
        wide = pypesto.Result(self.problem)
        for start in starts:
            own, inner = copy.copy(start), start.get(INNER_PARAMETERS)
            x = np.array(start.x, dtype=float)
            own.x = self.solved(x)[0] if inner is None else self.joined(x, inner)
            own.update(x0=None if start.x0 is None else self.joined(start.x0, own.x[self.inner]))
            own.update(grad=None if start.grad is None else self.joined(start.grad, None))
            own.update(hess=None, free_indices=np.array(self.problem.x_free_indices))
            if np.shape(own.get("good_points", ()))[1:] != (self.problem.dim,):
                own.pop("good_points", None)
            wide.optimize_result.list.append(own)
        return wide


def flattened(problem: Any) -> Flattened | None:
    """None unless it is hierarchical, and its PEtab tables give the same likelihood."""
    if not isinstance(problem, HierarchicalProblem) or not (part := amici_part(problem.objective)):
        return None
    is_plain = type(part).call_unprocessed is AmiciObjective.call_unprocessed
    if not is_plain or set(getattr(part.calculator, "data_types", ())) != {RELATIVE}:
        return None
    if not ((description := host_description(part)) and has_data_of(part, description)):
        return None
    study, names = description.study, list(description.study.parameters)
    inner = list(problem.inner_x_names)
    scales = [study.parameters[name].scale for name in problem.x_names if name in names]
    estimated = {name for name, own in study.parameters.items() if own.estimate}
    if scales != list(problem.x_scales) or not {*inner} <= estimated <= {*problem.x_names, *inner}:
        return None
    whole = problem_of(builders_for([study], {}))
    outer, solved = (np.array(list(map(names.index, own))) for own in (problem.x_names, inner))
    whole.unfix_parameters([index for index in outer if index in whole.x_fixed_indices])
    whole.fix_parameters(list(outer[problem.x_fixed_indices]), list(problem.x_fixed_vals))
    whole.lb_full[outer], whole.ub_full[outer] = problem.lb_full, problem.ub_full
    flat = Flattened(problem, whole, outer, solved)
    middle = np.clip(np.array(nominal_or_middle(study))[outer], problem.lb_full, problem.ub_full)
    probe = np.array(problem.get_full_vector(middle[problem.x_free_indices]))
    return flat if flat.agrees_at(probe) else None
