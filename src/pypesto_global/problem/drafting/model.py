"""The user's model, and what can be measured, set and estimated in it."""

from __future__ import annotations

import math
import re
import unicodedata
from collections import defaultdict
from pathlib import Path
from typing import Any

import libsbml

from ...errors import InputError
from ..equations.anatomy import Anatomy
from ..lowering import mathml
from ..reading.sbml import elements, model_facts, parse_xml
from .model_file import read_model_file

_NO_NAMES = ("na", "nan", "null", "none", "inf", "true", "false")


class Model:
    def __init__(self, path: Path) -> None:
        facts, is_antimony = read_model_file(path)
        self._document = libsbml.readSBMLFromString(facts.annotated)
        self._model = model = self._document.getModel()
        self.taken = {e.get("id") for e in parse_xml(facts.text).iterfind(".//*[@id]")} | {"time"}
        self.names: dict[str, set[str]] = defaultdict(set)  # all that each quantity is called
        self._promote_local_parameters()
        self._promote_stoichiometries(None if is_antimony else facts.in_math)
        for part in (
            *model.getListOfSpecies(),
            *model.getListOfParameters(),
            *model.getListOfCompartments(),
        ):
            self.names[part.getId()] |= _spellings(part)
        self.reactions = {r.getId(): _spellings(r) for r in model.getListOfReactions() if r.getId()}
        self.solved = self._settle_unknowns()
        self._examine()
        self._work_out_arithmetic()
        self._infusions: dict[str, str] = {}

    def _examine(self) -> None:
        self.facts = model_facts(self.text())
        self.anatomy = Anatomy(self.facts, self.solved)
        self.states = (self.anatomy.states & self.facts.states) - self.solved
        self.moving = self.states | self.facts.assigned | self.solved | self.reactions.keys()

    def text(self) -> str:
        return str(libsbml.writeSBMLToString(self._document))

    def new_id(self, wish: str) -> str:
        """One that is free, and that every reader of tables takes for a name."""
        plain = "".join(
            c for c in unicodedata.normalize("NFKD", wish) if not unicodedata.combining(c)
        )
        stem = re.sub(r"\W+", "_", plain, flags=re.A).strip("_")[:60]
        if not stem[:1].isalpha() or stem.lower() in _NO_NAMES:
            stem = f"data_{stem}".rstrip("_")
        name, number = stem, 1
        while name in self.taken:
            name = f"{stem}_{(number := number + 1)}"
        self.taken.add(name)
        return name

    def _add_parameter(self, name: str, value: float) -> Any:
        parameter = self._model.createParameter()
        parameter.setId(name)
        parameter.setValue(value)
        parameter.setConstant(True)
        return parameter

    def _promote_local_parameters(self) -> None:
        """PEtab reaches only global ones."""
        for reaction in self._model.getListOfReactions():
            law = reaction.getKineticLaw()
            while law and law.getNumParameters():
                is_level_3 = self._document.getLevel() > 2
                local = law.removeLocalParameter(0) if is_level_3 else law.removeParameter(0)
                name = self.new_id(f"{reaction.getId()}_{local.getId()}")
                self._add_parameter(name, local.getValue()).setUnits(local.getUnits())
                law.renameSIdRefs(local.getId(), name)
                self.names[name] |= _spellings(local) | {
                    f"{reaction.getId()}.{local.getId()}",
                    f"({reaction.getName() or reaction.getId()}).{local.getId()}",
                }

    def _promote_stoichiometries(self, named: frozenset[str] | None) -> None:
        """Some programs give all of them an identifier, so only the `named` ones are meant."""
        model = self._model
        for reaction in model.getListOfReactions() if self._document.getLevel() > 2 else ():
            for entry in (*reaction.getListOfReactants(), *reaction.getListOfProducts()):
                if (name := entry.getId()) and (named is None or name in named):
                    entry.setId(self.new_id(f"{name}_stoichiometry"))
                    self._add_parameter(name, entry.getStoichiometry()).setConstant(False)
                    entry.setConstant(False)
                    rule = model.createAssignmentRule()
                    rule.setVariable(entry.getId())
                    rule.setMath(_named(name))

    def _settle_unknowns(self) -> set[str]:
        """Antimony marks every name in an algebraic rule as variable, even one with a value."""
        facts = model_facts(self.text())
        root = parse_xml(facts.text)
        rules = [names for rule in elements(root, "algebraicRule") if (names := mathml.names(rule))]
        reacting = {entry.get("species") for entry in elements(root, "speciesReference")}
        determined = facts.assigned | facts.rate_ruled | (facts.states - facts.species)
        determined |= {name for name in reacting if not self._part(name).getBoundaryCondition()}
        unknowns = (set().union(*rules) & self.names.keys()) - determined
        unknowns = {name for name in unknowns if not self._part(name).getConstant()}
        if len(unknowns) <= len(rules):
            return unknowns
        valued = {name for name in unknowns if self._has_value(name)}
        if len(unknowns - valued) != len(rules):
            raise InputError(
                f"The model's {len(rules)} algebraic rules leave {', '.join(sorted(unknowns))} "
                "open. Declare those of them that are constant, in Antimony with 'const'."
            )
        for name in valued:
            self._part(name).setConstant(True)
        return unknowns - valued

    def _work_out_arithmetic(self) -> None:
        """A guess that is written as 1/10 is a constant like 0.1."""
        computed = [name for name in self.facts.parameters - self.moving if self.is_computed(name)]
        values = {name: self.anatomy.start(name, self.names) for name in sorted(computed)}
        if numbers := {name: v for name, v in values.items() if v.is_number and v.is_real}:
            for name, value in numbers.items():
                self._model.removeInitialAssignment(name)
                self._part(name).setValue(float(value))
            self._examine()

    def infusion(self, state: str) -> str:
        """A parameter that is 0, and at which the state grows besides."""
        if state not in self._infusions:
            self._add_parameter(name := self.new_id(f"{state}_infusion"), 0.0)
            if rule := self._model.getRateRuleByVariable(state):
                rule.setMath(_joined(libsbml.AST_PLUS, rule.getMath().deepCopy(), _named(name)))
            else:
                reaction, rate = self._model.createReaction(), _named(name)
                reaction.setId(self.new_id(f"{state}_inflow"))
                reaction.setReversible(False)
                reaction.setFast(False)
                reaction.addProduct(self._part(state), 1.0)
                if size := self.volume_of(state):
                    rate = _joined(libsbml.AST_TIMES, rate, _named(size))
                reaction.createKineticLaw().setMath(rate)
            self.names[name], self._infusions[state] = {name}, name
            self._examine()
        return self._infusions[state]

    def _part(self, name: str) -> Any:
        model = self._model
        return model.getSpecies(name) or model.getParameter(name) or model.getCompartment(name)

    def _has_value(self, name: str) -> bool:
        part = self._part(name)
        if isinstance(part, libsbml.Species):
            is_set = part.isSetInitialAmount() or part.isSetInitialConcentration()
        else:
            is_set = not math.isnan(getattr(part, "getValue", lambda: 1.0)())
        return is_set or self.is_computed(name)

    def unset(self) -> list[str]:
        """The quantities to which the model gives no value."""
        derived = self.facts.assigned | self.solved
        return [name for name in self.names if name not in derived and not self._has_value(name)]

    def is_computed(self, name: str) -> bool:
        return self._model.getInitialAssignmentBySymbol(name) is not None

    def is_plain(self, name: str) -> bool:
        """A constant parameter with a value of its own."""
        is_constant = name in self.facts.parameters and name not in self.moving
        return is_constant and not self.is_computed(name)

    def starts_as(self, name: str) -> str | None:
        """The parameter that is its whole initial assignment."""
        assignment = self._model.getInitialAssignmentBySymbol(name)
        is_name = assignment and assignment.isSetMath() and assignment.getMath().isName()
        return assignment.getMath().getName() if is_name else None

    def volume_of(self, name: str, is_amount: bool = False) -> str:
        """Its compartment, if the name stands for a concentration or, as asked, for an amount."""
        species = self._model.getSpecies(name)
        is_such = species and species.getHasOnlySubstanceUnits() == is_amount
        return str(species.getCompartment()) if is_such else ""


def _spellings(part: Any) -> set[str]:
    return {part.getId(), " ".join(part.getName().split())} - {""}


def _named(name: str) -> Any:
    """Parsing would take `Pi` or `time` for something else."""
    node = libsbml.ASTNode(libsbml.AST_NAME)
    node.setName(name)
    return node


def _joined(operator: int, *parts: Any) -> Any:
    node = libsbml.ASTNode(operator)
    for part in parts:
        node.addChild(part)
    return node
