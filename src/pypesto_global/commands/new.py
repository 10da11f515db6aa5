"""`new`: makes a PEtab problem from a model and a lab's files."""

from __future__ import annotations

import os
import shlex
import shutil
from argparse import Namespace
from collections.abc import Iterable, Mapping
from pathlib import Path

from ..analysis.first_look import early_events
from ..errors import InputError, RunError
from ..files import write_whole
from ..optimization.fit import Source
from ..optimization.islands.world import from_root
from ..problem.drafting.new import Draft, draft_problem
from ..problem.drafting.options import ALL, Names
from ..problem.reading.reader import read_studies
from ..problem.reading.tables import as_float, looks_like_number
from ..problem.writing import write_petab
from .page.preview import preview

ASSUMPTIONS, PREVIEW = "assumptions.txt", "preview.svg"


def new_problem(
    model: Source,
    data: Source | Iterable[Source],
    *more_data: Source,
    out: Source,
    observe: Mapping[str, str] | None = None,
    estimate: Names | None = None,
    protocol: Source | None = None,
    by: Mapping[str, Names | None] | Names | None = None,
    noise: str | Mapping[str, str] = "additive",
    loq: Mapping[str, float] | None = None,
) -> Path:
    """Write a PEtab problem into the new folder `out`, and return the path of its YAML file.

    `model` is SBML, Antimony or a COMBINE archive, and the data are workbooks or text files.
    `observe` gives the formulas of columns that name no quantity of the model. `estimate` replaces
    the kinetic constants as what is fitted. `protocol` is a table of what is done, and when. `by`
    names the columns that label groups, each with the parameters that its groups have apart.
    `noise` is "additive", "proportional" or "combined", or one of these for each quantity, with
    "*" for the others. `loq` gives the limits of cells such as "n.d.".

    What was assumed is in the folder's `assumptions.txt`, and `preview.svg` draws the data against
    the model.
    """
    folder = Path(out).expanduser()
    if os.path.lexists(folder):
        raise InputError(f"{folder} exists, and is never overwritten. Name a new folder.")
    sources = [data] if isinstance(data, str | os.PathLike) else list(data)
    paths = [Path(source).expanduser() for source in (*sources, *more_data)]
    steps = None if protocol is None else Path(protocol).expanduser()
    draft = draft_problem(Path(model).expanduser(), paths, steps, observe, estimate, by, noise, loq)
    try:
        folder.mkdir(parents=True)
    except OSError as error:
        raise InputError(f"{folder} cannot be made: {error.strerror}.") from None
    try:
        return _write(folder, draft)
    except BaseException:
        shutil.rmtree(folder)
        raise


def _write(folder: Path, draft: Draft) -> Path:
    path = write_petab(folder, 1 + ("experiment" in draft.tables), draft.sbml, draft.tables)
    (study,), notes = read_studies(path), draft.notes
    try:
        picture, warnings = preview(study)
        warnings += early_events(study)
    except (InputError, RunError) as error:
        notes.warn(f"there is no picture, since the model could not be simulated. {error}")
    else:
        write_whole(folder / PREVIEW, picture)
        for warning in warnings:
            notes.warn(warning)
    write_whole(folder / ASSUMPTIONS, notes.text())
    return path


def _pairs(option: str, form: str, texts: list[str], default: str = "") -> dict[str, str]:
    found: dict[str, str] = {}
    for text in texts:
        whole = text if "=" in text or not default else f"{default}={text}"
        name, _, value = (part.strip() for part in whole.partition("="))
        if not (name and value) or name in found:
            raise InputError(f"{option} takes {form}, once per column, not {text!r}.")
        found[name] = value
    return found


def _names(texts: Iterable[str]) -> list[str]:
    return [name.strip() for text in texts for name in text.split(",") if name.strip()]


def run(arguments: Namespace) -> str:
    by: dict[str, list[str]] = {}
    for column, _, names in (text.partition("=") for text in arguments.by):
        by.setdefault(column.strip(), []).extend(_names([names]))
    limits = _pairs("--loq", "NAME=VALUE", arguments.loq)
    if wrong := [text for text in limits.values() if "," in text or not looks_like_number(text)]:
        raise InputError(f"--loq takes a number such as 0.5, not {wrong[0]!r}.")
    out = arguments.out or Path(f"{arguments.model.stem}-problem")
    from_root(
        lambda: new_problem(
            arguments.model,
            arguments.data,
            out=out,
            observe=_pairs("--observe", "COLUMN=FORMULA", arguments.observe),
            estimate=arguments.estimate and _names(arguments.estimate),
            protocol=arguments.protocol,
            by=by,
            noise=_pairs("--noise", "[NAME=]KIND", arguments.noise, ALL),
            loq={name: as_float(text) for name, text in limits.items()},
        )
    )
    assumed = from_root(lambda: (out.expanduser() / ASSUMPTIONS).read_text(encoding="utf-8"))
    has_picture = from_root((out.expanduser() / PREVIEW).exists)
    look = f"\nLook at {out / PREVIEW}, which draws the data against the model." * has_picture
    following = f"pypesto-global fit {shlex.quote(str(out))}"
    return f"{assumed}{look}\nThe problem is in {out}. Next: {following}"
