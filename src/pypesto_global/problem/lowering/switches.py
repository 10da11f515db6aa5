"""Rewrites a model so that an integrator cannot miss a switch.

An integrator sees a switch only where a root function changes its sign from one step to the next.
Three rules make sure that it does:

- *Margins.* Each threshold moves by a hair, so that equality lies strictly on the side where the
  relation puts it. `time > 0` is then false at 0 and true after it, and `time >= 2` is true at a
  measurement at 2, whatever the rounding.
- *Stops.* The integrator stops wherever a function of time jumps, turns or rises steeply,
  so that a root function
  is monotone between two stops and no pulse fits into one step. A `floor` becomes a counter.
- *Waiting.* Where a steady state is asked for, a further state moves until the last switch in time
  has passed.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from lxml import etree

from ..reading.sbml import elements, model_facts, parse_xml
from . import mathml
from .mathml import CLOCK, RELATIONS, ROUNDINGS, Node, apply, choose, key, kind, operands
from .plain_formulas import PlainFormulas

_HAIR = 4e-12  # of the threshold; well above the root finder's tolerance
_TINY = 1e-100  # for a threshold of zero
_EARLY = 1e-9  # by which a counter runs ahead of its argument
_NEVER = 1e9  # A switch that is later than this is not waited for.
_STOP = "stop"  # the stem of the events that are added here
_STEEP = ("exp", "tanh", "cosh", "sech", "arctan")  # of which smooth steps and pulses are made
_SHARPENING = (*RELATIONS, *_STEEP, "max", "min", "power", "abs")


class Prepared(NamedTuple):
    sbml: str
    restarted: list[str]  # states that start anew after a pre-equilibration


def with_safe_switches(sbml: str, periods: set[str], zero: str, waits: bool) -> Prepared:
    """`periods` are the events that begin a period, and `zero` is a fixed parameter that is 0."""
    model = _Model(sbml, zero)
    for math_element in model.formulas():
        math_element[:] = [model.with_counters(math_element[0])]
    for math_element in model.formulas():
        model.add_stops(math_element[0], False)
    model.add_margins(periods)
    if waits:
        model.add_waiting()
    model.list_modifiers()
    return Prepared(model.text(), model.restarted)


class _Model:
    def __init__(self, sbml: str, zero: str) -> None:
        self._root, self._zero = parse_xml(sbml), zero
        self._model = next(elements(self._root, "model"))
        self._namespace = f"{{{etree.QName(self._model).namespace}}}"
        self._taken = {element.get("id") for element in self._root.iterfind(".//*[@id]")}
        self._own_events = [
            event for event in elements(self._root, "event") if _trigger(event) is not None
        ]
        self._own_formulas = [
            math_element
            for holder in elements(
                self._root, "kineticLaw", "assignmentRule", "rateRule", "algebraicRule", "trigger"
            )
            for math_element in holder.iterfind("{*}math")
            if len(math_element)
        ]
        self._rules = {
            rule.get("variable"): rule.find("{*}math")
            for rule in elements(self._root, "assignmentRule")
            if rule.find("{*}math/*") is not None
        }
        self.restarted: list[str] = []
        self._counters: dict[bytes, str] = {}
        self._stops: set[bytes] = set()
        self._switch_times: dict[bytes, Node] = {}
        facts = model_facts(sbml)
        self._states = set(facts.states)
        self._states |= {
            p.get("id")
            for p in elements(self._root, "parameter", "compartment")
            if p.get("constant") == "false"
        } & {
            name for rule in elements(self._root, "algebraicRule") for name in mathml.names(rule)
        } - facts.assigned
        self._reactions = {reaction.get("id") for reaction in elements(self._root, "reaction")}
        self._constants: dict[str, Node] = {}
        self._species = facts.species
        self._stepwise = self._states - self._species - facts.rate_ruled
        self._inline_reactions()
        self._inline_constants()
        self._make_plain()
        self._merge_events()

    def _merge_events(self) -> None:
        """AMICI counts a jump of the sensitivities once for each event that fires at that time."""
        sizes = {compartment.get("id") for compartment in elements(self._root, "compartment")}
        firsts: dict[object, Node] = {}
        for event in list(self._own_events):
            trigger: Node = _trigger(event)
            changes: Node = event.find("{*}listOfEventAssignments")
            is_plain = event.get("useValuesFromTriggerTime") == "true" and changes is not None
            if (
                not is_plain
                or _writes(event) & sizes
                or any(True for _ in elements(event, "priority", "delay"))
            ):
                continue
            written = key(trigger).replace(b"}leq", b"}lt"), trigger.getparent().get("initialValue")
            first: Node = firsts.setdefault(written, changes)
            if first is not changes:
                first[:] = [
                    *(c for c in first if c.get("variable") not in _writes(event)),
                    *changes,
                ]
                event.getparent().remove(event)
                self._own_events.remove(event)
                self._own_formulas.remove(trigger)

    def _inline_reactions(self) -> None:
        """A reaction's rate may hide a switch or a pulse from the formula that names it."""
        reactions = {reaction.get("id"): reaction for reaction in elements(self._root, "reaction")}
        found = {name: r.find("{*}kineticLaw/{*}math/*") for name, r in reactions.items()}
        laws = {name: mathml.leaf(law) for name, law in found.items() if law is not None}
        for math_element in list(elements(self._root, "math")):
            if mathml.names(math_element) & laws.keys():
                math_element[:] = [mathml.substituted(math_element[0], laws)]

    def list_modifiers(self) -> None:
        """Some tools write none, and AMICI insists on them."""
        for reaction in elements(self._root, "reaction"):
            listed = {entry.get("species") for entry in reaction.iterfind("*/*[@species]")}
            if unlisted := sorted(mathml.names(reaction) & self._species - listed):
                if (holder := reaction.find("{*}listOfModifiers")) is None:
                    holder = etree.Element(f"{self._namespace}listOfModifiers")
                    reaction.find("{*}kineticLaw").addprevious(holder)
                for name in unlisted:
                    self._child(holder, "modifierSpeciesReference", species=name)

    def _make_plain(self) -> None:
        plain = PlainFormulas(self._expanded, self._movers, self._species)
        holders = [
            math_element
            for math_element in elements(self._root, "math")
            if len(math_element) and kind(math_element[0]) != "lambda"
        ]
        formulas = [
            (plain.condition if kind(holder.getparent()) == "trigger" else plain.number)(holder[0])
            for holder in holders
        ]
        for holder, formula in zip(holders, formulas, strict=True):
            holder[:] = [formula]

    def _inline_constants(self) -> None:
        """AMICI lets an initial assignment follow a variable that a rule sets, takes a constant
        that is computed from another one for a state, and lacks both in an event's assignment.
        """
        starts = {
            assignment.get("symbol"): self._expanded(node)
            for assignment in elements(self._root, "initialAssignment")
            if (node := assignment.find("{*}math/*")) is not None
        }
        for name in starts.keys() - self._states - self._species:
            if not self._movers(value := mathml.substituted(starts[name], starts)):
                self._constants[name] = value
        for assignment in elements(self._root, "initialAssignment", "eventAssignment"):
            for math_element in assignment.iterfind("{*}math"):
                math_element[:] = [self._expanded(node) for node in math_element]

    def text(self) -> str:
        return '<?xml version="1.0" encoding="UTF-8"?>\n' + etree.tostring(
            self._root, encoding="unicode"
        )

    def formulas(self) -> list[Node]:
        return self._own_formulas

    def _definitions(self) -> dict[str, Node]:
        return {name: holder[0] for name, holder in self._rules.items()}

    def _expanded(self, node: Node) -> Node:
        return mathml.substituted(node, self._definitions() | self._constants)

    def _movers(self, node: Node) -> set[str]:
        """What makes it change: states, reactions and time."""
        definitions, seen, pending = self._rules, set(), mathml.names(node)
        while pending:
            seen.add(name := pending.pop())
            pending |= mathml.names(definitions[name]) - seen if name in definitions else set()
        return seen & {CLOCK, *self._states, *self._reactions}

    def _add(
        self, list_name: str, tag: str, formula: Node | None = None, **attributes: str
    ) -> Node:
        holder = self._model.find(f"{self._namespace}{list_name}")
        if holder is None:
            holder = etree.SubElement(self._model, f"{self._namespace}{list_name}")
        return self._child(holder, tag, formula, **attributes)

    def _child(
        self, parent: Node, tag: str, formula: Node | None = None, **attributes: str
    ) -> Node:
        child = etree.SubElement(parent, f"{self._namespace}{tag}", attributes)
        if formula is not None:
            child.append(mathml.group("math", formula))
        return child

    def _new_id(self, stem: str) -> str:
        name = next(name for n in itertools.count(1) if (name := f"{stem}_{n}") not in self._taken)
        self._taken.add(name)
        return name

    def _parameter(self, stem: str, initial: Node, is_state: bool = False) -> str:
        name = self._new_id(stem)
        self._add(
            "listOfParameters", "parameter", id=name, value="0", constant=str(not is_state).lower()
        )
        initial = self._expanded(initial)
        if is_state:  # AMICI restarts only a state whose initial value has a fixed parameter.
            initial = apply("plus", initial, self._zero)
            self._states.add(name)
            self.restarted.append(name)
        self._add("listOfInitialAssignments", "initialAssignment", initial, symbol=name)
        return name

    def _event(self, trigger: Node) -> Node:
        event = self._add(
            "listOfEvents", "event", id=self._new_id(_STOP), useValuesFromTriggerTime="true"
        )
        self._child(event, "trigger", trigger, initialValue="true", persistent="true")
        return event

    def _stop_at(self, root: Node) -> None:
        if (written := key(root)) not in self._stops:
            self._stops.add(written)
            self._event(apply("geq", root, 0))

    def _counter(self, argument: Node) -> str:
        """A state that equals the floor of the argument."""
        if (written := key(argument)) not in self._counters:
            ahead = apply("plus", argument, _EARLY)
            name = self._counters[written] = self._parameter("counter", apply("floor", ahead), True)
            for trigger in (
                apply("geq", ahead, apply("plus", name, 1)),
                apply("lt", apply("plus", ahead, 2 * _EARLY), name),
            ):
                assignments = self._child(self._event(trigger), "listOfEventAssignments")
                value = apply("floor", apply("plus", ahead, _EARLY))
                self._child(assignments, "eventAssignment", value, variable=name)
        return self._counters[written]

    def with_counters(self, node: Node) -> Node:
        for child in list(node):
            if (changed := self.with_counters(child)) is not child:
                node.replace(child, changed)
        name = kind(node)
        if not len(node) or name not in ROUNDINGS:
            return node

        def floor(argument: Node) -> Node:
            return (
                mathml.leaf(self._counter(argument))
                if self._movers(argument)
                else apply("floor", argument)
            )

        first, *rest = operands(node)
        if name == "floor":
            return floor(first)
        if name == "ceiling":
            return apply("minus", floor(apply("minus", first)))
        count = floor(apply("divide", first, *rest))
        if self._movers(node):
            whole = apply("plus", count, apply("min", 1, apply("max", 0, apply("minus", count))))
        else:
            upward = apply("ceiling", apply("divide", first, *rest))
            whole = apply("plus", apply("max", count, 0), apply("min", upward, 0))
        return whole if name == "quotient" else apply("minus", first, apply("times", *rest, whole))

    def add_stops(self, node: Node, is_sharpened: bool) -> None:
        """A smooth wave needs none, unless something cuts or sharpens it into pulses."""
        name, parts = kind(node), operands(node)
        if (
            name == "ci"
            and is_sharpened
            and (rule := self._definitions().get(node.text.strip())) is not None
        ):
            self.add_stops(rule, True)
        if not parts or CLOCK not in (movers := self._movers(node)):
            return
        for part in parts:
            self.add_stops(part, is_sharpened or name in _SHARPENING)
        if movers - {CLOCK, *self._counters.values(), *self._stepwise}:
            return
        if name in ("sin", "cos") and is_sharpened:
            self._counter(apply("plus", apply("divide", parts[0], math.pi), 0.5 * (name == "sin")))
        elif (
            name == "abs"
            or (name == "power" and _is_even(parts[1]))
            or (name == "times" and len(parts) == 2 and key(parts[0]) == key(parts[1]))
        ):
            self._stop_at_zero(parts[0])
        elif name in _STEEP or (name == "power" and not self._movers(parts[0])):
            argument = self._expanded(parts[-1])
            if _degree(argument) == 2:
                before, now, after = (_at_time(argument, value) for value in (-1, 0, 1))
                bend = apply("minus", apply("plus", before, after), apply("times", 2, now))
                rise = apply("divide", apply("minus", after, before), 2)
                if not _is_square(argument):
                    self._stop_at_zero(apply("plus", rise, apply("times", bend, mathml.time())))
            elif _degree(argument) == 1:
                self._stop_at_zero(argument)
        elif name in ("min", "max"):
            for one, other in itertools.combinations(parts, 2):
                self._stop_at_zero(apply("minus", one, other))

    def _stop_at_zero(self, node: Node) -> None:
        if not _starts_at_zero(self._expanded(node)):
            self._stop_at(apply("plus", node, _TINY))
            self._note_switch_time(node)

    def add_margins(self, periods: set[str]) -> None:
        """Margins also order switches that coincide, whose jumps AMICI's gradient counts twice.

        A period comes first, then events that share nothing one by one, then the other events
        together, then the switches in rates.
        """
        hairs = {}
        for number, event in enumerate(self._own_events):
            is_apart = not any(
                _interact(event, other)
                for other in self._own_events
                if other is not event and other.get("id") not in periods
            )
            is_period = event.get("id") in periods
            hairs[_trigger(event)] = 2 * (
                len(self._own_events) + 3 if is_period else 2 + (number + 1) * is_apart
            )
        for math_element in self._own_formulas:
            relations = list(_relations(math_element[0]))
            moving = [relation for relation in relations if self._movers(relation)]
            is_trigger = math_element in hairs
            is_compound = len(moving) > 1 or any(
                kind(relation) in ("eq", "neq") for relation in moving
            )
            for relation in reversed(relations):
                if relation in moving:
                    new = self._with_margin(
                        relation, hairs.get(math_element, 2), is_trigger and is_compound
                    )
                elif is_trigger and relation not in moving:  # Its root could be zero throughout.
                    new = apply("gt", self._parameter("holds", choose(relation, 1, 0)), 0.5)
                else:
                    continue
                relation.getparent().replace(relation, new)

    def _with_margin(self, relation: Node, hairs: int, stops: bool) -> Node:
        name, parts, pieces = kind(relation), operands(relation), []
        for left, right in itertools.pairwise(parts):
            # larger side, smaller side, and whether equality counts
            sides = {
                "geq": [(left, right, 1)],
                "gt": [(left, right, -1)],
                "leq": [(right, left, 1)],
                "lt": [(right, left, -1)],
                "eq": [(left, right, 1), (right, left, 1)],
                "neq": [(left, right, -1), (right, left, -1)],
            }[name]
            for larger, smaller, side in sides:
                difference = apply("minus", larger, smaller)
                still = [term for term in mathml.terms(difference) if not self._movers(term[1])]
                hair = apply(
                    "plus", apply("times", _HAIR, apply("abs", mathml.total(still))), _TINY
                )
                pieces.append(
                    apply("geq", apply("plus", difference, apply("times", side * hairs, hair)), 0)
                )
                if stops:  # just inside, for a trigger that holds only for a moment
                    self._stop_at(apply("plus", difference, apply("times", side * hairs - 1, hair)))
                self._note_switch_time(difference)
        return pieces[0] if len(pieces) == 1 else apply("or" if name == "neq" else "and", *pieces)

    def _note_switch_time(self, difference: Node) -> None:
        """Where it is zero, if it is a straight line in time."""
        if self._movers(difference) == {CLOCK} and _degree(line := self._expanded(difference)) == 1:
            at_0, at_1 = (_at_time(line, value) for value in (0, 1))
            time = apply("divide", at_0, apply("minus", at_0, at_1))
            self._switch_times[key(time)] = choose(apply("lt", apply("abs", time), _NEVER), time, 0)

    def add_waiting(self) -> None:
        if self._switch_times:
            times = [self._parameter("switch_time", time) for time in self._switch_times.values()]
            last = apply("max", 0, *times)
            name = self._parameter(
                "until_last_switch", apply("plus", apply("times", last, last), 1e-20), True
            )
            rate = apply("max", 0, apply("minus", apply("times", 2, last), mathml.time()))
            self._add("listOfRules", "rateRule", rate, variable=name)


def _is_even(node: Node) -> bool:
    return (value := mathml.literal(node)) is not None and value % 2 == 0


def _degree(node: Node) -> float:
    """As a polynomial in time; inf if it is none."""
    name, parts = kind(node), operands(node)
    if CLOCK not in mathml.names(node):
        return 0
    if name == "csymbol" and not parts:
        return 1
    degrees = list(map(_degree, parts))
    if name in ("plus", "minus") or (name == "divide" and not degrees[1]):
        return max(degrees)
    if name == "power" and mathml.literal(parts[1]) == 2:
        return 2 * degrees[0]
    return sum(degrees) if name == "times" else math.inf


def _moving_factors(node: Node) -> list[Node]:
    """Those with time in them, where all else only scales them."""
    name, parts = kind(node), operands(node)
    if name in ("times", "divide") or (name == "minus" and len(parts) == 1):
        timed = [part for part in parts if CLOCK in mathml.names(part)]
        if name != "divide" or timed == parts[:1]:
            return [factor for part in timed for factor in _moving_factors(part)]
    return [node]


def _starts_at_zero(node: Node) -> bool:
    """Whether it is a multiple of time."""
    return [kind(factor) for factor in _moving_factors(node)] == ["csymbol"]


def _is_square(node: Node) -> bool:
    return [kind(factor) for factor in _moving_factors(node)] == ["power"]


def _at_time(node: Node, value: float) -> Node:
    holder = mathml.group("math", node)
    for symbol in list(elements(holder, "csymbol")):
        if mathml.names(symbol):
            symbol.getparent().replace(symbol, mathml.leaf(value))
    return holder[0]


def _relations(node: Node) -> Iterator[Node]:
    return (child for child in elements(node, "apply") if kind(child) in RELATIONS)


def _trigger(event: Node) -> Node | None:
    math_element = event.find("{*}trigger/{*}math")
    return math_element if math_element is not None and len(math_element) else None


def _writes(event: Node) -> set[str]:
    return {assignment.get("variable") for assignment in elements(event, "eventAssignment")}


def _interact(event: Node, other: Node) -> bool:
    """Whether their order can matter. What a rule sets may depend on anything."""
    model = event.getparent().getparent()
    indirect = {rule.get("variable") for rule in elements(model, "assignmentRule")}
    indirect |= {part.get("id") for part in elements(model, "reaction", "compartment")}
    return any(
        (_writes(one) | mathml.names(one)) & (_writes(two) | indirect)
        for one, two in ((event, other), (other, event))
    )


def has_interacting_events(sbml: str) -> bool:
    if "<eventAssignment" not in sbml:
        return False
    events = [event for event in elements(parse_xml(sbml), "event") if _writes(event)]
    own = [event for event in events if not event.get("id", "").startswith(f"{_STOP}_")]
    return any(itertools.starmap(_interact, itertools.combinations(own, 2)))
