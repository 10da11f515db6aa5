"""Copies of a user's AMICI objective with other solver settings. The original is never changed."""

from __future__ import annotations

import copy
import math
from typing import Any

import numpy as np
from amici.sim.sundials import SensitivityMethod
from pypesto.C import FVAL, MODE_FUN, RDATAS

from ...arrays import Array
from ...simulation.amici.tolerances import loosened, time_limit, typical_size_in
from ...simulation.design import Design
from ...simulation.interface import Accuracy
from .objective import amici_part, amici_parts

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
        self._size = typical_size_in(part.amici_model, part.edatas)

    def at(self, accuracy: Accuracy, deadline: float) -> Any:
        loosened(self._solver, self._own, accuracy, self._size)
        self._solver.set_max_time(time_limit(self._own, deadline))
        return self._copy

    def use_adjoints(self, design: Design) -> None:
        solver = self._solver
        sizes = np.abs([1.0, *design.data, *design.amici().model.get_initial_state()])
        solver.set_sensitivity_method(SensitivityMethod.adjoint)
        solver.set_relative_tolerance_b(_BACKWARD_TOLERANCE)
        solver.set_absolute_tolerance_b(_BACKWARD_TOLERANCE / sizes[np.isfinite(sizes)].max())
        # Under error control, the quadratures of the many parameters would set the step size.
        solver.set_absolute_tolerance_quadratures(math.inf)


def without_memory(objective: Any) -> Any:
    """Guessed steady states make a value depend on earlier calls."""
    if not any(part.guess_steadystate for part in amici_parts(objective)):
        return objective
    objective = copy.deepcopy(objective)
    for part in amici_parts(objective):
        part.guess_steadystate = False
        for edata in part.edatas:
            if len(edata.fixed_parameters_pre_equilibration):
                edata.x0 = []
    return objective


def for_gradient(objective: Any, dim: int) -> Any:
    """With adjoints, if the model is too large for forward sensitivities."""
    if (part := amici_part(objective)) and part.amici_model.nx_solver * dim > ADJOINT_SIZE:
        objective = copy.deepcopy(objective)
        amici_parts(objective)[0].amici_solver.set_sensitivity_method(SensitivityMethod.adjoint)
    return objective


def tightened(objective: Any) -> Any:
    objective = copy.deepcopy(objective)
    for solver in (part.amici_solver for part in amici_parts(objective)):
        # The tolerances of steady states would follow, to where rounding keeps them from holding.
        solver.set_relative_tolerance_steady_state(solver.get_relative_tolerance_steady_state())
        solver.set_relative_tolerance_steady_state_sensi(
            solver.get_relative_tolerance_steady_state_sensi()
        )
        solver.set_relative_tolerance(max(1e-3 * solver.get_relative_tolerance(), 1e-13))
        solver.set_max_steps(min(3 * solver.get_max_steps(), 2**31 - 1))
    return objective


def likelihood_and_chi2(objective: Any, full: Array) -> tuple[float, float]:
    """Of the data alone, at a vector of all parameters. Censored ones add nothing to chi2."""
    outputs = [
        part.call_unprocessed(full, (0,), MODE_FUN, True)
        for part in amici_parts(without_memory(objective))
    ]
    chi2 = sum(rdata.chi2 for output in outputs for rdata in output[RDATAS])
    return -sum(output[FVAL] for output in outputs), chi2
