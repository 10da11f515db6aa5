"""Our runners in the race: the methods with their defaults, and eSS with one lever off."""

from __future__ import annotations

import math
import time
from typing import Any

import numpy as np
import pypesto
import pypesto.optimize
from harness import interrupt_after
from levers import LEVERS

from pypesto_global import OPTIMIZERS, fit
from pypesto_global.likelihood import routes

RUNNERS = ("ess", "ssm", "ieacop", "dops", "ess-amici", "ess-no-budget", "ess-target-only", *LEVERS)


def plain_value(problem: pypesto.Problem, plain: pypesto.Problem, x: np.ndarray) -> float:
    order = [problem.x_names.index(plain.x_names[index]) for index in plain.x_free_indices]
    return plain.objective(problem.get_full_vector(x)[order])


def run_ours(
    name: str,
    problem: pypesto.Problem,
    plain: pypesto.Problem | None,
    seed: int,
    target: float,
    cpu_limit: float,
) -> dict[str, Any]:
    """Each verified gain is timed, and then judged by `plain`. Run it in its own process."""
    options: dict[str, Any] = {"seed": seed, "target": target - 0.005, "max_time": 1e9}
    if name in LEVERS:
        LEVERS[name]()
    elif name == "ess-amici":
        options["simulator"] = "amici"
    elif name == "ess-no-budget":
        options = {"seed": seed}
    elif name == "ess-target-only":
        # The seed fixes the run, so one that meets the target would not have stopped short.
        del options["max_time"]
    gains: list[tuple[float, float, np.ndarray]] = []
    verify = routes.ObjectiveModel.verify

    def watched(model: Any, point: np.ndarray) -> Any:
        evaluation = verify(model, point)
        if evaluation.value < (gains[-1][1] if gains else math.inf):
            gains.append((time.process_time() - start, evaluation.value, point.copy()))
        return evaluation

    routes.ObjectiveModel.verify = watched
    start = time.process_time()
    interrupt_after(cpu_limit)
    result = fit(problem, name if name in OPTIMIZERS else "ess", **options).optimize_result[0]
    used = time.process_time() - start
    interrupt_after(0)
    trace = [(at, plain_value(problem, plain, x) if plain else own) for at, own, x in gains]
    trace = [(round(at, 3), round(value, 4)) for at, value in trace if value < math.inf]
    if result.stop_reason == "target" and trace[-1][1] <= target:
        trace[-1] = (round(used, 3), trace[-1][1])  # with all that follows the last evaluation
    return {
        "cpu": used,
        "fval": min((value for _, value in trace), default=math.inf),
        "stop_reason": result.stop_reason,
        "n_evals": result.n_fval,
        "n_descents": result.n_descents,
        "independent_hits": result.n_independent_hits,
        "trace": trace,
    }
