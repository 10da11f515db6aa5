"""Brings a model's formulas into the few forms that the search for switches knows.

Afterwards a condition is made of `and`, `or`, `not` and relations, the smaller side first;
a choice has one piece and an `otherwise`; and no moving choice lies inside a relation or a
rounding, where it would make a root function jump.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass

from ..reading.sbml import elements
from .mathml import (
    CLOCK,
    LOGIC,
    RELATIONS,
    ROUNDINGS,
    Node,
    apply,
    choose,
    group,
    key,
    kind,
    leaf,
    literal,
    operands,
)

_FAR_BELOW = -1e300


@dataclass(frozen=True)
class PlainFormulas:
    expanded: Callable[[Node], Node]  # with the rules put in
    moves: Callable[[Node], object]
    pools: frozenset[str]

    def number(self, node: Node, is_guarded: bool = False) -> Node:
        """`is_guarded` inside a moving choice, which a step may follow a little past its end."""
        name = kind(node)
        if name == "semantics":
            return self.number(node[0], is_guarded)
        if name in (*RELATIONS, *LOGIC):
            return choose(self.condition(node), 1, 0)
        if name == "piecewise":
            return self._choice(list(node), is_guarded)
        if name in ROUNDINGS:
            return self._unnested(name, operands(node))
        if name in ("ci", "cn") or not len(node):
            return leaf(node)
        parts = [self.number(part, is_guarded) for part in operands(node)]
        if name in ("degree", "logbase"):
            return group(name, *parts)
        if name in ("abs", "min", "max") and self.moves(node) == {CLOCK}:
            return self._kinked(name, parts)
        if name == "root":
            degree = parts[0][0] if len(parts) == 2 else leaf(2)
            if (order := literal(degree)) is None or order % 2 != 1:
                name, parts = (
                    "power",
                    [parts[-1], 1 / order if order else apply("divide", 1, degree)],
                )
        if name == "power":
            return self._power(parts[0], leaf(parts[1]), is_guarded)
        return group("apply", node[0], *parts)

    def _kinked(self, name: str, parts: list[Node]) -> Node:
        """As a switch, since its slope by a parameter jumps, which no step may straddle."""
        if name == "abs":
            name, parts = "max", [*parts, apply("minus", *parts)]

        def better(one: Node, other: Node) -> Node:
            is_less = self._unnested("lt", [one, other])
            return choose(is_less, *((one, other) if name == "min" else (other, one)))

        return functools.reduce(better, parts)

    def condition(self, node: Node) -> Node:
        name, parts = kind(node), operands(node)
        if name == "semantics":
            return self.condition(node[0])
        if name in RELATIONS:
            pairs = [self._unnested(name, list(pair)) for pair in itertools.pairwise(parts)]
            return pairs[0] if len(pairs) == 1 else apply("and", *pairs)
        if name not in LOGIC:
            return self._unnested("neq", [node, leaf(0)])
        parts = list(map(self.condition, parts))
        if name == "implies":
            return apply("or", apply("not", parts[0]), parts[1])
        if name == "xor":
            return functools.reduce(
                lambda one, other: _either(one, apply("not", other), other),
                parts or [group("false")],
            )
        if name in ("true", "false") or not parts:
            return apply("lt", 0, int(name in ("true", "and")))
        return apply(name, *parts)

    def _choice(self, pieces: list[Node], is_guarded: bool) -> Node:
        if not pieces:
            return group("notanumber")
        if kind(pieces[0]) == "otherwise":
            return self.number(pieces[0][0], is_guarded)
        value, holds = pieces[0]
        if [kind(piece) for piece in pieces[1:]] == ["otherwise"] and kind(holds) in RELATIONS[:4]:
            sides, values = list(map(key, operands(holds))), [key(value), key(pieces[1][0])]
            if values in (sides, sides[::-1]):  # Without a jump, it needs no switch.
                is_min = (values == sides) == (kind(holds) in ("lt", "leq"))
                return self.number(apply("min" if is_min else "max", *operands(holds)), is_guarded)
        is_guarded = is_guarded or bool(self.moves(holds))
        otherwise = self._choice(pieces[1:], is_guarded)
        return choose(self.condition(holds), self.number(value, is_guarded), otherwise)

    def _unnested(self, operator: str, parts: list[Node]) -> Node:
        """With the rules put in, so that it also rounds as the whole formula is written."""
        if operator in ("geq", "gt"):
            operator, parts = operator.replace("g", "l"), parts[::-1]
        return self._lifted(apply(operator, *(self.number(self.expanded(part)) for part in parts)))

    def _lifted(self, node: Node) -> Node:
        def moving(holder: Node) -> list[Node]:
            return [found for found in elements(holder, "piecewise") if self.moves(found[0][1])]

        if not (choices := moving(node)):
            return node
        holds, branches = choices[0][0][1], []
        for branch in (0, 1):
            decided = leaf(node)
            for choice in reversed(moving(decided)):
                if key(choice[0][1]) == key(holds):
                    choice.getparent().replace(choice, leaf(choice[branch][0]))
            branches.append(self._lifted(decided))
        return (_either if kind(node) in RELATIONS else choose)(holds, *branches)

    def _power(self, base: Node, exponent: Node, is_guarded: bool) -> Node:
        """An integrator's error may take an empty pool below zero, where it has no root."""
        value = literal(exponent)
        may_dip = self.moves(base) and (is_guarded or self._is_pool(self.expanded(base)))
        if may_dip and not (value is not None and value.is_integer()):
            least = leaf(0)
            if value is None and not self.moves(exponent):
                least = choose(apply("eq", apply("floor", exponent), exponent), _FAR_BELOW, 0)
            base = apply("max", base, least)
        return apply("power", base, exponent)

    def _is_pool(self, node: Node) -> bool:
        if kind(node) in ("plus", "times", "divide"):
            return all(map(self._is_pool, operands(node)))
        if kind(node) == "ci" and node.text.strip() in self.pools:
            return True
        return not self.moves(node) and kind(node) != "minus" and (literal(node) or 0) >= 0


def _either(holds: Node, then: Node, otherwise: Node) -> Node:
    return apply("or", apply("and", holds, then), apply("and", apply("not", holds), otherwise))
