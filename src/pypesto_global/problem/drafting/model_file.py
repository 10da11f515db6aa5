"""Reads a model from SBML, Antimony or a COMBINE archive."""

from __future__ import annotations

import tempfile
import zipfile
from pathlib import Path

from lxml import etree

from ...errors import InputError
from ..reading.findings import Findings
from ..reading.sbml import (
    COPASI_REMEDY,
    MAX_MEGABYTES,
    ModelFacts,
    elements,
    model_from_text,
    parse_xml,
)
from ..reading.text import MEGABYTE, read_text
from .pages import existing


def read_model_file(path: Path) -> tuple[ModelFacts, bool]:
    """And whether it was written in Antimony."""
    findings, facts, is_antimony = Findings(), None, False
    with tempfile.TemporaryDirectory() as folder:
        file = _unpacked(path, Path(folder)) if zipfile.is_zipfile(existing(path)) else path
        text = read_text(file, MAX_MEGABYTES, findings)
    if text is not None:
        text = text if text.lstrip().startswith("<") else _from_antimony(path, text)
        facts = model_from_text(text, file.name, findings)
        is_antimony = "libAntimony" in text[:1000]
    findings.raise_errors(str(path), "is no model that can be read")
    assert facts
    return facts, is_antimony


def _from_antimony(path: Path, text: str) -> str:
    import antimony  # slow to import

    antimony.clearPreviousLoads()
    if antimony.loadAntimonyString(text + "\n") < 0:
        raise InputError(f"{path} is neither SBML nor Antimony. {antimony.getLastError()}")
    return str(antimony.getSBMLString(antimony.getMainModuleName()))


def _unpacked(path: Path, folder: Path) -> Path:
    def content(name: str) -> bytes:
        if archive.getinfo(name).file_size > MAX_MEGABYTES * MEGABYTE:
            raise InputError(f"In {path.name}, {name} is above the limit of {MAX_MEGABYTES} MB.")
        return archive.read(name)

    try:
        with zipfile.ZipFile(path) as archive:
            manifest = parse_xml(content("manifest.xml").decode("utf-8-sig"))
            name = _model_in(path, list(elements(manifest, "content")))
            (file := folder / Path(name).name).write_bytes(content(name))
    except (KeyError, zipfile.BadZipFile, etree.XMLSyntaxError, UnicodeDecodeError) as error:
        raise InputError(
            f"{path.name} is no model, and no whole COMBINE archive ({error}). Name the model "
            "first, as SBML or Antimony, and then the data."
        ) from None
    return file


def _model_in(path: Path, entries: list[etree._Element]) -> str:
    models = [entry for entry in entries if "sbml" in entry.get("format", "").lower()]
    chosen = [entry for entry in models if entry.get("master") in ("true", "1")] or models
    names = [entry.get("location", "").removeprefix(".").removeprefix("/") for entry in chosen]
    if len(names) == 1:
        return str(names[0])
    if names:
        raise InputError(f"{path.name} has the models {', '.join(names)}. Unzip it, and name one.")
    is_copasis = any("copasi" in entry.get("format", "").lower() for entry in entries)
    raise InputError(f"{path.name} has no SBML model{f': {COPASI_REMEDY}' if is_copasis else '.'}")
