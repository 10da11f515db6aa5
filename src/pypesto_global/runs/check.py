"""Simulates a problem at its nominal values, and compares the gradient with differences."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pypesto
from pypesto.C import FVAL, RDATAS

from ..analysis.information import natural_sizes
from ..analysis.scales import free_names
from ..arrays import Array
from ..errors import RunError
from ..models.load import on_scale, study_of
from ..simulation.objectives import for_gradient, likelihood_and_chi2, tightened
from ..simulation.quiet import lean_host
from ..simulation.tolerances import why_failed

_MAX_COMPARED = 200  # Beyond this, a tenth as many parameters are compared, evenly spaced.


def check(problem: pypesto.Problem, with_gradient: bool) -> dict[str, Any]:
    study, names, notes = study_of(problem), np.array(free_names(problem)), []
    assert study is not None
    x = on_scale(study, "nominal")[problem.x_free_indices]
    if (unset := np.isnan(x)).any():
        x[unset] = np.nan_to_num(
            (problem.lb[unset] + problem.ub[unset]) / 2, nan=1, posinf=1, neginf=1
        )
        notes.append(
            f"No nominal value, so the middle of the bounds is used: {', '.join(names[unset])}."
        )
    if (outside := (x < problem.lb - 1e-9) | (x > problem.ub + 1e-9)).any():
        notes.append(f"The nominal value lies outside the bounds: {', '.join(names[outside])}.")
    if (unbounded := ~np.isfinite(problem.ub - problem.lb)).any():
        notes.append(f"A fit needs finite bounds for: {', '.join(names[unbounded])}.")
    with lean_host():
        output = problem.objective(x, return_dict=True)
        llh, chi2 = likelihood_and_chi2(output)
        if not math.isfinite(llh):
            reason = why_failed(output[RDATAS]) or "an observable or a sigma is undefined"
            raise RunError(f"The files are valid, but at the nominal values {reason}.")
        gradient = compare_gradient(problem, x) if with_gradient else None
    return {
        "fval": output[FVAL],
        "llh": llh,
        "chi2": chi2,
        "petab_version": study.version,
        "n_estimated": problem.dim,
        "n_conditions": len(study.experiments),
        "n_measurements": len(study.measurements),
        "gradient": gradient,
        "notes": notes,
    }


def compare_gradient(problem: pypesto.Problem, x: Array) -> dict[str, Any]:
    objective, names = for_gradient(problem.objective, problem.dim), free_names(problem)
    value, gradient = objective(x, (0, 1))
    if not (math.isfinite(value) and np.isfinite(gradient).all()):
        return {"failed": True, "n_compared": 0, "disagree": []}
    objective = tightened(objective)  # Differences magnify the integrator's error.
    if not math.isfinite(centre := float(objective(x))):
        objective = problem.objective
        centre = float(objective(x))
    count = problem.dim if problem.dim <= _MAX_COMPARED else _MAX_COMPARED // 10
    sizes, n_compared, disagree = natural_sizes(problem, x), 0, []
    for index in np.linspace(0, problem.dim - 1, count).round().astype(int):
        slopes, floor = [], (1e-3 + 1e-7 * abs(value)) / (sizes[index] or 1.0)
        for share in (1e-4, 1e-3, 1e-5, 1e-6):
            step = np.where(np.arange(len(x)) == index, share * (sizes[index] or 1.0), 0.0)
            ahead, behind = float(objective(x + step)), float(objective(x - step))
            slopes.append((ahead - behind) / (2 * step[index]))
            # Near an optimum the gradient is small, and its error is not.
            bend = abs(ahead + behind - 2 * centre) / step[index] ** 2 * (share >= 1e-4)
            allowed = 1e-2 * abs(gradient[index]) + floor + 1e-6 * sizes[index] * bend
            if agrees := abs(slopes[-1] - gradient[index]) <= allowed < math.inf:
                break
        usable = np.sort([slope for slope in slopes if math.isfinite(slope)])
        # Differences that do not agree with each other prove nothing.
        if agrees or (
            len(usable) > 1 and np.abs(usable - gradient[index]).min() > 3 * np.diff(usable).min()
        ):
            n_compared += 1
            disagree += [names[index]] * (not agrees)
    return {"failed": False, "n_compared": n_compared, "disagree": disagree}
