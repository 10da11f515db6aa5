"""`report`: writes a result folder's report again."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from ..errors import RunError
from ..optimization.islands.world import from_root
from .results import folder as folders
from .results.opening import open_fit
from .results.publish import publish


def run(arguments: Namespace) -> str:
    write_report(arguments.folder, arguments.problem, arguments.bands)
    return f"The report is {arguments.folder / folders.REPORT}."


def write_report(folder: Path, source: str | None, with_bands: bool) -> None:
    problem, result, summary = open_fit(folder, source)

    def write() -> None:
        report = folder / folders.REPORT
        before = report.stat().st_ino if report.exists() else None
        publish(folder, problem, result, summary, with_bands)
        if not report.exists() or report.stat().st_ino == before:
            raise RunError(f"{report} was not written.")

    from_root(write)
