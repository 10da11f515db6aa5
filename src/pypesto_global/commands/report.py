"""`report`: writes a result folder's report again, and its figures for a paper."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from ..analysis.simulated_fit import SimulatedFit
from ..errors import InputError, RunError
from ..optimization.islands.world import from_root
from .page.canvas import kept_drawings
from .results import folder as folders
from .results.figures import METHODS, write_figures
from .results.opening import changing, open_fit
from .results.products import REPORT
from .results.publish import publish


def run(arguments: Namespace) -> str:
    write_report(arguments.folder, arguments.problem, arguments.bands, arguments.figures)
    text = f"The report is {arguments.folder / folders.REPORT}."
    if arguments.figures:
        text += f"\nIts figures and {METHODS} are in {arguments.figures}."
    return text


def write_report(folder: Path, source: str | None, with_bands: bool, figures: Path | None) -> None:
    if figures and (figures.resolve() == folder.resolve() or (figures / folders.SUMMARY).exists()):
        raise InputError("--figures needs a folder of its own, such as figures.")

    def write() -> None:
        with kept_drawings() as drawings, keeper.change(REPORT) as stage:
            published = publish(stage, folder, SimulatedFit(problem, result), summary, with_bands)
            if published.failure:
                raise RunError(f"{published.gaps[-1]}. {folder} is unchanged.")
        if figures:
            write_figures(figures, drawings, summary, published.intervals)

    with changing(folder) as keeper:
        problem, result, summary = open_fit(folder, source)
        from_root(write)
