"""The few changes to an SBML model that conditions and observables need."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterable
from typing import Any

import libsbml
import sympy as sp
from lxml import etree
from sbmlmath import TimeSymbol, sbml_math_to_sympy

from ...errors import InputError
from ..reading.formulas import TIME, symbol
from ..reading.sbml import ModelFacts, elements, parse_xml
from . import mathml
from .from_sympy import to_mathml


class SbmlEditor:
    def __init__(
        self,
        facts: ModelFacts,
        reserved: Iterable[str],
        set_by_tables: set[str],
        as_it_is: bool = False,
    ) -> None:
        """Unless `as_it_is`, the model is also made ready for AMICI."""
        self._document = facts.document()
        for reaction in self._document.getModel().getListOfReactions():
            if reaction.isSetFast() and reaction.getFast():  # Converting would drop the mark.
                raise InputError(f"AMICI cannot simulate the fast reaction '{reaction.getId()}'.")
        for converter in (
            libsbml.SBMLLocalParameterConverter,
            libsbml.SBMLFunctionDefinitionConverter,
        ) * (not as_it_is):
            options = converter().getDefaultProperties()
            options.addOption("performValidation", False)
            self._document.convert(options)
        if not self._document.setLevelAndVersion(3, 2, False):
            raise InputError("The SBML model cannot be converted to level 3. Export it as level 3.")
        self._model = self._document.getModel()
        root = parse_xml(self.text())
        self._taken = {element.get("id") for element in root.iterfind(".//*[@id]")} | {*reserved}
        self._time_is_taken = TIME in facts.entities
        self._priority = self._next_event_priority()
        if not as_it_is:
            self._mark_constants(facts, set_by_tables, root)

    def _mark_constants(self, facts: ModelFacts, set_by_tables: set[str], root: Any) -> None:
        """Exporters mark at will. What nothing changes is constant, and all else has a start."""
        solved = {name for rule in elements(root, "algebraicRule") for name in mathml.names(rule)}
        unset = {p.getId() for p in self._model.getListOfParameters() if math.isnan(p.getValue())}
        unset -= facts.assigned
        for entity in (*self._model.getListOfParameters(), *self._model.getListOfCompartments()):
            name = entity.getId()
            if name in facts.states and not self.has_initial_assignment(name):
                # Else AMICI lets an initial assignment that uses it follow its later changes.
                self._assign_initially(name, self._default(name))
            elif name not in facts.states | facts.assigned | (solved - set_by_tables):
                entity.setConstant(True)
            elif name in unset and not self.has_initial_assignment(name):
                entity.setValue(1.0)  # a first guess, from which its algebraic rule is solved
        for name in sorted(
            self.initially_used(facts.states) & facts.species - facts.assigned - solved
        ):
            self._assign_initially(name, self._default(name))

    def initially_used(self, states: frozenset[str]) -> set[str]:
        """What the initial assignments of constants are computed from."""
        root = parse_xml(self.text())
        uses = {
            holder.get("symbol") or holder.get("variable"): mathml.names(holder)
            for holder in elements(root, "initialAssignment", "assignmentRule")
        }
        assigned = {holder.get("symbol") for holder in elements(root, "initialAssignment")}
        used: set[str] = set()
        pending = {name for constant in assigned - states for name in uses[constant]}
        while pending:
            used.add(name := pending.pop())
            pending |= uses.get(name, set()) - used
        return used

    def text(self) -> str:
        return str(libsbml.writeSBMLToString(self._document))

    def plain_parameters(self) -> set[str]:
        """The parameters that have a value of their own, which nothing in the model changes."""
        model = self._model
        defined = {assignment.getSymbol() for assignment in model.getListOfInitialAssignments()}
        defined |= {rule.getVariable() for rule in model.getListOfRules()}
        for event in model.getListOfEvents():
            defined |= {change.getVariable() for change in event.getListOfEventAssignments()}
        constants = self._model.getListOfParameters()
        return {parameter.getId() for parameter in constants if parameter.getConstant()} - defined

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

    def select_initial_value(self, name: str, selector: str, values: list[sp.Expr | None]) -> None:
        """Start `name` at the value whose index the selector has. None is the model's own."""
        formulas = [self._default(name) if value is None else self._math(value) for value in values]
        choice = libsbml.ASTNode(libsbml.AST_FUNCTION_PIECEWISE)
        for index, formula in enumerate(formulas[:-1]):
            choice.addChild(formula)
            choice.addChild(self._math(symbol(selector) < index + 0.5))
        choice.addChild(formulas[-1])
        self._assign_initially(name, choice if len(formulas) > 1 else choice.getChild(0).deepCopy())

    def start_at(self, name: str, value: sp.Expr) -> None:
        entity = self._model.getElementBySId(name) or self._create(name, 0.0)
        if not value.is_number:
            self._assign_initially(name, self._math(value))
            return
        self._model.removeInitialAssignment(name)
        if isinstance(entity, libsbml.Species):
            is_amount = entity.getHasOnlySubstanceUnits()
            (entity.setInitialAmount if is_amount else entity.setInitialConcentration)(float(value))
        else:
            (entity.setSize if isinstance(entity, libsbml.Compartment) else entity.setValue)(
                float(value)
            )

    def forget_start(self, names: Iterable[str]) -> None:
        """Before these get the values of a later time: constants keep what they were computed
        from, and the events of that time have already acted.
        """
        starts = {name: self._default(name) for name in names}
        starts |= {
            rule.getVariable(): rule.getMath()
            for rule in self._model.getListOfRules()
            if rule.isAssignment() and rule.isSetMath()
        }
        definitions = {name: _as_node(formula) for name, formula in starts.items()}
        for assignment in self._model.getListOfInitialAssignments():
            if assignment.isSetMath():
                node = mathml.substituted(_as_node(assignment.getMath()), definitions)
                assignment.setMath(_as_formula(node))
        for event in self._model.getListOfEvents():
            if event.isSetTrigger():
                event.getTrigger().setInitialValue(True)

    def add_output(self, name: str, formula: sp.Expr) -> None:
        if name not in self._taken and re.fullmatch(r"[A-Za-z_]\w*", name, re.A):
            self._create(name, 0.0).setConstant(False)
            rule = self._model.createAssignmentRule()
            rule.setVariable(name)
            rule.setMath(self._math(formula))

    def _assign_initially(self, name: str, formula: Any) -> None:
        assignment = self._model.getInitialAssignmentBySymbol(name)
        assignment = assignment or self._model.createInitialAssignment()
        assignment.setSymbol(name)
        assignment.setMath(formula)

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
            value = compartment.getSize() if compartment.isSetSize() else 1.0
        else:
            value = self._model.getParameter(name).getValue()
        return self._math(sp.Float(0.0 if math.isnan(value) else value) * factor)

    def add_event(self, switch: str, time: float, changes: dict[str, sp.Expr]) -> str:
        """Apply `changes` at `time`, before the model's own events, while `switch` is on."""
        event = self._model.createEvent()
        event.setId(f"{switch}_change_{self._model.getNumEvents()}")
        event.setUseValuesFromTriggerTime(True)
        trigger = event.createTrigger()
        trigger.setInitialValue(False)
        trigger.setPersistent(True)
        begins = sp.Ge(TimeSymbol("t"), sp.Float(time))
        trigger.setMath(self._math(sp.And(symbol(switch) > 0.5, begins)))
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
            if not self._model.getSpecies(name):
                self._assign_initially(name, self._default(name))
            assignment = event.createEventAssignment()
            assignment.setVariable(name)
            assignment.setMath(self._math(value))
            self._model.getElementBySId(name).setConstant(False)
        return str(event.getId())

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
        return _as_formula(to_mathml(expression))


def _as_node(formula: Any) -> mathml.Node:
    return parse_xml(libsbml.writeMathMLToString(formula))[0]


def _as_formula(node: mathml.Node) -> Any:
    holder = mathml.group("math", node)
    for number in elements(holder, "cn"):  # Units are only declared in a whole document.
        etree.strip_attributes(number, "{*}units")
    text = etree.tostring(holder, encoding="unicode")
    if (formula := libsbml.readMathMLFromString(text)) is None:
        raise InputError(f"libsbml cannot read the formula {text[:300]}. Simplify it.")
    return formula
