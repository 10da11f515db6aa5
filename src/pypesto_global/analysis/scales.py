"""Between the scales that pyPESTO optimizes on and the linear values that people read."""

from __future__ import annotations

import numpy as np
import pypesto

from ..arrays import Array
from ..objective.host.priors import LOG_OF_BASE


def free_names(problem: pypesto.Problem) -> list[str]:
    return [str(problem.x_names[index]) for index in problem.x_free_indices]


def _logs(problem: pypesto.Problem, x: Array) -> Array:
    logs = np.array([LOG_OF_BASE[scale] for scale in problem.x_scales])
    return logs if np.shape(x)[-1] == len(logs) else logs[problem.x_free_indices]


def to_linear(problem: pypesto.Problem, x: Array) -> Array:
    """For vectors of all parameters or of the free ones, along the last axis."""
    logs, x = _logs(problem, x), np.asarray(x, dtype=float)
    with np.errstate(over="ignore"):
        return np.where(logs == 0, x, np.where(logs == 1, np.exp(x), 10.0**x))


def linear_slopes(problem: pypesto.Problem, x: Array) -> Array:
    logs = _logs(problem, x)
    return np.where(logs > 0, logs * to_linear(problem, x), 1.0)
