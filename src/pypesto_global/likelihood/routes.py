"""Chooses how a problem is evaluated."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import pypesto

from ..errors import InputError, RunError
from ..models.generated.expressions import Declined
from ..models.objective import amici_parts
from ..simulation.objectives import ADJOINT_SIZE, for_gradient
from .adjoint_model import AdjointModel
from .compiled import CompiledModel
from .evaluation import AMICI, GENERATED, Engine, Model
from .fast_path import FastModel
from .limits import Limits
from .objective_model import LooseModel, ObjectiveModel
from .parts import parts_of, with_objective
from .sum_model import SumModel, summand_problems


@dataclass(frozen=True)
class Route:
    shortcuts: bool = True  # loose tolerances, closed forms and logarithmic coordinates
    constraints: tuple[Any, ...] = ()
    threads: int | None = None
    simulator: str = "auto"
    limits: Limits | None = None
    closed_forms: bool = True


class Trust(IntEnum):
    """What is left of the shortcuts, once a self-check has failed."""

    ALL = 0
    NO_GENERATED_CODE = 1
    NO_FAST_PATH = 2
    NO_DERIVATIVES = 3


def model_for(problem: pypesto.Problem, route: Route, trust: Trust = Trust.ALL) -> Model:
    if not (amici := amici_parts(problem.objective)):
        if route.simulator == GENERATED:
            raise InputError("simulator='generated' needs an AMICI objective.")
        return ObjectiveModel(problem)
    try:
        return _on_generated_code(problem, route, trust)
    except Declined as reason:
        if route.simulator == GENERATED and trust == Trust.ALL:
            raise InputError(f"simulator='generated' cannot be used: {reason}.") from None
        model = _on_amici(problem, route, trust, route.threads or amici[0].n_threads)
        model.engine = Engine(AMICI, str(reason))
        return model


def _on_generated_code(problem: pypesto.Problem, route: Route, trust: Trust) -> Model:
    if route.simulator == AMICI:
        raise Declined("it was asked for")
    if not route.shortcuts:
        raise Declined("preset='paper' uses AMICI")
    if trust >= Trust.NO_GENERATED_CODE:
        raise Declined("the generated simulator failed the self-check")
    found = [(summand, parts_of(summand, route.limits)) for summand in summand_problems(problem)]
    covered = [(summand, parts) for summand, parts in found if parts]
    if len(covered) < len(found):
        raise Declined("the objective is not a likelihood that the fast path covers")
    try:
        if len(covered) > 1:
            return SumModel(problem, [CompiledModel(*pair, False) for pair in covered])
        model = CompiledModel(*covered[0], route.closed_forms and not route.constraints)
        return model if len(model.searched) else CompiledModel(*covered[0], False)
    except RunError as error:  # no compiler, or no cache to write to
        raise Declined(f"it could not be built ({error})") from None


def _on_amici(problem: pypesto.Problem, route: Route, trust: Trust, threads: int) -> Model:
    if route.limits and (trust >= Trust.NO_FAST_PATH or not parts_of(problem, route.limits)):
        raise RunError("Limits need the fast path, which does not reproduce this objective.")
    if trust >= Trust.NO_FAST_PATH:
        objective = for_gradient(problem.objective, problem.dim)
        plain = ObjectiveModel(with_objective(problem, objective))
        plain.has_gradient &= trust < Trust.NO_DERIVATIVES
        return plain
    if len(amici_parts(problem.objective)) > 1:
        models = _fast_summands(problem, route.shortcuts, threads)
        fits = models and max(model.sensitivity_size for model in models) <= ADJOINT_SIZE
        return SumModel(problem, models) if fits else ObjectiveModel(problem)
    if (parts := parts_of(problem, route.limits)) is None:
        return LooseModel(problem, threads) if route.shortcuts else ObjectiveModel(problem)
    closed_forms = route.shortcuts and route.closed_forms and not route.constraints
    model = FastModel(problem, parts, route.shortcuts, closed_forms, threads)
    is_huge = model.sensitivity_size > ADJOINT_SIZE and not route.limits
    n_searched = len(model.searched)
    if not n_searched or (is_huge and n_searched < problem.dim):
        model = FastModel(problem, parts, route.shortcuts, False, threads)
    return AdjointModel(problem, model, threads) if is_huge else model


def _fast_summands(problem: pypesto.Problem, loose: bool, threads: int) -> list[FastModel]:
    """Empty unless all can be taken apart."""
    models = []
    for summand in summand_problems(problem):
        if (parts := parts_of(summand)) is None:
            return []
        models.append(FastModel(summand, parts, loose, False, threads))
    return models


def transparent_models(problem: pypesto.Problem) -> list[FastModel]:
    """Each likelihood of the objective row by row, at the user's tolerances and with no shortcut.

    Empty if any cannot be taken apart, or is then no longer the user's own.
    """
    return _fast_summands(problem, False, 1)
