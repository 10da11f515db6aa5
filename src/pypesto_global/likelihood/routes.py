"""Chooses how a problem is evaluated."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pypesto

from ..models.objective import amici_part
from ..simulation.objectives import ADJOINT_SIZE
from .adjoint_model import AdjointModel
from .evaluation import Model
from .fast_path import FastModel
from .objective_model import LooseModel, ObjectiveModel
from .parts import parts_of


@dataclass(frozen=True)
class Route:
    shortcuts: bool = True  # loose tolerances, closed forms and logarithmic coordinates
    constraints: tuple[Any, ...] = ()
    threads: int | None = None


def model_for(problem: pypesto.Problem, route: Route) -> Model:
    part = amici_part(problem.objective)
    if part is None:
        return ObjectiveModel(problem)
    threads = route.threads or part.n_threads
    if (parts := parts_of(problem)) is None:
        return LooseModel(problem, threads) if route.shortcuts else ObjectiveModel(problem)
    closed_forms = route.shortcuts and not route.constraints
    model = FastModel(problem, parts, route.shortcuts, closed_forms, threads)
    is_huge, n_searched = model.sensitivity_size > ADJOINT_SIZE, len(model.searched)
    if not n_searched or (is_huge and n_searched < problem.dim):
        model = FastModel(problem, parts, route.shortcuts, False, threads)
    return AdjointModel(problem, model, threads) if is_huge else model


def transparent_model(problem: pypesto.Problem) -> FastModel | None:
    """The likelihood row by row, at the user's tolerances and with no shortcut."""
    parts = parts_of(problem)
    return FastModel(problem, parts, False, False) if parts else None
