"""Chooses how a problem is evaluated."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pypesto
from pypesto.objective import AggregatedObjective, AmiciObjective, NegLogParameterPriors
from pypesto.objective.amici.amici_calculator import AmiciCalculator, AmiciCalculatorPetabV2

from ..problems.objective import amici_part
from .adjoint_model import AdjointModel
from .box import Box, check_bounds
from .budget import Budget
from .constraints import Constraint, Constraints
from .cost import Cost
from .fast_path import FastModel
from .objective_model import LooseModel, ObjectiveModel
from .reading import Array, Indices, Model
from .wiring import Unsupported

# From this many sensitivity equations per simulation, adjoint gradients are the better buy.
ADJOINT_SIZE = 50_000
SMALLEST_FAST_BUDGET = 10  # With fewer evaluations, verifying would take too large a share.


@dataclass(frozen=True)
class Route:
    shortcuts: bool = True  # loose tolerances, closed forms and logarithmic coordinates
    constraints: tuple[Constraint, ...] = ()
    threads: int | None = None


def is_transparent(problem: pypesto.Problem) -> bool:
    """Whether the objective is AMICI's likelihood and priors, and nothing else."""
    objective, part = problem.objective, amici_part(problem.objective)
    is_sum = type(objective).call_unprocessed is AggregatedObjective.call_unprocessed
    others = [o for o in objective._objectives if o is not part] if is_sum else []
    return (
        part is not None
        and (is_sum or objective is part)
        and all(type(other) is NegLogParameterPriors for other in others)
        and type(part).call_unprocessed is AmiciObjective.call_unprocessed
        and type(part.calculator) in (AmiciCalculator, AmiciCalculatorPetabV2)
    )


def model_for(problem: pypesto.Problem, route: Route) -> Model:
    part = amici_part(problem.objective)
    if part is None:
        return ObjectiveModel(problem)
    threads = route.threads or part.n_threads
    if is_transparent(problem):
        try:
            closed_forms = route.shortcuts and not route.constraints
            model = FastModel(problem, route.shortcuts, closed_forms, threads)
            is_huge, n_searched = model.sensitivity_size > ADJOINT_SIZE, len(model.searched)
            if not n_searched or (is_huge and n_searched < problem.dim):
                model = FastModel(problem, route.shortcuts, False, threads)
            return AdjointModel(problem, model, threads) if is_huge else model
        except Unsupported:
            pass
    return LooseModel(problem, threads) if route.shortcuts else ObjectiveModel(problem)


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
