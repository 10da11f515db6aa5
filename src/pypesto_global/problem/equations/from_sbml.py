"""Derives a model's equations from its lowered SBML. AMICI does so too, and checks the result.

The states are the species, and whatever a rate rule or an event changes. A species is an amount or
a concentration, as its name is in SBML. When its compartment changes size, its amount is kept.
"""

from __future__ import annotations

import functools
import hashlib
from abc import abstractmethod
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..lowering.from_sympy import to_mathml
from ..lowering.lowered_model import LoweredModel
from ..lowering.mathml import Node
from ..reading.formulas import OWN_VALUE, TIME, deep_recursion
from .equations import Equations, Event, ModelOutline
from .formulas import Scope
from .graph import Declined, Expression, Graph
from .sbml_model import SbmlModel, assignments_of, formula_in


def outline_of(lowered: LoweredModel) -> ModelOutline:
    model, fixed = SbmlModel(lowered.sbml), set(lowered.fixed)
    parameters = [name for name in model.plain_parameters if name not in fixed]
    return ModelOutline(
        f"{lowered.digest} {_revision()}",
        {name: model.values[name] for name in parameters},
        {name: model.values[name] for name in lowered.fixed},
        model.state_ids,
        tuple(channel.id for channel in lowered.channels),
        np.array([name in model.names_in_dynamics for name in parameters], dtype=bool),
        lowered.channels,
        bool(model.events),
        functools.partial(equations_of, lowered),
    )


@functools.cache
def _revision() -> str:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()


def equations_of(lowered: LoweredModel) -> Equations:
    """Raises Declined."""
    with deep_recursion():
        return Derivation(lowered).equations()


class Derivation:
    def __init__(self, lowered: LoweredModel) -> None:
        self.model = model = SbmlModel(lowered.sbml)
        if model.has_algebraic_rules:
            raise Declined("the model has algebraic rules")
        self._channels, fixed = lowered.channels, set(lowered.fixed)
        inputs = [name for name in model.plain_parameters if name not in fixed]
        self.graph = graph = Graph(len(inputs))
        self._n_parameters, self._first_flag = len(inputs), len(inputs) + len(fixed)
        self.first_switch = self._first_flag + len(model.state_ids)
        self.inputs = {n: graph.input("c", i) for i, n in enumerate([*inputs, *lowered.fixed])}
        self.place = {name: index for index, name in enumerate(model.state_ids)}
        self.switches: dict[Expression, int] = {}  # by the root
        self.constants = AtStart(self, graph.zero)
        self.now = Moment(self, self.states("x"))

    def states(self, array: str) -> Callable[[str], Expression]:
        return lambda name: self.graph.input(array, self.place[name])

    def switch(self, root: Expression) -> Expression:
        number = self.switches.setdefault(root, len(self.switches))
        return self.graph.input("c", self.first_switch + number)

    def equations(self) -> Equations:
        graph, states, now = self.graph, self.model.state_ids, self.now
        rates = [now.rate_of(name) for name in states]
        starts = list(map(AtStart(self, graph.input("t")).named, states))
        restarts = [
            graph.select(graph.input("c", self._first_flag + n), start, graph.input("x", n))
            for n, start in enumerate(starts)
        ]
        observables, sigmas = [], []
        for channel in self._channels:
            observables.append(_Output(now, graph.zero).value(to_mathml(channel.formula)))
            sigmas.append(_Output(now, observables[-1]).value(to_mathml(channel.noise)))
        events = [self.event(event) for event in self.model.events]
        _check_order(graph, events)
        switches = [Event(root, True, True, 0.0, {}) for root in self.switches]
        return Equations(
            graph,
            self._n_parameters,
            self.first_switch,
            rates or [graph.zero],
            starts or [graph.zero],
            restarts or [graph.zero],
            observables,
            sigmas,
            switches + events,
        )

    def event(self, event: Node) -> Event:
        trigger, priority = event.find("{*}trigger"), formula_in(event, "priority")
        if formula_in(event, "delay") is not None:
            raise Declined("an event has a delay")
        if trigger.get("persistent") == "false":
            raise Declined("an event's trigger is not persistent")
        rank = self.graph.zero if priority is None else self.now.value(priority)
        if rank not in self.graph.numbers:
            raise Declined("an event's priority is a formula")
        return Event(
            self.now.root(formula_in(event, "trigger")),
            trigger.get("initialValue") != "false",
            event.get("useValuesFromTriggerTime") != "false",
            self.graph.numbers[rank],
            self._jumps(assignments_of(event)),
        )

    def _jumps(self, assignments: dict[str, Node]) -> dict[int, Expression]:
        graph, now, seen = self.graph, self.now, Moment(self, self.states("old"), False)
        values = {n: seen.value(formula) for n, formula in assignments.items() if n in self.place}
        given = dict(values)
        after = Moment(self, lambda name: given.get(name, now.named(name)), False)
        before = Moment(self, now.named, False)
        for name, species in self.model.species.items():
            if name in self.place and not species.is_amount:
                sizes = before.named(species.compartment), after.named(species.compartment)
                if sizes[0] != sizes[1]:
                    values[name] = graph.times(after.named(name), graph.over(*sizes))
        return {
            self.place[name]: graph.plus(value, graph.negative(now.named(name)))
            for name, value in values.items()
        }


def _check_order(graph: Graph, events: list[Event]) -> None:
    """The integrator finishes all events of an instant before it looks for those that they fire."""
    acting = [event for event in events if event.jumps]
    if len({event.priority for event in acting}) < 2:
        return
    for event in acting:
        inputs = (graph.inputs.get(node) for node in graph.reached([event.root], lambda _: False))
        read = {found[1] for found in inputs if found and found[0] == "x"}
        for cause in (other for other in acting if other is not event and read & {*other.jumps}):
            if any(other.priority < min(event.priority, cause.priority) for other in acting):
                raise Declined("an event can fire another that goes ahead of a third")


class _ModelScope(Scope):
    def __init__(self, derivation: Derivation) -> None:
        super().__init__(derivation.graph)
        self._derivation, self._model = derivation, derivation.model
        self._known: dict[str, Expression | None] = dict(derivation.inputs)
        self._rates: dict[str, Expression | None] = {}

    def named(self, name: str) -> Expression:
        return self._once(self._known, name, self.defined)

    def rate_of(self, name: str) -> Expression:
        return self._once(self._rates, name, self._rate)

    @staticmethod
    def _once(
        known: dict[str, Expression | None], name: str, compute: Callable[[str], Expression]
    ) -> Expression:
        if name not in known:
            known[name] = None
            known[name] = compute(name)
        if (found := known[name]) is None:
            raise Declined(f"'{name}' is defined by itself")
        return found

    def defined(self, name: str) -> Expression:
        model = self._model
        if name in model.rules:
            return self.value(model.rules[name])
        if name in model.laws:
            return self.graph.zero if (law := model.laws[name]) is None else self.value(law)
        if name in model.values:
            return self._quantity(name)
        if name == TIME:
            return self.time()
        raise Declined(f"'{name}' is no quantity of the model")

    @abstractmethod
    def _quantity(self, name: str) -> Expression:
        """One that no rule defines."""

    def _rate(self, name: str) -> Expression:
        graph, model = self.graph, self._model
        if name in model.rate_rules:
            return self.value(model.rate_rules[name])
        if name in model.rules:
            return self._rate_of_rule(name)
        if (species := model.species.get(name)) is None:
            return graph.zero
        rate = graph.total(self._flows(name)) if species.reacts else graph.zero
        if species.conversion_factor:
            rate = graph.times(self.named(species.conversion_factor), rate)
        if species.is_amount:
            return rate
        dilution = graph.times(self.named(name), self.rate_of(species.compartment))
        return graph.over(
            graph.plus(rate, graph.negative(dilution)), self.named(species.compartment)
        )

    def _flows(self, species: str) -> list[Expression]:
        graph, flows = self.graph, []
        for reaction, sign, count in self._model.shares[species]:
            factor = self.named(count) if isinstance(count, str) else graph.number(count)
            flows.append(graph.times(graph.times(graph.number(sign), factor), self.named(reaction)))
        return flows

    def _rate_of_rule(self, name: str) -> Expression:
        """By the chain rule, over the names in it."""
        graph, model = self.graph, self._model
        moving = Moment(self._derivation, self._derivation.states("x"), False)
        if graph.is_static[value := moving.named(name)]:
            return graph.zero
        nodes = graph.reached([value], graph.is_static.__getitem__)
        if any(graph.operators[node] == ">=" for node in nodes):
            raise Declined(f"'{name}' may jump, and its rate is needed")
        if not isinstance(self, Moment):
            raise Declined(f"an initial value needs the rate of '{name}'")
        terms = []
        for by, slope in graph.gradient(value).items():
            array, index = graph.inputs[by]
            if array != "c":
                rate = graph.one if array == "t" else self.rate_of(model.state_ids[index])
                terms.append(graph.times(slope, rate))
        return graph.total(terms)


class AtStart(_ModelScope):
    def __init__(
        self, derivation: Derivation, time: Expression, given: dict[str, Expression] | None = None
    ) -> None:
        super().__init__(derivation)
        self._time = time
        self._known |= given or {}

    def time(self) -> Expression:
        return self._time

    def _quantity(self, name: str) -> Expression:
        graph, model = self.graph, self._model
        if name in model.initial:
            is_own = name in self._derivation.place or self is self._derivation.constants
            return (self if is_own else self._derivation.constants).value(model.initial[name])
        value, species = graph.number(model.values[name]), model.species.get(name)
        if species is None or species.is_amount == species.has_initial_amount:
            return value
        size = self.named(species.compartment)
        return graph.times(value, size) if species.is_amount else graph.over(value, size)


class Moment(_ModelScope):
    """During a run. `state` gives each state by its name."""

    def __init__(
        self, derivation: Derivation, state: Callable[[str], Expression], has_switches: bool = True
    ) -> None:
        super().__init__(derivation)
        self._state, self._has_switches = state, has_switches

    def time(self) -> Expression:
        return self.graph.input("t")

    def switch(self, root: Expression) -> Expression:
        return self._derivation.switch(root) if self._has_switches else super().switch(root)

    def _quantity(self, name: str) -> Expression:
        derivation = self._derivation
        return self._state(name) if name in derivation.place else derivation.constants.named(name)


class _Output(Scope):
    """For an observable or its noise. The integrator need not stop at their conditions."""

    def __init__(self, moment: Moment, own_value: Expression) -> None:
        super().__init__(moment.graph)
        self._moment, self._own_value = moment, own_value

    def named(self, name: str) -> Expression:
        return self._own_value if name == OWN_VALUE.name else self._moment.named(name)

    def time(self) -> Expression:
        return self._moment.time()

    def rate_of(self, name: str) -> Expression:
        return self._moment.rate_of(name)
