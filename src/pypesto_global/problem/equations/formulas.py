"""Reads MathML into the graph.

A formula whose value never moves is computed in the order in which it is written, since the two
sides of a condition may be equal by design, as in `10 * 0.1 > 1`.
"""

from __future__ import annotations

import functools
import itertools
import math
from abc import ABC, abstractmethod

from ..lowering.mathml import CONSTANTS, RECIPROCALS, Node, kind, literal, operands
from .graph import Declined, Expression, Graph

_AVOGADRO = 6.02214179e23  # as SBML level 3 defines it
_RELATIONS = {"lt": "<", "leq": "<=", "gt": ">", "geq": ">=", "eq": "==", "neq": "!="}
_JUNCTIONS = {"and": "&&", "or": "||"}
_RENAMED = {"ln": "log", "abs": "fabs", "ceiling": "ceil"}


class Scope(ABC):
    """What the names in a formula stand for."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    @abstractmethod
    def named(self, name: str) -> Expression: ...

    @abstractmethod
    def time(self) -> Expression: ...

    @abstractmethod
    def rate_of(self, name: str) -> Expression: ...

    def switch(self, root: Expression) -> Expression:
        """Whether the root is at least 0. `lowering` writes each switch in that form."""
        return self.graph.call(">=", root, self.graph.zero)

    def value(self, node: Node) -> Expression:
        """A truth is 1 or 0."""
        graph, name = self.graph, kind(node)
        if name == "ci":
            return self.named(node.text.strip())
        if (number := CONSTANTS.get(name, literal(node))) is not None:
            return graph.number(number)
        if name == "csymbol":
            return self._special(node)
        if name == "piecewise":
            return self._choice(node)
        parts = [self.value(part) for part in operands(node)]
        if name == "geq" and parts[1:] == [graph.zero] and not graph.is_static[parts[0]]:
            return self.switch(parts[0])
        if name in ("times", "divide") and not all(graph.is_static[part] for part in parts):
            return graph.gathered(*((parts, []) if name == "times" else (parts[:1], parts[1:])))
        if name == "plus":
            return graph.total(parts)
        return _applied(graph, name, parts)

    def root(self, trigger: Node) -> Expression:
        """At least 0 where the trigger holds. Margins have left no side equal to the other."""
        graph, name, parts = self.graph, kind(trigger), operands(trigger)
        if name in _RELATIONS:
            larger, smaller = map(self.value, parts if name in ("gt", "geq") else parts[::-1])
            return graph.plus(larger, graph.negative(smaller))
        roots = [self.root(part) for part in parts]
        if name == "not":
            return graph.negative(roots[0])
        return graph.call("min" if name == "and" else "max", *roots)

    def _special(self, node: Node) -> Expression:
        symbol = node if node.get("definitionURL") else node[0]
        match symbol.get("definitionURL").rpartition("/")[2]:
            case "time":
                return self.time()
            case "avogadro":
                return self.graph.number(_AVOGADRO)
            case "rateOf" if kind(node[1]) == "ci":
                return self.rate_of(node[1].text.strip())
            case other:
                raise Declined(f"the model uses the function '{other}'")

    def _choice(self, pieces: Node) -> Expression:
        found = self.graph.number(math.nan)
        for piece in reversed(pieces):
            value = self.value(piece[0])
            found = self.graph.select(self.value(piece[1]), value, found) if piece[1:] else value
        return found


def _applied(graph: Graph, name: str, parts: list[Expression]) -> Expression:
    def of(other: str, *arguments: Expression) -> Expression:
        return _applied(graph, other, list(arguments))

    if name == "times":
        return functools.reduce(graph.times, parts, graph.one)
    if not parts:
        raise Declined(f"the model applies '{name}' to nothing")
    first, last = parts[0], parts[-1]
    match name:
        case "degree" | "logbase":
            return first
        case "minus":
            return graph.plus(first, graph.negative(last)) if parts[1:] else graph.negative(first)
        case "divide":
            return graph.over(first, last)
        case "not":
            return graph.call("==", first, graph.zero)
        case "and" | "or":
            return functools.reduce(functools.partial(graph.call, _JUNCTIONS[name]), parts)
        case "xor":
            return functools.reduce(functools.partial(graph.call, "!="), parts)
        case "root":  # of an odd degree; the others have become powers
            size = graph.power(of("abs", last), graph.over(graph.one, first))
            return graph.select(of("lt", last, graph.zero), graph.negative(size), size)
        case "log":
            return graph.over(of("ln", last), of("ln", first if parts[1:] else graph.number(10)))
        case "quotient":
            ratio = graph.over(first, last)
            return graph.select(
                of("lt", ratio, graph.zero), of("ceiling", ratio), of("floor", ratio)
            )
        case "rem":
            return of("minus", first, graph.times(last, of("quotient", first, last)))
        case "factorial":
            return graph.call("tgamma", graph.plus(first, graph.one))
    if name in _RELATIONS:
        return of("and", *(graph.call(_RELATIONS[name], *p) for p in itertools.pairwise(parts)))
    if name in RECIPROCALS:
        return graph.over(graph.one, of(RECIPROCALS[name], first))
    if name.removeprefix("arc") in RECIPROCALS:
        return of(f"arc{RECIPROCALS[name[3:]]}", graph.over(graph.one, first))
    return graph.call(_RENAMED.get(name, name.replace("arc", "a")), *parts)
