"""Simulates a problem at its nominal values, and compares the gradient with differences."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pypesto
from pypesto.C import FVAL, MODE_FUN

from ..analysis.information import natural_sizes
from ..analysis.scales import free_names
from ..arrays import Array
from ..errors import RunError
from ..objective.checking.differences import slope_agrees
from ..objective.host.copies import for_gradient, likelihood_and_chi2, tightened
from ..objective.host.diagnosis import diagnose
from ..objective.host.load import nominal_or_middle, on_scale, study_of
from ..objective.host.objective import summands
from ..simulation.amici.quiet import lean_host
from ..waiting import waiting

_MAX_COMPARED = 200  # Beyond this, a tenth as many parameters are compared, evenly spaced.


def check(problem: pypesto.Problem, with_gradient: bool) -> dict[str, Any]:
    study, names, notes = study_of(problem), np.array(free_names(problem)), []
    assert study is not None
    full = nominal_or_middle(study)
    x = full[problem.x_free_indices]
    if (unset := np.isnan(on_scale(study, "nominal")[problem.x_free_indices])).any():
        notes.append(
            f"No nominal value, so the middle of the bounds is used: {', '.join(names[unset])}."
        )
    if (outside := (x < problem.lb - 1e-9) | (x > problem.ub + 1e-9)).any():
        notes.append(f"The nominal value lies outside the bounds: {', '.join(names[outside])}.")
    if (unbounded := ~np.isfinite(problem.ub - problem.lb)).any():
        notes.append(f"A fit needs finite bounds for: {', '.join(names[unbounded])}.")
    with lean_host():
        with waiting("simulating at the nominal values"):
            llh, chi2 = likelihood_and_chi2(problem.objective, full)
            if not math.isfinite(llh):
                reason = (
                    diagnose(problem.objective, full) or "an observable or a sigma is undefined."
                )
                raise RunError(f"The files are valid, but at the nominal values {reason}")
        with waiting("comparing the gradient with differences"):
            gradient = compare_gradient(problem, x) if with_gradient else None
    return {
        "fval": sum(
            prior.call_unprocessed(full, (0,), MODE_FUN, True)[FVAL]
            for prior in summands(problem.objective)[1:]
        )
        - llh,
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
    """Differences magnify the integrator's error, so both sides are taken at tight tolerances."""
    own, names = for_gradient(problem.objective, problem.dim), free_names(problem)
    value, usual = own(x, (0, 1))
    if not (math.isfinite(value) and np.isfinite(usual).all()):
        return {"failed": True, "n_compared": 0, "disagree": []}
    objective = tightened(own)
    if not math.isfinite(centre := float(objective(x))):
        objective, centre = own, float(own(x))
    tight = objective(x, (1,)) if problem.dim <= _MAX_COMPARED else usual
    gradient = np.where(np.isfinite(tight), tight, usual)
    count = problem.dim if problem.dim <= _MAX_COMPARED else _MAX_COMPARED // 10
    sizes, n_compared, disagree = natural_sizes(problem, x), 0, []
    for index in np.linspace(0, problem.dim - 1, count).round().astype(int):
        size = sizes[index] or 1.0
        # What tightening changed bounds the error that the gradient has left.
        error = abs(gradient[index] - usual[index]) + (1e-3 + 1e-7 * abs(value)) / size
        direction = size * (np.arange(len(x)) == index)
        verdict = slope_agrees(
            lambda step, direction=direction: float(objective(x + step * direction)),  # type: ignore[misc]
            centre,
            gradient[index] * size,
            (error + 1e-2 * abs(gradient[index])) * size,
        )
        n_compared += verdict is not None
        disagree += [names[index]] * (verdict is False)
    return {"failed": False, "n_compared": n_compared, "disagree": disagree}
