"""`profile`: adds profile likelihoods to a result folder."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from ..analysis.profiles import profile
from ..files import write_table
from ..optimization.islands.world import from_root
from .results import folder as folders
from .results.opening import open_fit
from .results.publish import publish
from .results.summary import best_fit


def run(arguments: Namespace) -> str:
    return add_profiles(
        arguments.folder,
        arguments.problem,
        arguments.parameters,
        arguments.workers,
        arguments.cores,
    )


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
