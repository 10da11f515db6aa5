"""What moves in a model, what it starts as, and what acts on what, by the simulator's equations."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Iterable

import sympy as sp

from ...errors import InputError
from ..lowering import mathml
from ..lowering.lowered_model import LoweredModel
from ..lowering.sbml_editor import SbmlEditor
from ..lowering.switches import with_safe_switches
from ..reading.formulas import symbol
from ..reading.sbml import ModelFacts, elements, parse_xml, xml_text
from .as_sympy import formula_of
from .from_sbml import AtStart, Derivation, Moment
from .graph import COMPARISONS, Declined, Expression
from .sbml_model import Share

_HELD = "held"


class _Dependence(Moment):
    def _rate_of_rule(self, name: str) -> Expression:
        """The value stands in for its rate, which depends on the same and may not exist."""
        return self.graph.zero if self.graph.is_static[value := self.named(name)] else value


class Anatomy:
    """A quantity is *held* if something outside the model gives it its first value."""

    def __init__(self, facts: ModelFacts, solved: Collection[str]) -> None:
        """`solved` are the unknowns of the algebraic rules."""
        editor = SbmlEditor(facts, (), set())
        zero = editor.add_parameter("zero")
        sbml = with_safe_switches(_with_rates(editor.text(), solved), set(), zero, False).sbml
        self._derivation = own = Derivation(LoweredModel(sbml, (), ()))
        self._graph, self._names = own.graph, list(own.model.values)
        for shares in own.model.shares.values():
            shares[:] = _net(shares)
        self._held: frozenset[str] | None = None
        self._hold(())
        try:
            self._derive()
        except Declined as reason:
            raise InputError(f"The model cannot be simulated: {reason}.") from None
        self.states = frozenset(
            name
            for number, name in enumerate(own.model.state_ids)
            if self._rates[number] != self._graph.zero or self._kicks[number]
        )

    def _hold(self, names: Iterable[str]) -> None:
        own, graph = self._derivation, self._graph
        if (held := frozenset(names) - own.inputs.keys()) != self._held:
            given = {n: graph.input(_HELD, at) for at, n in enumerate(self._names) if n in held}
            self._held, own.constants = held, AtStart(own, graph.zero, given)
            own.now = _Dependence(own, own.states("x"))

    def _derive(self) -> None:
        own = self._derivation
        self._rates = [own.now.rate_of(name) for name in own.model.state_ids]
        self._kicks: dict[int, list[Expression]] = defaultdict(list)  # the triggers and the jumps
        for event in map(own.event, own.model.events):
            for state, jump in event.jumps.items():
                self._kicks[state] += [event.root, jump]

    def _name_of(self, array: str, index: int) -> str:
        model = self._derivation.model
        return {"c": model.plain_parameters, _HELD: self._names}.get(array, model.state_ids)[index]

    def start(self, name: str, held: Iterable[str] = ()) -> sp.Expr:
        """By the model's own definition, as a formula of plain parameters and of what is held."""
        if name in self._derivation.inputs:
            return symbol(name)
        self._hold(held)
        try:
            node = self._derivation.constants.defined(name)
        except Declined as reason:
            raise InputError(f"The model cannot be simulated: {reason}.") from None
        return formula_of(self._graph, node, lambda *place: symbol(self._name_of(*place)))

    def value(self, name: str) -> float:
        """At the start, in the unit that the name has in formulas; NaN if the model gives none."""
        start, values = self.start(name), self._derivation.model.values
        numbers = {free: values[free.name] for free in start.free_symbols}
        if any(map(math.isnan, numbers.values())):
            return math.nan
        value = sp.sympify(start.xreplace(numbers))
        return float(value) if value.is_real else math.nan

    def exponents(self) -> set[str]:
        self._hold(())
        self._derive()
        graph, own = self._graph, self._derivation
        outputs = [*self._rates, *map(own.now.named, own.model.rules)]
        nodes = graph.reached(outputs, lambda _: False)
        powers = [graph.operands[node][1] for node in nodes if graph.operators[node] == "power"]
        return self._inputs_of(powers)

    def _inputs_of(self, outputs: Iterable[Expression]) -> set[str]:
        graph = self._graph
        places = (graph.inputs.get(node) for node in graph.reached(outputs, lambda _: False))
        return {self._name_of(*place) for place in places if place and self._is_named(*place)}

    def _is_named(self, array: str, index: int) -> bool:
        return index < len(self._derivation.inputs) if array == "c" else array != "t"

    def at_once(self, name: str) -> set[str]:
        """What its present value is computed from."""
        return self._inputs_of([self._derivation.now.named(name)])

    def feeders(self, state: str) -> set[str]:
        """The other states in its rate."""
        rate = self._rates[self._derivation.place[state]]
        return (self._inputs_of([rate]) & self.states) - {state}

    def causes(
        self,
        names: Iterable[str],
        held: Iterable[str],
        with_switches: bool = False,
        with_starts: bool = False,
    ) -> set[str]:
        """The states, the plain parameters and the held quantities that act on these.

        A constant that only times a switch or sizes a jump counts `with_switches`. One that only
        gives a moving state its first value counts `with_starts`.
        """
        self._hold(held)
        self._derive()
        graph, own = self._graph, self._derivation
        pending = [(own.now.named(name), True) for name in names]
        found, seen = set[str](), set[tuple[Expression, bool]]()
        while pending:
            if (entry := pending.pop()) in seen:
                continue
            seen.add(entry)
            node, counts = entry
            if node not in graph.inputs:
                counts &= with_switches or graph.operators[node] not in COMPARISONS
                pending += [(operand, counts) for operand in graph.operands[node]]
                continue
            array, index = graph.inputs[node]
            if array in ("x", "old"):
                found.add(name := self._name_of(array, index))
                pending.append((self._rates[index], True))
                pending += [(kick, with_switches) for kick in self._kicks[index]]
                if with_starts or (with_switches and name not in self.states):
                    pending.append((own.constants.named(name), True))
            elif self._is_named(array, index):
                found |= {self._name_of(array, index)} if counts else set()
            elif array == "c":
                pending.append((list(own.switches)[index - own.first_switch], with_switches))
        return found


def _net(shares: list[Share]) -> list[Share]:
    """An enzyme that stands on both sides of a reaction takes no part in it."""
    return [share for share in shares if share._replace(sign=-share.sign) not in shares]


def _with_rates(sbml: str, solved: Collection[str]) -> str:
    """An unknown depends on all that is in its algebraic rules, as if they were its rate."""
    root = parse_xml(sbml)
    rules = [rule for rule in elements(root, "algebraicRule") if rule.find("{*}math/*") is not None]
    for name in solved if rules else ():
        rate = rules[0].makeelement(rules[0].tag.replace("algebraic", "rate"), variable=name)
        own = [rule.find("{*}math/*") for rule in rules if name in mathml.names(rule)]
        rate.append(mathml.group("math", mathml.apply("plus", *own)))
        rules[0].addprevious(rate)
    for rule in rules:
        rule.getparent().remove(rule)
    return xml_text(root)
