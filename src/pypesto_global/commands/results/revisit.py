"""Adds to a result folder after its fit."""

from __future__ import annotations

import textwrap
from pathlib import Path
from typing import Any

import pandas as pd
import pypesto

from ...analysis.comparison import compare
from ...analysis.prediction import predict
from ...analysis.profiles import profile
from ...analysis.sampling.posterior import posterior_of
from ...analysis.scales import to_linear
from ...errors import InputError, RunError
from ...files import write_petab_table, write_table, write_whole
from ...optimization.islands.world import from_root
from ..fit import load
from ..page.prediction_figure import prediction_figure
from . import folder as folders
from .publish import publish
from .summary import best_fit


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
    summary = folders.read_summary(folder)
    stored, own = summary.get("problem"), folder / folders.FITTED / "problem.yaml"
    stored = str(own) if own.exists() else stored
    if source is None and not (isinstance(stored, str) and Path(stored).exists()):
        raise InputError(f"The problem of {folder} is not at {stored}. Name it with --problem.")
    return summary, source or str(stored)


def write_report(folder: Path, source: str | None, with_bands: bool) -> None:
    problem, result, summary = open_fit(folder, source)

    def write() -> None:
        report = folder / folders.REPORT
        before = report.stat().st_ino if report.exists() else None
        publish(folder, problem, result, summary, with_bands)
        if not report.exists() or report.stat().st_ino == before:
            raise RunError(f"{report} was not written.")

    from_root(write)


def add_profiles(
    folder: Path, source: str | None, parameters: list[str] | None, workers: int, cores: int | str
) -> str:
    problem, result, summary = open_fit(folder, source)
    result.profile_result.list.clear()  # Their checkpoint brings them back.
    checkpoint = folder / folders.PROFILE_CHECKPOINT
    table = profile(
        problem,
        result,
        parameters=parameters,
        workers=workers,
        cores=cores,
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
        write_table(folder / folders.PROFILE_INTERVALS, table)
        publish(folder, problem, result, summary)
        return (
            f"{text}\n\n95 % likelihood-ratio intervals. The report is {folder / folders.REPORT}."
        )

    return from_root(write)


def add_posterior(folder: Path, source: str | None, **options: Any) -> str:
    problem, result, summary = open_fit(folder, source)

    def write() -> str:
        found = posterior_of(problem, result, progress=True, **options)
        table, notes = found.table, found.notes
        if held := list(table.index[table["held_by_bound"] != "no"]):
            notes.append(
                f"A bound cuts off the marginal of {', '.join(held)}, so it depends on that bound."
            )
        summary["posterior"] = {
            "converged": found.has_converged,
            "notes": notes,
            "seed": found.seed,
            "parameters": table.to_dict(orient="index"),
        }
        draws = to_linear(problem, result.sample_result.trace_x)
        index = pd.MultiIndex.from_product(map(range, draws.shape[:2]), names=("chain", "draw"))
        write_table(
            folder / folders.DRAWS,
            pd.DataFrame(draws.reshape(len(index), -1), index, list(table.index)),
        )
        write_table(
            folder / folders.POSTERIOR,
            table.assign(note="converged" if found.has_converged else "not converged"),
        )
        folders.write_result(folder, problem, result, summary)
        publish(folder, problem, result, summary)
        text = table.drop(columns=["q25", "q75"]).to_string(
            float_format="{:.4g}".format, index_names=False
        )
        return "\n".join(
            [
                text,
                "",
                *(textwrap.fill(note, 100) for note in notes),
                f"The report is {folder / folders.REPORT}.",
            ]
        )

    return from_root(write)


def write_predictions(folder: Path, source: str | None, out: Path | None, **options: Any) -> str:
    problem, result, _ = open_fit(folder, source)
    out = out or folder / folders.PREDICTIONS
    inputs = [options["table"], *(options["conditions"] or ()), *(options["observables"] or ())]
    if out.is_dir() or not out.absolute().parent.is_dir() or out.suffix == ".svg":
        raise InputError(f"--out must name a table in a folder that exists, not {out}.")
    if any(path and out.exists() and Path(path).exists() and out.samefile(path) for path in inputs):
        raise InputError(f"{out} is an input, and would be lost. Name another file with --out.")
    table = predict(problem, result, progress=True, **options)

    def write() -> str:
        write_petab_table(out, table)
        write_whole(figure := out.with_suffix(".svg"), prediction_figure(table))
        lines = []
        if len(table) <= 40:
            shown = table.drop(columns=["noiseParameters", "datasetId"], errors="ignore")
            text = shown.dropna(axis=1, how="all").to_string(
                index=False, na_rep="", float_format="{:.5g}".format
            )
            lines += [text, ""]
        if found := table.attrs.get("validation"):
            lines.append(
                f"Validation: chi2 = {found['chi2']:.5g} on {found['n']} measurements, of which "
                f"{100 * found['share_inside']:.0f} % lie inside the 95 % prediction band, "
                "noise included."
            )
        if "note" in table and (count := (table["note"] != "").sum()):
            lines.append(
                f"{count} of {len(table)} predictions are not bounded by the data; see their note."
            )
        return "\n".join([*lines, f"The predictions are in {out}, and drawn in {figure}."])

    return from_root(write)


def compare_folders(paths: list[Path], noise: str) -> pd.DataFrame:
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("A folder is named twice.")
    return compare({str(path): open_fit(path, None)[:2] for path in paths}, noise=noise)
