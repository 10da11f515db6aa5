"""The user's model, and what can be measured, set and estimated in it."""

from __future__ import annotations

import math
import re
import tempfile
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import libsbml

from ...errors import InputError
from ..lowering import mathml
from ..reading.findings import Findings
from ..reading.sbml import MAX_MEGABYTES, ModelFacts, elements, model_facts, parse_xml, read_model
from ..reading.text import read_text
from .sheets import existing


class Model:
    def __init__(self, path: Path) -> None:
        self._document = libsbml.readSBMLFromString(_read(existing(path)).annotated)
        self._model = model = self._document.getModel()
        self.taken = {e.get("id") for e in parse_xml(self.text()).iterfind(".//*[@id]")} | {"time"}
        self.names: dict[str, set[str]] = defaultdict(set)  # all that each quantity is called
        self._promote_local_parameters()
        self.facts = facts = model_facts(self.text())
        self._root = parse_xml(facts.text)
        for part in (
            *model.getListOfSpecies(),
            *model.getListOfParameters(),
            *model.getListOfCompartments(),
        ):
            self.names[part.getId()] |= {part.getId(), " ".join(part.getName().split())} - {""}
        changed = {e.get("variable") for e in elements(self._root, "rateRule", "eventAssignment")}
        clamped = {
            s.getId()
            for s in model.getListOfSpecies()
            if s.getConstant() or s.getBoundaryCondition()
        }
        solved = {n for rule in elements(self._root, "algebraicRule") for n in mathml.names(rule)}
        solved = {n for n in solved & self.names.keys() if not self._part(n).getConstant()}
        self.states = facts.states - (clamped - changed)
        self.moving = self.states | facts.assigned | solved

    def text(self) -> str:
        return str(libsbml.writeSBMLToString(self._document))

    def new_id(self, wish: str) -> str:
        """One that is free, and that every reader of tables takes for a name."""
        stem = re.sub(r"\W+", "_", wish, flags=re.A).strip("_")[:60]
        if not stem[:1].isalpha() or stem.lower() in (
            "na",
            "nan",
            "null",
            "none",
            "inf",
            "true",
            "false",
        ):
            stem = f"data_{stem}".rstrip("_")
        name, number = stem, 1
        while name in self.taken:
            name = f"{stem}_{(number := number + 1)}"
        self.taken.add(name)
        return name

    def _promote_local_parameters(self) -> None:
        """PEtab reaches only global ones."""
        for reaction in self._model.getListOfReactions():
            law = reaction.getKineticLaw()
            while law and law.getNumParameters():
                is_level_3 = self._document.getLevel() > 2
                local = law.removeLocalParameter(0) if is_level_3 else law.removeParameter(0)
                parameter = self._model.createParameter()
                parameter.setId(name := self.new_id(f"{reaction.getId()}_{local.getId()}"))
                parameter.setValue(local.getValue())
                parameter.setUnits(local.getUnits())
                parameter.setConstant(True)
                law.renameSIdRefs(local.getId(), name)
                self.names[name] |= {
                    local.getId(),
                    local.getName(),
                    f"{reaction.getId()}.{local.getId()}",
                } - {""}

    def _part(self, name: str) -> Any:
        model = self._model
        return model.getSpecies(name) or model.getParameter(name) or model.getCompartment(name)

    def is_computed(self, name: str) -> bool:
        return self._model.getInitialAssignmentBySymbol(name) is not None

    def starts_as(self, name: str) -> str | None:
        """The parameter that is its whole initial assignment."""
        assignment = self._model.getInitialAssignmentBySymbol(name)
        is_name = assignment and assignment.isSetMath() and assignment.getMath().isName()
        return assignment.getMath().getName() if is_name else None

    def value(self, name: str) -> float:
        """At the start, in the unit that the name has in formulas; NaN if the model gives none."""
        if self.is_computed(name):
            return float(
                libsbml.SBMLTransforms.evaluateASTNode(libsbml.parseL3Formula(name), self._model)
            )
        part = self._part(name)
        if not isinstance(part, libsbml.Species):
            return float(
                part.getSize()
                if name in self.facts.compartments
                else part.getValue()
                if part.isSetValue()
                else math.nan
            )
        is_amount = part.isSetInitialAmount()
        value = part.getInitialAmount() if is_amount else part.getInitialConcentration()
        power = part.getHasOnlySubstanceUnits() - is_amount
        return float(value * self.value(part.getCompartment()) ** power if power else value)

    def exponents(self) -> set[str]:
        powers = (node for node in elements(self._root, "apply") if mathml.kind(node) == "power")
        return {name for power in powers for name in mathml.names(power[2])}

    def kinetic_constants(self, measured: Iterable[str], given: set[str]) -> list[str]:
        """Those that the measured quantities depend on, other than through what is `given`.

        Initial values, sizes, and the times and doses of switches describe the experiment.
        """
        needs: dict[str, set[str]] = defaultdict(set)
        for reaction in elements(self._root, "reaction"):
            needs[reaction.get("id")] = self._acting_in(reaction)
            for reference in elements(reaction, "speciesReference"):
                if not self._model.getSpecies(
                    name := reference.get("species")
                ).getBoundaryCondition():
                    needs[name].add(reaction.get("id"))
        for rule in elements(self._root, "assignmentRule", "rateRule"):
            needs[rule.get("variable")] |= self._acting_in(rule)
        for rule in elements(self._root, "algebraicRule"):
            for name in mathml.names(rule) & self.moving:
                needs[name] |= self._acting_in(rule)
        for event in elements(self._root, "event"):
            for assignment in elements(event, "eventAssignment"):
                needs[assignment.get("variable")] |= mathml.names(event) & self.moving
        for assignment in elements(self._root, "initialAssignment"):
            if (name := assignment.get("symbol")) in self.facts.parameters - given:
                needs[name] |= self._acting_in(assignment)
        for species in self._model.getListOfSpecies():
            needs[species.getId()].add(species.getCompartment())
        reached, pending = set(), set(measured)
        while pending:
            reached.add(name := pending.pop())
            pending |= needs[name] - reached
        wanted = (reached & self.facts.parameters) - self.moving - given
        return [name for name in self.names if name in wanted and not self.is_computed(name)]

    def _acting_in(self, holder: Any) -> set[str]:
        def is_compared(name: Any) -> bool:
            return any(mathml.kind(node) in mathml.RELATIONS for node in name.iterancestors())

        acting = {ci.text.strip() for ci in elements(holder, "ci") if not is_compared(ci)}
        return acting | (mathml.names(holder) & self.moving)


def _read(path: Path) -> ModelFacts:
    findings = Findings()
    text, facts = read_text(path, MAX_MEGABYTES, findings), None
    if text is not None and text.lstrip().startswith("<"):
        facts = read_model(path, findings)
    elif text is not None:
        with tempfile.TemporaryDirectory() as folder:
            (sbml := Path(folder) / path.name).write_text(_from_antimony(path, text), "utf-8")
            facts = read_model(sbml, findings)
    findings.raise_errors(str(path), "is no model that can be read")
    assert facts
    return facts


def _from_antimony(path: Path, text: str) -> str:
    import antimony  # slow to import

    antimony.clearPreviousLoads()
    if antimony.loadAntimonyString(text + "\n") < 0:
        raise InputError(f"{path} is neither SBML nor Antimony. {antimony.getLastError()}")
    return str(antimony.getSBMLString(antimony.getMainModuleName()))
