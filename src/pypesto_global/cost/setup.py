"""Makes the cost of a problem."""

from __future__ import annotations

import numpy as np
import pypesto

from ..arrays import Array, Indices
from ..likelihood.objective_model import ObjectiveModel
from ..likelihood.routes import Route, model_for
from .box import Box, check_bounds
from .budget import Budget
from .constraints import Constraints
from .cost import Cost

SMALLEST_FAST_BUDGET = 10  # With fewer evaluations, verifying would take too large a share.


def checked_bounds(problem: pypesto.Problem) -> tuple[Array, Array]:
    lower, upper = np.array(problem.lb, dtype=float), np.array(problem.ub, dtype=float)
    check_bounds(lower, upper, [problem.x_names[index] for index in problem.x_free_indices])
    return lower, upper


def box_of(problem: pypesto.Problem, searched: Indices, take_logs: bool = True) -> Box:
    scales = np.array(problem.x_scales)[problem.x_free_indices][searched]
    lower, upper = (np.array(side, dtype=float)[searched] for side in (problem.lb, problem.ub))
    return Box(lower, upper, list(scales), take_logs)


def cost_for(problem: pypesto.Problem, route: Route, budget: Budget) -> Cost:
    free = np.array(problem.x_free_indices, dtype=np.intp)
    lower, upper = checked_bounds(problem)
    tiny = budget.max_evals < SMALLEST_FAST_BUDGET or not problem.dim
    model = ObjectiveModel(problem) if tiny else model_for(problem, route)
    constraints = None
    if route.constraints:
        middle = np.array(problem.get_full_vector((lower + upper) / 2), dtype=float)
        constraints = Constraints(list(route.constraints), middle, free)
    return Cost(model, box_of(problem, model.searched, route.shortcuts), budget, constraints)
