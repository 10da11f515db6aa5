"""Copies of a user's AMICI objective with other solver settings. The original is never changed."""

from __future__ import annotations

import copy
import math
from typing import Any

import numpy as np
from amici.sim.sundials import SensitivityMethod
from pypesto.C import RDATAS

from ..arrays import Array
from ..models.objective import amici_part
from .design import Design
from .interface import Accuracy
from .tolerances import loosened, time_limit, typical_size

# From this many sensitivity equations per simulation, adjoint gradients are the better buy. On
# smaller models, one of them costs 2 to 14 times as much as a whole Jacobian.
ADJOINT_SIZE = 50_000
_BACKWARD_TOLERANCE = 1e-3


class LooseObjective:
    def __init__(self, objective: Any, threads: int) -> None:
        self._copy = copy.deepcopy(objective)
        part = amici_part(self._copy)
        assert part is not None
        part.n_threads, self._solver = threads, part.amici_solver
        self._own = self._solver.clone()
        self._size = typical_size(part.amici_model, part.edatas)

    def at(self, accuracy: Accuracy, deadline: float) -> Any:
        loosened(self._solver, self._own, accuracy, self._size)
        self._solver.set_max_time(time_limit(self._own, deadline))
        return self._copy

    def use_adjoints(self, design: Design) -> None:
        solver = self._solver
        sizes = np.abs([1.0, *design.data, *design.model.get_initial_state()])
        solver.set_sensitivity_method(SensitivityMethod.adjoint)
        solver.set_relative_tolerance_b(_BACKWARD_TOLERANCE)
        solver.set_absolute_tolerance_b(_BACKWARD_TOLERANCE / sizes[np.isfinite(sizes)].max())
        # Under error control, the quadratures of the many parameters would set the step size.
        solver.set_absolute_tolerance_quadratures(math.inf)


def without_memory(objective: Any) -> Any:
    """Guessed steady states make a value depend on earlier calls."""
    if not getattr(amici_part(objective), "guess_steadystate", False):
        return objective
    objective = copy.deepcopy(objective)
    part = amici_part(objective)
    assert part is not None
    part.guess_steadystate = False
    for edata in part.edatas:
        if len(edata.fixed_parameters_pre_equilibration):
            edata.x0 = []
    return objective


def for_gradient(objective: Any, dim: int) -> Any:
    """With adjoints, if the model is too large for forward sensitivities."""
    objective = copy.deepcopy(objective)
    if (part := amici_part(objective)) and part.amici_model.nx_solver * dim > ADJOINT_SIZE:
        part.amici_solver.set_sensitivity_method(SensitivityMethod.adjoint)
    return objective


def tightened(objective: Any) -> Any:
    objective = copy.deepcopy(objective)
    if part := amici_part(objective):
        part.amici_solver.set_relative_tolerance(1e-11)
        part.amici_solver.set_max_steps(10 * part.amici_solver.get_max_steps())
    return objective


def likelihood_and_chi2(output: dict[str, Any]) -> tuple[float, float]:
    """From what an AMICI objective returns."""
    rdatas = output[RDATAS]
    return sum(rdata.llh for rdata in rdatas), sum(rdata.chi2 for rdata in rdatas)


def data_of(objective: Any) -> list[Array]:
    """Per condition: the times, the measurements and their sigmas."""
    return [
        np.nan_to_num(np.r_[e.get_timepoints(), e.get_measurements(), e.get_noise_scales()])
        for e in objective.edatas
    ]
