"""Chooses how a problem is evaluated."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
import pypesto

from ...cores import available_bytes
from ...errors import InputError, RunError
from ...problem.equations.graph import Declined
from ...simulation.design import Design
from ..host.copies import ADJOINT_SIZE, for_gradient
from .adjoint_model import AdjointModel
from .evaluation import AMICI, GENERATED, Engine, Model
from .fast_path import CompiledModel, FastModel
from .limits import Limits
from .matrix_free import MatrixFreeModel
from .objective_model import LooseModel, ObjectiveModel
from .prepared import PreparedProblem, take_apart
from .sum_model import SumModel

ASKED_FOR = "it was asked for"  # Results store it as the reason for AMICI.
MEMORY_SHARE = 0.5  # that the matrices of a descent may take
_SQUARE_MATRICES = 6  # in the kernel's workspace and its descent


@dataclass(frozen=True)
class Route:
    shortcuts: bool = True  # loose tolerances, closed forms and logarithmic coordinates
    constraints: tuple[Any, ...] = ()
    threads: int | None = None
    simulator: str = "auto"
    limits: Limits | None = None
    closed_forms: bool = True
    may_be_matrix_free: bool = False  # for a search that is free to choose its descent


class Trust(IntEnum):
    """What is left of the shortcuts, once a self-check has failed."""

    ALL = 0
    NO_GENERATED_CODE = 1
    NO_FAST_PATH = 2
    NO_DERIVATIVES = 3


def model_for(problem: pypesto.Problem, route: Route, trust: Trust = Trust.ALL) -> Model:
    prepared = take_apart(problem)
    if not prepared.has_model:
        if route.simulator == GENERATED:
            raise InputError("simulator='generated' needs an AMICI objective.")
        return ObjectiveModel(prepared)
    try:
        return on_generated_code(prepared, route, trust)
    except Declined as reason:
        if route.simulator == GENERATED and trust == Trust.ALL:
            raise InputError(f"simulator='generated' cannot be used: {reason}.") from None
        model = _on_amici(
            prepared, route, trust, route.threads or prepared.amici_parts[0].n_threads
        )
        model.engine = Engine(AMICI, str(reason))
        return model


def on_generated_code(
    prepared: PreparedProblem, route: Route, trust: Trust
) -> CompiledModel | SumModel:
    """Raises Declined."""
    if route.simulator == AMICI:
        raise Declined(ASKED_FOR)
    if not route.shortcuts:
        raise Declined("preset='paper' uses AMICI")
    if trust >= Trust.NO_GENERATED_CODE:
        raise Declined("the generated simulator failed the self-check")
    covered = [
        (own, parts) for own in prepared.summands if (parts := own.parts_under(route.limits))
    ]
    if len(covered) < len(prepared.summands):
        raise Declined("the objective is not a likelihood that the fast path covers")
    try:
        if len(covered) > 1:
            return SumModel(prepared, [CompiledModel(*pair, False) for pair in covered])
        is_wide = (
            route.may_be_matrix_free
            and not route.limits
            and is_too_wide(prepared, covered[0][1].design)
        )
        kind = MatrixFreeModel if is_wide else CompiledModel
        model = kind(*covered[0], route.closed_forms and not route.constraints)
        return model if len(model.searched) else kind(*covered[0], False)
    except RunError as error:  # no compiler, or no cache to write to
        raise Declined(f"it could not be built ({error})") from None


def is_too_wide(prepared: PreparedProblem, design: Design) -> bool:
    """For the memory. Each row has a slope for each parameter that acts on its condition."""
    is_free = np.isin(np.arange(prepared.dim_full + 1), prepared.x_free_indices)
    sources = (condition.source[design.model.is_dynamic] for condition in design.conditions)
    cells = sum(
        len(c.rows) * is_free[own].sum() for c, own in zip(design.conditions, sources, strict=True)
    )
    return bool(
        8 * (_SQUARE_MATRICES * prepared.dim**2 + 2 * cells) > MEMORY_SHARE * available_bytes()
    )


def _on_amici(prepared: PreparedProblem, route: Route, trust: Trust, threads: int) -> Model:
    parts = None
    if trust < Trust.NO_FAST_PATH:
        parts = prepared.parts_under(route.limits) if route.limits else prepared.parts_on_amici
    if route.limits and not parts:
        raise RunError("Limits need the fast path, which does not reproduce this objective.")
    if trust >= Trust.NO_FAST_PATH:
        plain = ObjectiveModel(
            PreparedProblem(prepared, for_gradient(prepared.objective, prepared.dim))
        )
        plain.has_gradient &= trust < Trust.NO_DERIVATIVES
        return plain
    if len(prepared.amici_parts) > 1:
        models = _fast_summands(prepared, route.shortcuts, threads)
        fits = models and max(model.sensitivity_size for model in models) <= ADJOINT_SIZE
        return SumModel(prepared, models) if fits else ObjectiveModel(prepared)
    if parts is None:
        return LooseModel(prepared, threads) if route.shortcuts else ObjectiveModel(prepared)
    closed_forms = route.shortcuts and route.closed_forms and not route.constraints
    model = FastModel(prepared, parts, route.shortcuts, closed_forms, threads)
    is_huge = model.sensitivity_size > ADJOINT_SIZE and not route.limits
    n_searched = len(model.searched)
    if not n_searched or (is_huge and n_searched < prepared.dim):
        model = FastModel(prepared, parts, route.shortcuts, False, threads)
    return AdjointModel(prepared, model, threads) if is_huge else model


def _fast_summands(prepared: PreparedProblem, loose: bool, threads: int) -> list[FastModel]:
    """Empty unless all can be taken apart."""
    covered = [(own, own.parts_on_amici) for own in prepared.summands if own.parts_on_amici]
    if len(covered) < len(prepared.summands):
        return []
    return [FastModel(own, parts, loose, False, threads) for own, parts in covered]


def transparent_models(problem: pypesto.Problem) -> list[FastModel]:
    """Each likelihood of the objective row by row, at the user's tolerances and with no shortcut.

    Empty if any cannot be taken apart, or is then no longer the user's own.
    """
    return _fast_summands(take_apart(problem), False, 1)
