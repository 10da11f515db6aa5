"""`profile`: adds profile likelihoods to a result folder."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import pypesto

from ..analysis.profiles import profile
from ..analysis.simulated_fit import SimulatedFit
from ..analysis.verdicts import in_common_words
from ..errors import RunError
from ..files import write_table
from ..optimization.islands.world import from_root
from .results import folder as folders
from .results.opening import changing, open_fit
from .results.products import FIT, PROFILES, REPORT, ResultFolder
from .results.publish import publish
from .results.summary import best_fit


def run(arguments: Namespace) -> str:
    options = {name: getattr(arguments, name) for name in ("parameters", "workers", "cores")}
    with changing(arguments.folder, PROFILES) as keeper:
        return _add_profiles(keeper, arguments.problem, **options)


def _add_profiles(keeper: ResultFolder, source: str | None, **options: Any) -> str:
    folder = keeper.folder
    problem, result, summary = open_fit(folder, source)
    result.profile_result.list.clear()  # Their checkpoint brings them back.
    checkpoint = folder / folders.PROFILE_CHECKPOINT
    table = profile(problem, result, checkpoint=checkpoint, progress=True, **options)

    def write() -> str:
        text = in_common_words(table).to_string(float_format="{:.5g}".format, index_names=False)
        best = result.optimize_result[0]
        if has_moved := best.fval < summary["fval"]:
            summary.update(
                best_fit(problem, result, SimulatedFit(problem, result)),
                improved_by_profile=best.message,
            )
            summary.pop("posterior", None)
            result.sample_result = pypesto.SampleResult()
            text += f"\n\n{best.message} It is now the best fit in {folder}."
        summary["profiles"] = table.to_dict(orient="index")
        with keeper.change(PROFILES, REPORT, outdated=FIT if has_moved else None) as stage:
            folders.write_result(stage, problem, result, summary)
            words = in_common_words(table)["verdict"]
            write_table(stage / folders.PROFILE_INTERVALS, table.assign(in_words=words))
            published = publish(stage, folder, SimulatedFit(problem, result), summary)
        if published.failure:
            raise RunError(published.failure)
        return (
            f"{text}\n\n95 % likelihood-ratio intervals. The report is {folder / folders.REPORT}."
        )

    return from_root(write)
