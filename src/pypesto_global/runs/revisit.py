"""Adds to a result folder after its fit."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pypesto

from ..analysis.profiles import profile
from ..errors import InputError, RunError
from ..islands.world import from_root
from . import folder as folders
from .fit import load
from .publish import publish
from .summary import best_fit


def _open(
    folder: Path, source: str | None
) -> tuple[pypesto.Problem, pypesto.Result, dict[str, Any]]:
    summary = folders.read_summary(folder)
    stored = summary.get("problem")
    if source is None and not (isinstance(stored, str) and Path(stored).exists()):
        raise InputError(f"The problem of {folder} is not at {stored}. Name it with --problem.")
    problem = load(source or str(stored), summary.get("integrator", {}))
    return problem, folders.read_result(folder, problem), summary


def write_report(folder: Path, source: str | None, with_bands: bool) -> None:
    problem, result, summary = _open(folder, source)

    def write() -> None:
        report = folder / folders.REPORT
        before = report.stat().st_ino if report.exists() else None
        publish(folder, problem, result, summary, with_bands)
        if not report.exists() or report.stat().st_ino == before:
            raise RunError(f"{report} was not written.")

    from_root(write)


def add_profiles(
    folder: Path, source: str | None, parameters: list[str] | None, workers: int
) -> str:
    problem, result, summary = _open(folder, source)
    result.profile_result.list.clear()  # Their checkpoint brings them back.
    checkpoint = folder / folders.PROFILE_CHECKPOINT
    table = profile(
        problem,
        result,
        parameters=parameters,
        workers=workers,
        checkpoint=checkpoint,
        progress=True,
    )

    def write() -> str:
        text, best = (
            table.to_string(float_format="{:.5g}".format, index_names=False),
            result.optimize_result[0],
        )
        if best.fval < summary["fval"]:
            summary.update(best_fit(problem, result), improved_by_profile=best.message)
            text += f"\n\n{best.message} It is now the best fit in {folder}."
        summary["profiles"] = table.to_dict(orient="index")
        folders.write_result(folder, problem, result, summary)
        folders.write_table(folder / folders.PROFILE_INTERVALS, table)
        publish(folder, problem, result, summary)
        return (
            f"{text}\n\n95 % likelihood-ratio intervals. The report is {folder / folders.REPORT}."
        )

    return from_root(write)
