"""`design`: says what to measure next."""

from __future__ import annotations

import textwrap
from argparse import Namespace
from pathlib import Path

import pandas as pd

from ..analysis.design.design import design_of
from ..errors import InputError
from ..files import write_petab_table, write_whole
from ..optimization.islands.world import from_root
from ..waiting import waiting
from .page.design_figure import design_figure
from .results import folder as folders
from .results.opening import changing, open_fit
from .results.products import DESIGN


def run(arguments: Namespace) -> str:
    folder, further = arguments.folder, (arguments.conditions or [], arguments.observables or [])
    out = folder / folders.DESIGN
    for path in map(Path, filter(None, (arguments.candidates, *further[0], *further[1]))):
        if out.exists() and path.exists() and out.samefile(path):
            raise InputError(f"{out} is an input, and would be lost. Copy it elsewhere first.")
    with changing(folder, DESIGN) as keeper:
        problem, result, _ = open_fit(folder, arguments.problem)

        def write() -> str:
            asked = arguments.candidates, arguments.target, arguments.rows, *further
            with waiting("comparing the candidates"):
                table, every = design_of(problem, result, *asked, arguments.seed, arguments.cores)
            with keeper.change(DESIGN) as stage:
                write_petab_table(stage / out.name, table)
                write_whole(stage / folders.DESIGN_FIGURE, design_figure(table, every))
            return _account(table, out)

        return from_root(write)


def _account(table: pd.DataFrame, out: Path) -> str:
    number = "{:.4g}".format
    rows = table.to_string(index=False, na_rep="", float_format=number)
    targets = pd.DataFrame.from_dict(table.attrs["targets"], orient="index")
    parts = [
        *[f"Measure these; a row that comes twice is a replicate.\n{rows}"] * (not table.empty),
        "The 95 % intervals now, and as expected if the best fit is true. They are approximate, "
        f"and the bounds cut off an open one.\n{targets.to_string(float_format=number)}",
        *(textwrap.fill(note, 100) for note in table.attrs["notes"]),
        f"The rows are in {out}, and drawn in {out.with_name(folders.DESIGN_FIGURE)}.",
    ]
    return "\n\n".join(parts)
