"""Makes the cost of a problem."""

from __future__ import annotations

import numpy as np
import pypesto

from ..arrays import Array, Indices
from .accounting.budget import Budget
from .checking.self_check import SelfCheck
from .cost import Cost
from .domain.box import Box, check_bounds
from .domain.constraints import Constraints
from .likelihood.evaluation import AMICI, Engine
from .likelihood.objective_model import ObjectiveModel
from .likelihood.prepared import take_apart
from .likelihood.routes import Route, Trust, model_for

SMALLEST_FAST_BUDGET = 10  # With fewer evaluations, verifying would take too large a share.


def checked_bounds(problem: pypesto.Problem) -> tuple[Array, Array]:
    lower, upper = take_apart(problem).bounds
    check_bounds(lower, upper, [problem.x_names[index] for index in problem.x_free_indices])
    return lower, upper


def require_own_bounds(problem: pypesto.Problem, columns: Indices) -> None:
    """For free parameters that are searched or sampled, and not solved by a closed form."""
    names = [problem.x_names[problem.x_free_indices[column]] for column in columns]
    lower, upper = (np.array(side, dtype=float)[columns] for side in (problem.lb, problem.ub))
    priors = {problem.x_names[prior["index"]] for prior in take_apart(problem).priors}
    kept = [n for n, name in enumerate(names) if name not in priors]
    check_bounds(lower[kept], upper[kept], [names[n] for n in kept])


def box_of(problem: pypesto.Problem, searched: Indices, take_logs: bool = True) -> Box:
    scales = np.array(problem.x_scales)[problem.x_free_indices][searched]
    lower, upper = (side[searched] for side in take_apart(problem).bounds)
    return Box(lower, upper, list(scales), take_logs)


def cost_for(
    problem: pypesto.Problem, route: Route, budget: Budget, trust: Trust = Trust.ALL
) -> Cost:
    problem = take_apart(problem)
    free = np.array(problem.x_free_indices, dtype=np.intp)
    lower, upper = checked_bounds(problem)
    tiny = (budget.max_evals < SMALLEST_FAST_BUDGET and not route.limits) or not problem.dim
    model = ObjectiveModel(problem) if tiny else model_for(problem, route, trust)
    if tiny and problem.amici_parts:
        model.engine = Engine(AMICI, "there are too few evaluations to make")
    if problem.centre is None and not tiny:
        require_own_bounds(problem, model.searched)
    constraints = None
    if route.constraints:
        middle = np.array(problem.get_full_vector((lower + upper) / 2), dtype=float)
        constraints = Constraints(list(route.constraints), middle, free)
    cost = Cost(model, box_of(problem, model.searched, route.shortcuts), budget, constraints)
    if model.route in ("fast", "adjoint"):
        cost.verifier.self_check = SelfCheck(problem, model, cost.box, lambda: cost.meter.count(1))
    return cost
