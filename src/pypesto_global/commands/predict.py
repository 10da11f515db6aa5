"""`predict`: simulates the fitted model, with intervals if asked."""

from __future__ import annotations

import contextlib
import os
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from ..analysis.prediction import predict
from ..errors import InputError
from ..files import write_petab_table, write_whole
from ..optimization.islands.world import from_root
from .page.canvas import SVG_START
from .page.prediction_figure import prediction_figure
from .results import folder as folders
from .results.opening import changing, open_fit
from .results.products import PREDICTIONS, is_result_file


def run(arguments: Namespace) -> str:
    names = "table", "conditions", "observables", "intervals", "workers", "cores"
    options = {name: getattr(arguments, name) for name in names}
    return write_predictions(arguments.folder, arguments.problem, arguments.out, **options)


def write_predictions(folder: Path, source: str | None, out: Path | None, **options: Any) -> str:
    own = folder / folders.PREDICTIONS
    out = own if out is None or out.resolve() == own.resolve() else out
    inputs = [options["table"], *(options["conditions"] or ()), *(options["observables"] or ())]
    if any(path and out.exists() and Path(path).exists() and out.samefile(path) for path in inputs):
        raise InputError(f"{out} is an input, and would be lost. Name another file with --out.")
    if out is own:
        with changing(folder, PREDICTIONS) as keeper:
            return _predict(folder, source, out, lambda: keeper.change(PREDICTIONS), options)
    from_root(lambda: _check_target(out))
    return _predict(folder, source, out, lambda: _beside(out), options)


def _check_target(out: Path) -> None:
    """Only earlier predictions may be replaced."""
    if out.is_dir() or not out.absolute().parent.is_dir() or out.suffix == ".svg":
        raise InputError(f"--out must name a table in a folder that exists, not {out}.")
    if not os.access(out.absolute().parent, os.W_OK):
        raise InputError(f"The folder of {out} cannot be written.")
    figure = out.with_suffix(".svg")
    has_predictions = "simulation" in _start_of(out).partition("\n")[0].split("\t")
    for path, is_ours in (
        (out, has_predictions),
        (figure, _start_of(figure).startswith(SVG_START)),
    ):
        if is_result_file(path) or (_start_of(path) and not is_ours):
            raise InputError(
                f"{path} holds no earlier predictions, and would be lost. Name another file with "
                "--out."
            )


def _start_of(path: Path) -> str:
    if not path.is_file():
        return ""
    with path.open(errors="replace") as file:
        return file.read(1000)


@contextlib.contextmanager
def _beside(out: Path) -> Iterator[Path]:
    """A folder whose files come to lie beside `out`, once all are written."""
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=out.absolute().parent) as stage:
        yield Path(stage)
        for file in sorted(Path(stage).iterdir(), key=lambda file: file.name == out.name):
            file.replace(out.with_name(file.name))


def _predict(
    folder: Path,
    source: str | None,
    out: Path,
    staging: Callable[[], contextlib.AbstractContextManager[Path]],
    options: dict[str, Any],
) -> str:
    problem, result, _ = open_fit(folder, source)
    table, figure = predict(problem, result, progress=True, **options), out.with_suffix(".svg")

    def write() -> str:
        with staging() as stage:
            write_petab_table(stage / out.name, table)
            write_whole(stage / figure.name, prediction_figure(table))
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
                f"{count} of {len(table)} predictions have an end that is not the data's alone; "
                "see their note."
            )
        return "\n".join([*lines, f"The predictions are in {out}, and drawn in {figure}."])

    return from_root(write)
