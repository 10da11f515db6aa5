"""The facts of a run, as summary.json holds them."""

from __future__ import annotations

import json
import math
import platform
from importlib import metadata
from typing import Any

import numpy as np
import pypesto

from ...analysis.scales import to_linear
from ...analysis.simulated_fit import SimulatedFit
from ...objective.host.copies import likelihood_and_chi2
from ...objective.host.load import integrator_of, studies_of
from ...objective.host.objective import amici_parts
from ...objective.host.qualitative import is_qualitative
from ...objective.likelihood.prepared import take_apart
from ...optimization.optimizers.results import UNCONFIRMED
from ...version import __version__

FORMAT_VERSION = 1


def summarize(
    problem: pypesto.Problem, result: pypesto.Result, command: str, fit: SimulatedFit | None
) -> dict[str, Any]:
    """With no `fit`, nothing is simulated."""
    run = next(start for start in result.optimize_result.list if "stop_reason" in start)
    studies = studies_of(problem)
    libraries = ("pypesto", "amici", "petab", "numpy", "scipy")
    return {
        "format_version": FORMAT_VERSION,
        "problem": str(studies[0].path.absolute()) if studies else None,
        "command": command,
        "integrator": integrator_of(problem),
        "method": run.method,
        "seed": run.seed,
        "stop_reason": run.stop_reason,
        "message": run.message,
        **best_fit(problem, result, fit),
        "feasible": result.optimize_result[0].get("feasible", True),
        "simulator": run.simulator or None,
        "simulator_reason": run.simulator_reason or None,
        "limits": json.loads(run.get("limit_states", "[]")),
        **{key: json.loads(run[key]) for key in ("fix", "reduction") if key in run},
        "self_check": run.self_check,
        "n_evals": run.n_fval,
        "n_derivative_evals": run.n_grad,
        "n_failed_evals": run.n_failures,
        "search": run.search,
        "n_searches": run.n_searches,
        "n_agreeing_searches": run.n_agreeing_searches,
        "n_descents": run.n_descents,
        "n_independent_descents": run.n_independent_descents,
        "wall_seconds": run.time,
        "islands": json.loads(run.get("islands", "[]")),
        "trace": run.trace.tolist(),
        "versions": {"pypesto-global": __version__, "python": platform.python_version()}
        | {name: metadata.version(name) for name in libraries},
    }


def best_fit(
    problem: pypesto.Problem, result: pypesto.Result, fit: SimulatedFit | None
) -> dict[str, Any]:
    """The entries that change when a profile finds a better optimum."""
    best, chi2 = result.optimize_result[0], None
    values = dict(zip(problem.x_names, to_linear(problem, best.x).tolist(), strict=True))
    if inner := take_apart(problem).inner_names:  # AMICI's chi2 would lack them.
        solved = best.get("inner_parameters")
        values |= dict(
            zip(inner, [math.nan] * len(inner) if solved is None else solved, strict=True)
        )
    elif fit and fit.generated:
        chi2 = sum(
            float(np.sum(np.delete(own.deviations / own.sd, model.design.censored) ** 2))
            for model, own in fit.generated
        )
    elif fit and amici_parts(problem.objective) and not is_qualitative(problem):
        chi2 = likelihood_and_chi2(problem.objective, best.x)[1]
    return {
        "fval": best.fval,
        "chi2": chi2,
        "parameters": values,
        "optima": [
            {
                "fval": found.fval,
                "hits": found.get("n_hits", 0),
                "independent_hits": found.get("n_independent_hits", 0),
                "confirmed": found.message != UNCONFIRMED,
            }
            for found in result.optimize_result.list
        ],
    }


def strict_json(value: Any) -> str:
    """With null for NaN and inf, which JSON lacks."""

    def plain(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: plain(entry) for key, entry in item.items()}
        if isinstance(item, list | tuple):
            return [plain(entry) for entry in item]
        item = item.item() if isinstance(item, np.generic) else item
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(plain(value), indent=2, allow_nan=False) + "\n"
