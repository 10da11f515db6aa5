"""The names of a result folder's files, and how the fit in them is written and read."""

from __future__ import annotations

import contextlib
import json
import logging
import math
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import pypesto
import pypesto.store

from ...analysis.scales import to_linear
from ...errors import InputError
from ...files import write_bytes, write_table, write_whole
from ...objective.host.load import study_of
from ...objective.likelihood.prepared import take_apart
from ...optimization.driver import checkpoint as checkpoints
from ...problem.reading.study import Study
from .hdf5 import as_hdf5
from .summary import FORMAT_VERSION, strict_json

logger = logging.getLogger(__name__)
SUMMARY, RESULT, PARAMETERS, REPORT = "summary.json", "result.hdf5", "parameters.tsv", "report.html"
CHECKPOINT, PROFILE_CHECKPOINT = "checkpoint.jsonl", "profiles.jsonl"
INTERVALS, PROFILE_INTERVALS = "identifiability.tsv", "profiles.tsv"
SIMULATIONS, FITTED, FITTED_MODEL = "simulations.tsv", "fitted", "fitted.xml"
LIMITS, PREDICTIONS = "fitted_limits.tsv", "predictions.tsv"
COMBINATIONS, REDUCTION = "combinations.tsv", "reduction.tsv"
DESIGN, DESIGN_FIGURE = "design.tsv", "design.svg"
POSTERIOR, DRAWS = "posterior.tsv", "draws.tsv"
PREDICTION_FIGURE, DONE = "predictions.svg", "done"
_NEEDED = {
    **dict.fromkeys(("method", "command", "stop_reason", "message"), str),
    **dict.fromkeys(
        ("fval", "wall_seconds", "seed", "n_evals", "n_derivative_evals"), (int, float)
    ),
    **dict.fromkeys(("n_descents", "n_independent_descents", "n_failed_evals"), int),
    **dict.fromkeys(("parameters", "versions"), dict),
    **dict.fromkeys(("optima", "islands", "trace"), list),
}


def write_result(
    folder: Path, problem: pypesto.Problem, result: pypesto.Result, summary: dict[str, Any]
) -> None:
    write_table(folder / PARAMETERS, parameter_table(problem, result.optimize_result[0].x))
    write_bytes(folder / RESULT, as_hdf5(result))
    if reduction := summary.get("reduction"):
        steps = pd.DataFrame(reduction["steps"], columns=reduction["columns"])
        write_table(folder / REDUCTION, steps.set_index("parameterId"))
    write_whole(folder / SUMMARY, strict_json(summary))


def parameter_table(problem: pypesto.Problem, x: np.ndarray) -> pd.DataFrame:
    lower, upper = to_linear(problem, problem.lb_full), to_linear(problem, problem.ub_full)
    names, values = list(problem.x_names), to_linear(problem, x)
    is_free = np.isin(np.arange(len(names)), problem.x_free_indices)
    if study := study_of(problem):
        table = study.tables["parameter"].drop_duplicates("parameterId").set_index("parameterId")
        changes = {
            name: _changed_cells(study, name, float(value), (low, high), bool(free))
            for name, value, low, high, free in zip(
                names, values, lower, upper, is_free, strict=True
            )
        }
        for column, texts in pd.DataFrame.from_dict(changes, orient="index").items():
            table.loc[texts.dropna().index, column] = texts.dropna()
        # A model of a selection has no prior on what it does not estimate.
        with_prior = {prior["index"] for prior in take_apart(problem).priors}
        bare = [names[n] for n in problem.x_fixed_indices if n not in with_prior]
        table.loc[bare, table.columns.str.startswith("objectivePrior")] = ""
        return table.fillna("")
    columns = {"parameterScale": problem.x_scales, "lowerBound": lower, "upperBound": upper}
    columns |= {"nominalValue": values, "estimate": is_free.astype(int)}
    return pd.DataFrame(columns, pd.Index(names, name="parameterId"))


def _changed_cells(
    study: Study, name: str, value: float, bounds: tuple[float, float], is_free: bool
) -> dict[str, str]:
    """The problem may have been fixed, freed or rebounded since it was read."""
    parameter = study.parameters[name]
    cells = {"estimate": str(int(is_free)) if study.version == 1 else str(is_free).lower()}

    def as_read(number: float, read: float) -> float:
        """Rounding in 10**x is no change."""
        return read if math.isclose(number, read, rel_tol=1e-14) else float(number)

    lower, upper = as_read(bounds[0], parameter.lower), as_read(bounds[1], parameter.upper)
    if is_free:
        cells |= {"lowerBound": repr(lower), "upperBound": repr(upper)}
        return cells | {"nominalValue": repr(min(max(value, lower), upper))}
    return cells | {"nominalValue": repr(as_read(value, parameter.nominal))}


def read_summary(folder: Path) -> dict[str, Any]:
    path = folder / SUMMARY
    try:
        summary = json.loads(path.read_bytes())
    except OSError:
        advice = " Finish its run with fit --resume." if (folder / CHECKPOINT).exists() else ""
        raise InputError(f"{folder} is no result folder: it has no {SUMMARY}.{advice}") from None
    except (ValueError, RecursionError):
        raise InputError(f"{path} is damaged: it is not JSON.") from None
    version = summary.get("format_version") if isinstance(summary, dict) else None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}. Upgrade pypesto-global.")
    for key, kind in ({"format_version": int} | _NEEDED).items():
        if not isinstance(summary, dict) or not isinstance(summary.get(key), kind):  # type: ignore[arg-type]
            raise InputError(f"{path} is damaged: '{key}' is missing or wrong.")
    return summary


def read_setup(folder: Path) -> dict[str, Any]:
    """Which parameters were free in the fit, and within which bounds."""
    try:
        stored = pypesto.store.ProblemHDF5Reader(folder / RESULT).read(pypesto.Objective())
    except (OSError, KeyError, IndexError, ValueError) as error:
        raise InputError(f"{folder / RESULT} is missing or damaged: {error}") from None
    names = "x_names", "x_scales", "x_fixed_indices", "x_fixed_vals", "lb_full", "ub_full"
    return {name: getattr(stored, name) for name in names}


def read_result(
    folder: Path, problem: pypesto.Problem, allows_corrections: bool = True
) -> pypesto.Result:
    """The stored result, once it is clear that it belongs to this problem."""
    path = folder / RESULT
    try:
        with h5py.File(path, "r") as file:
            result = pypesto.store.read_result(
                path,
                optimize=True,
                profile="profiling" in file,
                sample="sampling" in file,
                with_history=False,
            )
        best = result.optimize_result[0]
    except (OSError, KeyError, IndexError, ValueError) as error:
        raise InputError(f"{path} is missing or damaged: {error}") from None
    stored, now = result.problem, problem
    is_alike = list(stored.x_names) == list(now.x_names) and list(stored.x_free_indices) == list(
        now.x_free_indices
    )
    value = problem.objective(best.x[problem.x_free_indices]) if is_alike else math.nan
    differs = not math.isclose(value, best.fval, rel_tol=1e-5, abs_tol=1e-3)
    if differs and allows_corrections and _may_have_been_corrected(folder, problem):
        logger.warning(checkpoints.CORRECTED, folder, best.fval, value)
    elif differs:
        raise InputError(
            f"The problem has changed since the fit in {folder}. Fit again, or name the "
            "original with --problem."
        )
    result.problem = problem
    return result


def _may_have_been_corrected(folder: Path, problem: pypesto.Problem) -> bool:
    """Whether an earlier release fitted the same parameters to the same data."""
    with contextlib.suppress(InputError):
        saved = checkpoints.read(folder / CHECKPOINT)
        then, now = saved["problem"], checkpoints.fingerprint(problem)
        is_same = all(then.get(part) == now.get(part) for part in ("parameters", "data"))
        return is_same and checkpoints.predates_a_correction(saved)
    return False
