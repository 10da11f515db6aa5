"""Reads an SBML file, and tells what its identifiers are."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import libsbml
from lxml import etree

from .findings import Findings, quoted
from .text import read_text

MAX_MEGABYTES = 50
MAX_NESTING = 500
COPASI_REMEDY = "this is COPASI's own format. In COPASI, choose File > Export SBML, and use that."


@dataclass(frozen=True)
class ModelFacts:
    """The identifiers of an SBML model, by the part that they play."""

    text: str
    entities: frozenset[str]  # everything that a formula may name
    parameters: frozenset[str]
    compartments: frozenset[str]
    states: frozenset[str]  # species, and whatever a rate rule or an event changes
    assigned: frozenset[str]  # targets of assignment rules
    in_math: frozenset[str]  # named anywhere in the model's own equations
    rate_ruled: frozenset[str]
    species: frozenset[str]
    annotated: str  # the text with its notes and annotations

    def document(self) -> libsbml.SBMLDocument:
        return libsbml.readSBMLFromString(self.text)


def parse_xml(text: str) -> Any:
    parser = etree.XMLParser(resolve_entities=False, huge_tree=True, remove_comments=True)
    return etree.fromstring(re.sub(r"^\s*<\?xml[^>]*\?>", "", text, count=1), parser)


def xml_text(root: Any) -> str:
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + etree.tostring(root, encoding="unicode")


def elements(root: Any, *tags: str) -> Iterator[Any]:
    return root.iter(*(f"{{*}}{tag}" for tag in tags))


def _attributes(root: Any, attribute: str, *tags: str) -> frozenset[str]:
    return frozenset(filter(None, (element.get(attribute) for element in elements(root, *tags))))


def model_facts(text: str) -> ModelFacts:
    annotated = xml_text(root := parse_xml(text))
    etree.strip_elements(root, "{*}annotation", "{*}notes", with_tail=False)
    parameters = frozenset(p.get("id") for p in root.iterfind("./*/{*}listOfParameters/*"))
    compartments = _attributes(root, "id", "compartment")
    species = _attributes(root, "id", "species")
    assigned = _attributes(root, "variable", "assignmentRule")
    changed = _attributes(root, "variable", "rateRule", "eventAssignment")
    named = {(element.text or "").strip() for element in elements(root, "ci")}
    return ModelFacts(
        text=xml_text(root),
        entities=parameters | compartments | species | _attributes(root, "id", "reaction"),
        parameters=parameters,
        compartments=compartments,
        states=(species | changed) - assigned,
        assigned=assigned,
        in_math=frozenset(named) | _attributes(root, "conversionFactor", "model", "species"),
        rate_ruled=_attributes(root, "variable", "rateRule"),
        species=species,
        annotated=annotated,
    )


def read_model(path: Path, findings: Findings) -> ModelFacts | None:
    text = read_text(path, MAX_MEGABYTES, findings)
    return None if text is None else model_from_text(text, path.name, findings)


def model_from_text(text: str, name: str, findings: Findings) -> ModelFacts | None:
    if re.findall(r"<(\w+)", re.sub(r"<!--.*?-->", "", text[:9000], flags=re.S))[:1] == ["COPASI"]:
        findings.error(name, COPASI_REMEDY)
        return None
    faults = list(_faults(text, findings))
    for line, fault in faults:
        findings.error(f"{name}, line {line}", f"broken SBML: {fault}")
    if faults:
        return None
    try:
        return model_facts(_flat(text))
    except ValueError as error:
        findings.error(name, str(error))
        return None


def _document(root: Any) -> libsbml.SBMLDocument:
    declaration = '<?xml version="1.0" encoding="UTF-8"?>'
    return libsbml.readSBMLFromString(declaration + etree.tostring(root, encoding="unicode"))


def _is_plain(document: libsbml.SBMLDocument) -> bool:
    return document.getLevel() > 1 and not document.isPackageEnabled("comp")


def _flat(text: str) -> str:
    """A model of level 2 or 3 with no submodels."""
    document = _document(parse_xml(text))
    if _is_plain(document):
        return text
    if document.getLevel() == 1:
        document.setLevelAndVersion(2, 4, False)
        return str(libsbml.writeSBMLToString(document))
    if document.getPlugin("comp").getNumExternalModelDefinitions():
        raise ValueError("the model includes other files. Export it flattened, as one model.")
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    options.addOption("leave_ports", False)
    options.addOption("performValidation", False)
    if document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
        first = document.getError(0).getShortMessage() if document.getNumErrors() else "no reason"
        raise ValueError(f"the hierarchical model cannot be flattened ({first}). Export it flat.")
    return str(libsbml.writeSBMLToString(document))


def _faults(text: str, findings: Findings) -> Iterator[tuple[int, str]]:
    if "<!ENTITY" in text:
        yield text.count("\n", 0, text.index("<!ENTITY")) + 1, "XML entities are not allowed."
        return
    try:
        root = parse_xml(text)
    except etree.XMLSyntaxError as error:
        yield error.lineno or 1, f"{error.msg}. Export the model again, or mend the XML."
        return
    depth = 0
    for event, element in etree.iterwalk(root, events=("start", "end")):
        depth += 1 if event == "start" else -1
        if depth > MAX_NESTING:
            yield element.sourceline, f"nested deeper than the limit of {MAX_NESTING} levels."
            return
    document = _document(root)
    errors = [document.getError(index) for index in range(document.getNumErrors())]
    errors = [error for error in errors if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR]
    for fault in errors:
        detail = " ".join(fault.getMessage().strip().splitlines()[-1].split())
        yield fault.getLine(), f"{fault.getShortMessage()}. {detail} Export the model again."
    if errors:
        return
    if document.getModel() is None:
        yield 1, "the file holds no model. Export the model again."
        return
    etree.strip_elements(root, "{*}annotation", "{*}notes", with_tail=False)
    if _is_plain(document):  # Submodels have identifiers of their own, which flattening checks.
        yield from _identifier_faults(root, findings)


def _identifier_faults(root: Any, findings: Findings) -> Iterator[tuple[int, str]]:
    declared: set[str] = set()
    for element in root.iterfind("./*/*/*[@id]"):
        if etree.QName(element).localname != "unitDefinition":
            if element.get("id") in declared:
                yield element.sourceline, f"{quoted(element.get('id'))} is a duplicate identifier."
            declared.add(element.get("id"))
    declared |= _attributes(root, "id", "parameter", "localParameter", "speciesReference")
    declared |= {(ci.text or "").strip() for ci in root.iterfind(".//{*}bvar/{*}ci")} | {"time"}
    for element in root.iter(etree.Element):
        used = [element.get(key) for key in ("species", "compartment", "variable", "symbol")]
        if element.tag.endswith("}ci"):
            used.append((element.text or "").strip())
        for name in used:
            if name is not None and name not in declared:
                hint = findings.suggest(name, declared)
                yield element.sourceline, f"{quoted(name)} is not defined in the model.{hint}"
