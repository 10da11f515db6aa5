"""Has AMICI derive the equations of a lowered model, and write them as C++.

AMICI pastes identifiers into sympy and C++, where many are reserved (`k`, `lambda`, `int`, `NULL`,
`flux_r1`, ...). So the code is generated with numbered aliases, and the user's names are put back
only into the strings that the model reports.
"""

from __future__ import annotations

import logging
import re
import warnings
from pathlib import Path

import libsbml
import sympy as sp
from lxml import etree

from ...errors import InputError
from ...problem.lowering.from_sympy import to_mathml
from ...problem.lowering.lowered_model import LoweredModel
from ...problem.reading.formulas import OWN_VALUE, TIME, deep_recursion, symbol
from ...problem.reading.sbml import elements, parse_xml
from .private import repair_events, sbml_importer, without_explicit_roots
from .sparsity import for_any_size
from .translation import Translation

_ALIAS = re.compile(r"q(\d{6})q")
_REFERENCES = ("id", "species", "compartment", "variable", "symbol", "conversionFactor")


def write_sources(lowered: LoweredModel, name: str, folder: Path) -> None:
    names: dict[str, str] = {}
    sbml = _aliased_sbml(lowered.sbml, names)
    originals = [*names, *(channel.id for channel in lowered.channels)]

    def restore(text: str) -> str:
        return _ALIAS.sub(lambda match: originals[int(match[1])], text)

    try:
        _generate(lowered, sbml, names, name, folder)
    except (OSError, MemoryError):
        raise
    except Exception as error:  # AMICI and sympy refuse a model with errors of many types.
        reason = " ".join(filter(None, [str(error), str(error.__cause__ or "")]))
        if "<delay" in sbml or "symbols/delay" in sbml:  # Its own message may not say so.
            reason = f"it has a delay, which AMICI cannot simulate. {reason}"
        raise InputError(f"AMICI cannot import this model: {restore(reason)[:600]}") from error
    description = folder / f"{name}.cpp"
    description.write_text(
        _ALIAS.sub(lambda match: _c_string(originals[int(match[1])]), description.read_text())
    )
    _widen_integers(folder)
    if (folder / "root.cpp").exists():
        repair_events(folder / f"{name}.h")


def _alias(number: int) -> str:
    return f"q{number:06d}q"


def _c_string(text: str) -> str:
    return "".join(
        chr(byte) if byte < 128 and (chr(byte).isalnum() or byte == 95) else f"\\{byte:03o}"
        for byte in text.encode()
    )


def _aliased_sbml(text: str, names: dict[str, str]) -> str:
    root = parse_xml(text)
    named = [
        element
        for element in root.iter(etree.Element)
        if etree.QName(element).localname not in ("model", "unitDefinition")
    ]
    for element in named:
        element.attrib.pop("name", None)
        if "id" in element.attrib:
            names.setdefault(element.get("id"), _alias(len(names)))
    for ci in root.iterfind(".//{*}bvar/{*}ci"):
        names.setdefault(ci.text.strip(), _alias(len(names)))
    for element in (*named, *elements(root, "model")):
        for key in _REFERENCES:
            is_model_id = key == "id" and element.getparent() is root
            if element.get(key) in names and not is_model_id:
                element.set(key, names[element.get(key)])
    for ci in elements(root, "ci"):
        ci.text = names.get(ci.text.strip(), ci.text)
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + etree.tostring(root, encoding="unicode")


def _translated(formula: sp.Expr) -> sp.Expr:
    return Translation(lambda _: symbol(TIME), has_switches=False).value(to_mathml(formula))


def _generate(
    lowered: LoweredModel, sbml: str, names: dict[str, str], name: str, folder: Path
) -> None:
    from amici import MeasurementChannel

    renaming = {symbol(original): symbol(alias) for original, alias in names.items()}
    aliases = {c.id: _alias(n) for n, c in enumerate(lowered.channels, start=len(names))}
    channels = []
    for number, channel in enumerate(lowered.channels, start=len(names)):
        noise = channel.noise.xreplace(renaming | {OWN_VALUE: symbol(_alias(number))})
        channels.append(
            MeasurementChannel(
                id_=_alias(number),
                name=_alias(number),
                formula=_translated(channel.formula.xreplace(renaming)),
                sigma=symbol(aliases[channel.noise_from])
                if channel.noise_from
                else _translated(noise),
                noise_distribution=f"{channel.transformation}-{channel.distribution}",
            )
        )
    document = libsbml.readSBMLFromString(sbml)
    with (
        deep_recursion(),
        warnings.catch_warnings(),
        without_explicit_roots(),
        for_any_size(),
    ):
        warnings.simplefilter("ignore")
        importer = sbml_importer(document.getModel())
        importer.sbml2amici(
            name,
            folder,
            fixed_parameters=[names[parameter] for parameter in lowered.fixed],
            observation_model=channels,
            # AMICI loses the sensitivities of a conserved total that is a parameter.
            compute_conservation_laws=False,
            simplify=None,
            verbose=logging.ERROR,
            compile=False,
        )


def _widen_integers(folder: Path) -> None:
    """An integer literal that no C++ integer holds is cut off in silence; write it as a double."""
    literal = re.compile(r"(?<![\w.+-])(-?\d{10,})(?![\w.])")
    for source in folder.glob("*.cpp"):
        text, count = literal.subn(r"\1.0", source.read_text())
        if re.search(r"(?<![\w.])(\d{309,}|[\d.]+e\+?(309|3[1-9]\d|[4-9]\d\d|\d{4,})\b)", text):
            raise InputError(
                "The model has a constant beyond 1e308, which a simulation cannot hold. "
                "Rescale its units."
            )
        if count:
            source.write_text(text)
