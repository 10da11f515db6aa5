"""The few changes to an SBML model that conditions and observables need."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterable
from typing import Any

import libsbml
import sympy as sp
from sbmlmath import SBMLMathMLPrinter, TimeSymbol, sbml_math_to_sympy

from ..errors import InputError
from ..reading.formulas import TIME, symbol
from ..reading.sbml import ModelFacts, elements, parse_xml


class SbmlEditor:
    def __init__(self, facts: ModelFacts, reserved: Iterable[str]) -> None:
        self._document = facts.document()
        self._document.convert(libsbml.SBMLLocalParameterConverter().getDefaultProperties())
        if self._document.getLevel() < 3 and not self._document.setLevelAndVersion(3, 2, False):
            raise InputError("The SBML model cannot be converted to level 3. Export it as level 3.")
        self._model = self._document.getModel()
        root = parse_xml(self.text())
        self._taken = {element.get("id") for element in root.iterfind(".//*[@id]")} | {*reserved}
        self._time_is_taken = TIME in facts.entities
        self._priority = self._next_event_priority()
        self.initially_used = frozenset(
            (ci.text or "").strip()
            for assignment in elements(root, "initialAssignment")
            if assignment.get("symbol") in (facts.parameters | facts.compartments) - facts.states
            for ci in elements(assignment, "ci")
        )

    def text(self) -> str:
        return str(libsbml.writeSBMLToString(self._document))

    def plain_parameters(self) -> set[str]:
        """The parameters that have a value of their own, which nothing in the model changes."""
        model = self._model
        defined = {assignment.getSymbol() for assignment in model.getListOfInitialAssignments()}
        defined |= {rule.getVariable() for rule in model.getListOfRules()}
        for event in model.getListOfEvents():
            defined |= {change.getVariable() for change in event.getListOfEventAssignments()}
        algebraic = any(rule.isAlgebraic() for rule in model.getListOfRules())
        return {
            parameter.getId()
            for parameter in model.getListOfParameters()
            if parameter.getConstant() or not algebraic
        } - defined

    def has_initial_assignment(self, name: str) -> bool:
        return self._model.getInitialAssignmentBySymbol(name) is not None

    def add_parameter(self, stem: str, value: float = 0.0) -> str:
        stem = re.sub(r"\W", "_", stem, flags=re.A)
        names = itertools.chain([stem], (f"{stem}_{number}" for number in itertools.count(2)))
        name = next(name for name in names if name not in self._taken)
        self._create(name, value)
        return name

    def _create(self, name: str, value: float) -> Any:
        self._taken.add(name)
        parameter = self._model.createParameter()
        parameter.setId(name)
        parameter.setValue(value)
        parameter.setConstant(True)
        return parameter

    def make_plain_parameter(self, name: str, keep_value: bool = False) -> None:
        """Let the tables set this parameter, whatever value the model gave it."""
        parameter = self._model.getParameter(name) or self._create(name, 1.0)
        self._model.removeInitialAssignment(name)
        if not parameter.isSetValue() or math.isnan(parameter.getValue()):
            parameter.setValue(0.0 if keep_value else 1.0)

    def set_initial_value(self, name: str, value: sp.Expr, default_switch: str | None) -> None:
        """Start `name` at `value`, plus `default_switch` times the model's own initial value."""
        total = self._math(value)
        if default_switch is not None:
            default = libsbml.ASTNode(libsbml.AST_TIMES)
            default.addChild(self._math(symbol(default_switch)))
            default.addChild(self._default(name))
            added, total = total, libsbml.ASTNode(libsbml.AST_PLUS)
            total.addChild(added)
            total.addChild(default)
        assignment = self._model.getInitialAssignmentBySymbol(name)
        assignment = assignment or self._model.createInitialAssignment()
        assignment.setSymbol(name)
        assignment.setMath(total)

    def _default(self, name: str) -> Any:
        if assignment := self._model.getInitialAssignmentBySymbol(name):
            return assignment.getMath().deepCopy()
        factor = sp.S.One
        if species := self._model.getSpecies(name):
            is_amount = species.isSetInitialAmount()
            value = species.getInitialAmount() if is_amount else species.getInitialConcentration()
            factor = symbol(species.getCompartment()) ** (
                species.getHasOnlySubstanceUnits() - is_amount
            )
        elif compartment := self._model.getCompartment(name):
            value = compartment.getSize()
        else:
            value = self._model.getParameter(name).getValue()
        return self._math(sp.Float(0.0 if math.isnan(value) else value) * factor)

    def add_event(self, switch: str, time: float, changes: dict[str, sp.Expr]) -> None:
        """Apply `changes` at `time`, before the model's own events, while `switch` is on."""
        event = self._model.createEvent()
        event.setId(f"{switch}_change_{self._model.getNumEvents()}")
        event.setUseValuesFromTriggerTime(True)
        trigger = event.createTrigger()
        trigger.setInitialValue(False)
        trigger.setPersistent(True)
        trigger.setMath(libsbml.parseL3Formula(f"({switch} > 0.5) && (time >= {time!r})"))
        if self._priority is not None:
            event.createPriority().setMath(self._math(sp.Float(self._priority)))
        changes = dict(changes)
        # SBML keeps amounts when a compartment changes size; PEtab keeps concentrations.
        for species in self._model.getListOfSpecies():
            name, place = species.getId(), species.getCompartment()
            is_assigned = self._model.getAssignmentRuleByVariable(name) is not None
            if place in changes and not species.getHasOnlySubstanceUnits() and not is_assigned:
                changes[name] = changes.get(name, symbol(name)) * changes[place] / symbol(place)
        for name, value in changes.items():
            assignment = event.createEventAssignment()
            assignment.setVariable(name)
            assignment.setMath(self._math(value))
            self._model.getElementBySId(name).setConstant(False)

    def _next_event_priority(self) -> float | None:
        priorities = [
            sbml_math_to_sympy(event.getPriority())
            for event in self._model.getListOfEvents()
            if event.isSetPriority() and event.getPriority().isSetMath()
        ]
        numbers = [float(priority) for priority in priorities if priority.is_number]
        return max(numbers) + 1 if numbers else None

    def _math(self, expression: sp.Expr) -> Any:
        if not self._time_is_taken:
            expression = expression.xreplace({symbol(TIME): TimeSymbol("t")})
        printer = SBMLMathMLPrinter(literals_dimensionless=False)
        return libsbml.readMathMLFromString(printer.doprint(expression))
