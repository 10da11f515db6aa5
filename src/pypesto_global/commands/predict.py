"""`predict`: simulates the fitted model, with intervals if asked."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import Any

from ..analysis.prediction import predict
from ..errors import InputError
from ..files import write_petab_table, write_whole
from ..optimization.islands.world import from_root
from .page.prediction_figure import prediction_figure
from .results import folder as folders
from .results.opening import open_fit


def run(arguments: Namespace) -> str:
    names = "table", "conditions", "observables", "intervals", "workers", "cores"
    options = {name: getattr(arguments, name) for name in names}
    return write_predictions(arguments.folder, arguments.problem, arguments.out, **options)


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
