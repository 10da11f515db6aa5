"""Opens a result folder for a command that adds to it."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pypesto

from ...errors import InputError
from ...optimization.fit import load
from ...optimization.islands.world import from_root
from . import folder as folders
from .keeper import Product
from .products import COPY, FIT, REPORT, ResultFolder


def changing(folder: Path, *products: Product) -> ResultFolder:
    """The keeper for a command that adds these products, and writes the report again."""
    from_root(lambda: _summary_in(folder))
    return ResultFolder(folder, *products, FIT, COPY, REPORT)


def _summary_in(folder: Path) -> dict[str, Any]:
    ResultFolder(folder).settle()
    return folders.read_summary(folder)


def open_fit(
    folder: Path, source: str | None
) -> tuple[pypesto.Problem, pypesto.Result, dict[str, Any]]:
    summary, path = from_root(lambda: _locate(folder, source))  # Only one rank needs the folder.
    problem = load(path, summary.get("integrator", {}))

    if source is None:
        _set_up_as_fitted(problem, from_root(lambda: folders.read_setup(folder)))

    def read() -> tuple[Any, Any, Any]:
        stored = folders.read_result(folder, problem)
        return stored.optimize_result, stored.profile_result, stored.sample_result

    result = pypesto.Result(problem)
    result.optimize_result, result.profile_result, result.sample_result = from_root(read)
    return problem, result, summary


def _set_up_as_fitted(problem: pypesto.Problem, stored: dict[str, Any]) -> None:
    """The tables of a folder from an earlier release do not show what Python had changed."""
    if list(stored["x_names"]) != list(problem.x_names) or list(stored["x_scales"]) != list(
        problem.x_scales
    ):
        return
    problem.unfix_parameters(list(problem.x_fixed_indices))
    problem.lb_full, problem.ub_full = stored["lb_full"], stored["ub_full"]
    problem.fix_parameters(list(stored["x_fixed_indices"]), list(stored["x_fixed_vals"]))


def _locate(folder: Path, source: str | None) -> tuple[dict[str, Any], str]:
    summary = _summary_in(folder)
    stored, own = summary.get("problem"), folder / folders.FITTED / "problem.yaml"
    stored = str(own) if own.exists() else stored
    if source is None and not (isinstance(stored, str) and Path(stored).exists()):
        raise InputError(f"The problem of {folder} is not at {stored}. Name it with --problem.")
    return summary, source or str(stored)
