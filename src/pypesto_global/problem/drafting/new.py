"""One call from a model and its data to a PEtab folder."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path

import pandas as pd
import yaml

from ...errors import InputError
from ...files import write_petab_table, write_whole
from ..reading.findings import Findings, quoted
from ..reading.reader import read_studies
from .data import Reader
from .matching import Matcher
from .model import Model
from .sheets import read_sheets
from .tables import Draft

ASSUMPTIONS = "assumptions.txt"
Source = str | os.PathLike[str]


def new_problem(
    model: Source,
    data: Source | Iterable[Source],
    *more_data: Source,
    out: Source,
    observe: Mapping[str, str] | None = None,
    estimate: Iterable[str] | None = None,
) -> Path:
    """Write a PEtab 1 problem into the new folder `out`, and return the path of its YAML file.

    `model` is SBML or Antimony, and the data are workbooks, CSV or TSV files. `observe` gives the
    formulas of columns that name no quantity of the model. `estimate` replaces the kinetic
    constants as what is fitted. What was assumed is in the folder's `assumptions.txt`.
    """
    folder = Path(out).expanduser()
    if os.path.lexists(folder):
        raise InputError(f"{folder} exists, and is never overwritten. Name a new folder.")
    sources = [data] if isinstance(data, str | os.PathLike) else list(data)
    paths = [Path(source).expanduser() for source in (*sources, *more_data)]
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("A data file is named twice, so its values would count twice.")
    own, findings = Model(Path(model).expanduser()), Findings()
    formulas = {" ".join(name.split()): text for name, text in (observe or {}).items()}
    reader = Reader(Matcher(own, formulas))
    sheets, skipped = read_sheets(paths, findings)
    found = [(sheet.title, reader.points(sheet)) for sheet in sheets]
    findings.raise_errors("The data", "cannot be read, so nothing was written")
    skipped += [title for title, points in found if not points]
    if not any(points for _, points in found):
        raise InputError("No sheet has a column headed 'time' and, beside it, measured values.")
    draft = Draft(own, reader.matcher, [(title, points) for title, points in found if points])
    draft.add_observables(formulas, reader.units)
    draft.add_parameters([estimate] if isinstance(estimate, str) else estimate)
    tables = draft.tables()
    notes = [
        *draft.notes,
        "All else is as in the model, and the data are taken to be in its units.",
    ]
    if "time" in reader.units:
        notes[-1] += f" Time is in {quoted(reader.units['time'])}."
    if skipped:
        notes.insert(1, f"Skipped, with no time course: {', '.join(map(quoted, skipped))}.")
    return _write(folder, own.text(), tables, notes)


def _write(folder: Path, sbml: str, tables: dict[str, pd.DataFrame], notes: list[str]) -> Path:
    try:
        folder.mkdir(parents=True)
    except OSError as error:
        raise InputError(f"{folder} cannot be made: {error.strerror}.") from None
    try:
        write_whole(folder / "model.xml", sbml)
        for kind, table in tables.items():
            write_petab_table(folder / f"{kind}s.tsv", table)
        files = {f"{kind}_files": [f"{kind}s.tsv"] for kind in tables if kind != "parameter"}
        problems = [{"sbml_files": ["model.xml"]} | files]
        index = {"format_version": 1, "parameter_file": "parameters.tsv", "problems": problems}
        write_whole(path := folder / "problem.yaml", yaml.safe_dump(index, sort_keys=False))
        write_whole(folder / ASSUMPTIONS, "\n".join([*notes, ""]))
        read_studies(path)
    except BaseException:
        shutil.rmtree(folder)
        raise
    return path
