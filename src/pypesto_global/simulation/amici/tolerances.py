"""Integrator settings for each level of accuracy. None is tighter than the user's own."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable
from typing import Any

import numpy as np
from amici.sim.sundials import simulation_status_to_str

from ..interface import Accuracy
from ..sizes import ABSOLUTE_SHARE, smallest_resolved, typical_size

# Relative tolerance of the states and of the sensitivities, which only steer the steps.
RELATIVE = {Accuracy.ROUGH: (1e-4, 1e-2), Accuracy.FINE: (1e-6, 1e-3), Accuracy.FULL: (0.0, 1e-5)}
# The tolerance of the states in a simulation of which only the sensitivities are kept.
FOR_SLOPES = {Accuracy.ROUGH: 1e-3, Accuracy.FINE: 3e-5}


def typical_size_in(model: Any, edatas: Iterable[Any]) -> float:
    data = np.concatenate([np.ravel(edata.get_measurements()) for edata in edatas])
    return typical_size(data, model.get_initial_state())


def loosened(
    solver: Any, own: Any, accuracy: Accuracy, size: float, only_slopes: bool = False
) -> Any:
    """Set `solver` to the accuracy, given the user's `own` solver."""
    relative, sensitivities = RELATIVE[accuracy]
    size = min(size, smallest_resolved(own.get_absolute_tolerance()))
    relative = FOR_SLOPES.get(accuracy, relative) if only_slopes else relative
    for name, loose in (
        ("relative_tolerance", relative),
        ("absolute_tolerance", relative * size * ABSOLUTE_SHARE),
        ("relative_tolerance_fsa", sensitivities),
        ("absolute_tolerance_fsa", sensitivities * size),
        # By default these follow the ones above, and a slow drift would pass for a steady state.
        ("relative_tolerance_steady_state", 0.0),
        ("absolute_tolerance_steady_state", 0.0),
        ("relative_tolerance_steady_state_sensi", 0.0),
        ("absolute_tolerance_steady_state_sensi", 0.0),
    ):
        getattr(solver, f"set_{name}")(max(loose, getattr(own, f"get_{name}")()))
    return solver


def time_limit(own: Any, deadline: float, longest: float = math.inf) -> float:
    """The seconds that a simulation may take, in AMICI's terms, where 0 is no limit."""
    limit = min(longest, max(deadline - time.monotonic(), 0.1), own.get_max_time() or math.inf)
    return limit if limit < math.inf else 0.0


def why_failed(rdatas: list[Any] | None) -> str:
    for rdata in rdatas or []:
        if rdata.status < 0:
            status = simulation_status_to_str(int(rdata.status))
            return f"the simulation of '{rdata.id}' failed with {status}"
    return ""
