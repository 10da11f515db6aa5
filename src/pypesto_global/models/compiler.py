"""Generates and builds the AMICI model of a blueprint.

AMICI pastes identifiers into sympy and C++, where many are reserved (`k`, `lambda`, `int`, `NULL`,
`flux_r1`, ...). So the code is generated with numbered aliases, and the user's names are put back
only into the strings that the model reports.
"""

from __future__ import annotations

import logging
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import warnings
from pathlib import Path
from typing import Any

import libsbml
import sympy as sp
from lxml import etree

from ..errors import InputError, RunError
from ..reading.formulas import OWN_VALUE, deep_recursion, symbol
from ..reading.sbml import elements, parse_xml
from .amici_private import keep_floats
from .lowering import Blueprint

_ALIAS = re.compile(r"q(\d{6})q")
_REFERENCES = ("id", "species", "compartment", "variable", "symbol", "conversionFactor")
_LARGEST_EXACT_INTEGER = 10_000
_LARGEST_UNITY_BUILD = 600_000  # bytes of source; larger models build faster file by file


def require_compiler() -> None:
    chosen = os.environ.get("CXX", "").split()[:1]
    if not any(map(shutil.which, chosen or ["c++", "g++", "clang++", "icpx", "cl"])):
        missing = f"the C++ compiler '{chosen[0]}' (from CXX)" if chosen else "a C++ compiler"
        raise RunError(
            f"The model must be compiled, but {missing} was not found. Install one "
            "(Debian, Ubuntu: apt install g++; macOS: xcode-select --install), or set CXX."
        )


def compile_model(blueprint: Blueprint, name: str, folder: Path, log: Path) -> None:
    """Leave the importable package `name` in `folder`."""
    names: dict[str, str] = {}
    sbml = _aliased_sbml(blueprint.sbml, names)
    originals = [*names, *(channel.id for channel in blueprint.channels)]

    def restore(text: str) -> str:
        return _ALIAS.sub(lambda match: originals[int(match[1])], text)

    try:
        _generate(blueprint, sbml, names, name, folder)
    except (OSError, MemoryError):
        raise
    except Exception as error:  # AMICI and sympy refuse a model with errors of many types.
        reason = " ".join(filter(None, [str(error), str(error.__cause__ or "")]))
        raise InputError(f"AMICI cannot import this model: {restore(reason)[:600]}") from error
    description = folder / f"{name}.cpp"
    description.write_text(
        _ALIAS.sub(lambda match: _c_string(originals[int(match[1])]), description.read_text())
    )
    _widen_integers(folder)
    _merge_sources(folder, name)
    _build(folder, log)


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
    for number in elements(root, "cn"):
        _choose_number_type(number)
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + etree.tostring(root, encoding="unicode")


def _choose_number_type(number: Any) -> None:
    """Only small whole numbers stay exact: sympy grows exact constants beyond what C++ holds."""
    parts = [part.strip() for part in number.itertext() if part.strip()]
    kind = number.get("type", "real")
    value = int(parts[0]) / int(parts[1]) if kind == "rational" else float("e".join(parts))
    parent = number.getparent()
    is_base = parent[0].tag.endswith("}power") and parent.index(number) == 1
    exact = value.is_integer() and abs(value) <= _LARGEST_EXACT_INTEGER and not is_base
    number[:] = []
    number.set("type", "integer" if exact else "real")
    number.text = str(int(value)) if exact else repr(value)


def _simplify(expression: sp.Expr) -> sp.Expr:
    """AMICI's own simplification, after constants that could grow have become floats."""
    constants = {power: power.evalf(17) for power in expression.atoms(sp.Pow) if power.is_number}
    for power in expression.atoms(sp.Pow):
        if power.base.is_Rational and power.base > 0 and not power.exp.is_number:
            constants[power] = sp.Pow(sp.Float(power.base, 17), power.exp)
    return sp.powsimp(expression.xreplace(constants), deep=True)


def _generate(
    blueprint: Blueprint, sbml: str, names: dict[str, str], name: str, folder: Path
) -> None:
    from amici import MeasurementChannel, SbmlImporter

    renaming = {symbol(original): symbol(alias) for original, alias in names.items()}
    channels = []
    for number, channel in enumerate(blueprint.channels, start=len(names)):
        noise = channel.noise.xreplace(renaming | {OWN_VALUE: symbol(_alias(number))})
        channels.append(
            MeasurementChannel(
                id_=_alias(number),
                name=_alias(number),
                formula=channel.formula.xreplace(renaming),
                sigma=noise,
                noise_distribution=f"{channel.transformation}-{channel.distribution}",
            )
        )
    document = libsbml.readSBMLFromString(sbml)
    with deep_recursion(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        importer = SbmlImporter(document.getModel())
        keep_floats(importer)
        importer.sbml2amici(
            name,
            folder,
            fixed_parameters=[names[parameter] for parameter in blueprint.fixed],
            observation_model=channels,
            simplify=_simplify,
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


def _merge_sources(folder: Path, name: str) -> None:
    """Build a small model as one unit: parsing the same headers 25 times is most of its cost."""
    if sum(source.stat().st_size for source in folder.glob("*.cpp")) > _LARGEST_UNITY_BUILD:
        return
    # Each function's headers define the model's symbols as macros, each in its own way.
    headers = [h for h in folder.glob("*.h") if h.stem not in (name, "wrapfunctions")]
    macros = {m for h in headers for m in re.findall(r"^#define (\w+)", h.read_text(), re.M)}
    (folder / "forget.inc").write_text("".join(f"#undef {macro}\n" for macro in sorted(macros)))
    with (folder / "CMakeLists.txt").open("a") as file:
        file.write(
            "\nset_target_properties(${PROJECT_NAME} PROPERTIES UNITY_BUILD ON\n"
            '  UNITY_BUILD_BATCH_SIZE 0 UNITY_BUILD_CODE_AFTER_INCLUDE "#include '
            '\\"forget.inc\\"")\n'
            f"set_source_files_properties({name}.cpp wrapfunctions.cpp\n"
            "  PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)\n"
        )


def _build(folder: Path, log: Path) -> None:
    environment = dict(os.environ)
    # pip puts swig, cmake and ninja beside Python, which is on the PATH only when activated.
    tools = [sysconfig.get_path("scripts"), str(Path(sys.executable).parent)]
    environment["PATH"] = os.pathsep.join([*tools, environment.get("PATH", os.defpath)])
    environment.setdefault("AMICI_PARALLEL_COMPILE", str(min(os.cpu_count() or 1, 8)))
    done = subprocess.run(
        [sys.executable, "setup.py", "build_ext", f"--build-lib={folder}", "--build-temp=build"],
        cwd=folder,
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
        check=False,
    )
    if done.returncode:
        log.write_text(done.stdout)
        cause = re.search(r"^.*(error:|CMake Error|No space left).*(\n .*)?", done.stdout, re.M)
        reason = " ".join(cause[0].split())[:300] if cause else "the build failed"
        raise RunError(
            f"The C++ compiler could not build the model: {reason}\nThe full output is in {log}."
        )
