"""Our runners in a race: the methods with their defaults, and eSS itself on the fast path."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pypesto
from harness import interrupt_after

from pypesto_global import fit
from pypesto_global.objective.likelihood import routes

RUNNERS: dict[str, dict[str, Any]] = {
    **{name: {"method": name} for name in ("ess", "ssm", "ieacop", "dops")},
    "true-ess": {"adaptive": False},
}


def run_ours(
    name: str,
    problem: pypesto.Problem,
    seed: int,
    target: float,
    cpu_limit: float,
    on_gain: Callable[[float, float], None] = lambda *_: None,
) -> dict[str, Any]:
    """Each gain that AMICI verifies is timed. Run it in its own process."""
    trace: list[tuple[float, float]] = []
    verify = routes.ObjectiveModel.verify

    def watched(model: Any, point: np.ndarray) -> Any:
        evaluation = verify(model, point)
        if evaluation.value < (trace[-1][1] if trace else math.inf):
            trace.append((round(time.process_time() - start, 3), evaluation.value))
            on_gain(*trace[-1])
        return evaluation

    routes.ObjectiveModel.verify = watched
    start = time.process_time()
    interrupt_after(cpu_limit)
    goal = {"target": target} if target > -math.inf else {}
    best = fit(problem, seed=seed, max_time=1e9, **goal, **RUNNERS[name]).optimize_result[0]
    used = time.process_time() - start
    interrupt_after(0)
    return {"cpu": used, "fval": best.fval, "n_evals": best.n_fval, "trace": trace}
