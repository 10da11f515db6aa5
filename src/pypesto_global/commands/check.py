"""`check`: simulates a problem at its nominal values, and checks its gradient."""

from __future__ import annotations

import contextlib
import math
from argparse import Namespace
from typing import Any

import numpy as np
import pypesto
from pypesto.C import FVAL, MODE_FUN

from ..analysis.first_look import early_events
from ..analysis.information import natural_sizes
from ..analysis.scales import free_names
from ..analysis.structure.structure import structure_of
from ..arrays import Array
from ..differences import slope_agrees
from ..errors import RunError
from ..objective.host.calculator import WrongGradient
from ..objective.host.copies import for_gradient, likelihood_and_chi2, tightened
from ..objective.host.diagnosis import diagnose
from ..objective.host.load import studies_of
from ..objective.host.objective import summands
from ..objective.host.qualitative import NO_LIKELIHOOD, is_qualitative
from ..objective.host.scales import nominal_or_middle, on_scale
from ..objective.likelihood.prepared import take_apart
from ..optimization.fit import load
from ..simulation.amici.integrator_settings import KEYWORDS
from ..simulation.amici.quiet import lean_host
from ..waiting import waiting
from .results.summary import strict_json

_ALL_IDENTIFIABLE = "Enough data from these experiments would determine every parameter, locally."
_MAX_COMPARED = 200  # Beyond this, a tenth as many parameters are compared, evenly spaced.


def check(
    problem: pypesto.Problem, with_gradient: bool, with_structure: bool = False
) -> dict[str, Any]:
    studies, names, notes = studies_of(problem), np.array(free_names(problem)), []
    study = studies[0]  # All have the whole parameter table.
    outer = list(map(list(study.parameters).index, problem.x_names))
    full = nominal_or_middle(study)[outer]
    x = full[problem.x_free_indices]
    if (unset := np.isnan(on_scale(study, "nominal")[outer][problem.x_free_indices])).any():
        notes.append(
            f"No nominal value, so the middle of the bounds is used: {', '.join(names[unset])}."
        )
    if (outside := (x < problem.lb - 1e-9) | (x > problem.ub + 1e-9)).any():
        notes.append(f"The nominal value lies outside the bounds: {', '.join(names[outside])}.")
    if (unbounded := ~np.isfinite(np.subtract(*take_apart(problem).bounds))).any():
        notes.append(f"A fit needs finite bounds for: {', '.join(names[unbounded])}.")
    with lean_host():
        with waiting("simulating at the nominal values"):
            llh, chi2 = likelihood_and_chi2(problem.objective, full)
            if not math.isfinite(llh):
                reason = (
                    diagnose(problem.objective, full) or "an observable or a sigma is undefined."
                )
                raise RunError(f"The files are valid, but at the nominal values {reason}")
        with contextlib.suppress(RunError):  # Without a steady state, nothing is known of them.
            notes += [f"Warning: {text}" for own in studies for text in early_events(own)]
        with waiting("comparing the gradient with differences"):
            try:
                gradient = compare_gradient(problem, x) if with_gradient else None
            except WrongGradient as refusal:
                gradient = {"failed": True, "n_compared": 0, "disagree": []}
                notes.append(str(refusal))
    with waiting("examining the structure"):
        structure = (
            structure_of(studies) if with_structure and not is_qualitative(problem) else None
        )
    notes += (structure.sentences() or [_ALL_IDENTIFIABLE]) if structure else []
    facts = {
        "fval": sum(
            prior.call_unprocessed(full, (0,), MODE_FUN, True)[FVAL]
            for prior in summands(problem.objective)[len(studies) :]
        )
        - llh,
        "llh": llh,
        "chi2": chi2,
        "petab_version": study.version,
        "n_estimated": problem.dim,
        "n_conditions": sum(len(own.experiments) for own in studies),
        "n_measurements": sum(len(own.measurements) for own in studies),
        "gradient": gradient,
        "structure": structure.as_json() if structure else None,
        "notes": notes,
    }
    if is_qualitative(problem):
        facts |= {"llh": math.nan, "chi2": math.nan, "notes": [*notes, NO_LIKELIHOOD]}
    return facts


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


def run(arguments: Namespace) -> str:
    integrator = {name: getattr(arguments, name) for name in KEYWORDS}
    facts = check(load(arguments.problem, integrator), not arguments.no_gradient, True)
    if arguments.json:
        return strict_json(facts).rstrip()
    lines = [
        f"A valid PEtab {facts['petab_version']} problem: {facts['n_estimated']} "
        "estimated parameters, "
        f"{facts['n_conditions']} conditions, {facts['n_measurements']} measurements.",
        *(
            f"{name:5} {facts[name]:.10g}"
            for name in ("fval", "llh", "chi2")
            if math.isfinite(facts[name])
        ),
    ]
    if (gradient := facts["gradient"]) and gradient["failed"]:
        lines.append(
            "The gradient fails at AMICI's default settings. A fit uses other ones, or differences."
        )
    elif gradient and gradient["disagree"]:
        lines.append(
            "The gradient disagrees with finite differences for: "
            f"{', '.join(gradient['disagree'])}."
        )
    elif gradient:
        lines.append(
            "The gradient agrees with finite differences for the "
            f"{gradient['n_compared']} parameters compared."
        )
    return "\n".join(lines + facts["notes"])
