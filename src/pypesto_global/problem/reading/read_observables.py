"""Reads and checks the observable table."""

from __future__ import annotations

import re

from ..noise import DISTRIBUTIONS, NORMAL
from .formulas import OWN_VALUE, read_formula, symbol
from .study import Observable
from .tables import Row, is_missing

_FORMULAS = ("observableFormula", "noiseFormula")
_PLACEHOLDERS = ("observablePlaceholders", "noisePlaceholders")
_DISTRIBUTIONS_V2 = tuple(
    f"{prefix}{name}" for prefix in ("", "log-", "log10-") for name in DISTRIBUTIONS
)
COLUMNS = (
    ["observableId", *_FORMULAS],
    ["observableName", "observableTransformation", "noiseDistribution", *_PLACEHOLDERS],
)


def placeholders(row: Row, version: int) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names of the observable's placeholders, and of its noise placeholders."""
    groups = []
    for kind, column in zip(("observable", "noise"), _PLACEHOLDERS, strict=True):
        if version == 2:
            text = "" if is_missing(row.text(column)) else row.text(column)
            groups.append(tuple(filter(None, map(str.strip, text.split(";")))))
            continue
        name = row.text("observableId")
        pattern = rf"\b{kind}Parameter(\d{{1,3}})_{re.escape(name)}\b"
        numbers = re.findall(pattern, " ".join(map(row.text, _FORMULAS)))
        count = max(map(int, numbers), default=0)
        groups.append(tuple(f"{kind}Parameter{i + 1}_{name}" for i in range(count)))
    return groups[0], groups[1]


def read_observables(
    rows: list[Row], version: int, known: set[str], aliases: dict[str, str]
) -> dict[str, Observable]:
    """The valid observables. `known` holds the identifiers that a formula may use."""
    observables: dict[str, Observable] = {}
    seen: set[str] = set()
    renaming = {symbol(alias): symbol(name) for alias, name in aliases.items()}
    what = "in the model, in the parameter table or a placeholder of this observable"
    for row in rows:
        name = row.new_id("observableId", seen)
        if name is None:
            continue
        seen.add(name)
        own, own_noise = placeholders(row, version)
        usable = known | {*own, *own_noise}
        formula = read_formula(row, "observableFormula", usable, what)
        noise = read_formula(row, "noiseFormula", usable | {name}, what)
        transformation, distribution = _noise_model(row, version)
        if formula is None or noise is None:
            continue
        formula, noise = formula.xreplace(renaming), noise.xreplace(renaming)
        if name not in usable:
            noise = noise.xreplace({symbol(name): OWN_VALUE})
        if noise.is_number and not noise > 0:
            row.fail("noiseFormula", f"the sigma is {float(noise):g}. Enter a positive one.")
        observables[name] = Observable(
            name, formula, noise, transformation, distribution, own, own_noise
        )
    return observables


def _noise_model(row: Row, version: int) -> tuple[str, str]:
    transformation = row.keyword("observableTransformation", ("lin", "log", "log10"), "lin")
    if version == 1:
        distribution = row.keyword("noiseDistribution", list(DISTRIBUTIONS), NORMAL.name)
        row.cells.update(observableTransformation=transformation, noiseDistribution=distribution)
        return transformation, distribution
    if transformation != "lin":
        row.fail(
            "observableTransformation",
            "PEtab 2 has no such column. Use a noiseDistribution such as log-normal.",
        )
    keyword = row.keyword("noiseDistribution", _DISTRIBUTIONS_V2, NORMAL.name)
    prefix, _, distribution = keyword.rpartition("-")
    return prefix or "lin", distribution
