"""Reads MathML into the sympy expressions from which AMICI derives a model's code."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import sympy as sp

from ...problem.lowering.mathml import (
    CONSTANTS,
    LOGIC,
    RECIPROCALS,
    RELATIONS,
    Node,
    kind,
    literal,
    operands,
)
from ...problem.reading.formulas import symbol
from .functions import (
    AS_WRITTEN,
    Floor,
    Gamma,
    Larger,
    Magnitude,
    Power,
    Select,
    may_overflow,
    number,
)

_SYMPYS = ("exp", "ln", "sin", "cos", "sinh", "cosh", "tanh")
_SYMPYS_INVERSES = tuple(f"arc{name}" for name in RECIPROCALS.values())


@dataclass(frozen=True)
class Translation:
    special: Callable[[Node], sp.Expr]  # for SBML's own symbols, such as time and rateOf
    # Whether `geq` marks a switch that the integrator tracks; see lowering/switches.py.
    has_switches: bool

    def value(self, node: Node, as_written: bool = False) -> sp.Expr:
        """A truth is 1 or 0."""
        name = kind(node)
        if name == "ci":
            return symbol(node.text.strip())
        if (known := CONSTANTS.get(name, literal(node))) is not None:
            return number(known)
        if name == "csymbol":
            return self.special(node)
        if name == "piecewise":
            found = sp.nan
            for piece in reversed(node):
                value = self.value(piece[0], as_written)
                found = Select(self.value(piece[1]), value, found) if len(piece) > 1 else value
            return found
        if name == "geq" and self.has_switches:
            return sp.Heaviside(self.value(node[1]), 1)
        decides = name in (*RELATIONS, "floor", "ceiling")
        parts = [self.value(part, as_written or decides) for part in operands(node)]
        if name in (*RELATIONS, *LOGIC):
            return _truth(name, parts)
        if as_written and name in AS_WRITTEN and len(parts) > 1:
            return functools.reduce(AS_WRITTEN[name], parts)
        return _applied(name, parts, as_written)

    def root(self, trigger: Node) -> sp.Expr:
        """At least 0 where the trigger holds. Margins have left no side equal to the other."""
        name, parts = kind(trigger), operands(trigger)
        if name in RELATIONS:
            difference = self.value(parts[0]) - self.value(parts[1])
            return difference if name in ("gt", "geq") else -difference
        roots = list(map(self.root, parts))
        return -roots[0] if name == "not" else _applied("min" if name == "and" else "max", roots)


def _truth(name: str, parts: list[sp.Expr]) -> sp.Expr:
    if name == "not":
        return AS_WRITTEN["eq"](parts[0], 0)
    if name in RELATIONS:
        name, parts = "and", [AS_WRITTEN[name](*pair) for pair in itertools.pairwise(parts)]
    return functools.reduce(AS_WRITTEN["neq" if name == "xor" else name], parts)


def _applied(name: str, parts: list[sp.Expr], as_written: bool = False) -> sp.Expr:
    if name in ("plus", "times"):
        return (sp.Add if name == "plus" else sp.Mul)(*parts)
    first, last = parts[0], parts[-1]
    match name:
        case "degree" | "logbase":
            return first
        case "minus":
            return first - last if len(parts) == 2 else -first
        case "divide":
            if last.is_zero:
                return AS_WRITTEN[name](first, last)
            return first * Power(last, -1) if may_overflow(last) else first / last
        case "power":
            is_plain = last.is_Integer and not (
                first.is_number or may_overflow(first) or as_written
            )
            return first**last if is_plain else Power(first, last)
        case "root":  # of an odd degree; the others have become powers
            return Select(AS_WRITTEN["lt"](last, 0), -1, 1) * Power(Magnitude(last), 1.0 / first)
        case "log":
            return _applied("ln", [last]) / _applied("ln", [first if parts[1:] else number(10.0)])
        case "abs":
            return Magnitude(first)
        case "max":
            return functools.reduce(Larger, parts)
        case "min":
            return -functools.reduce(Larger, (-part for part in parts))
        case "floor":
            return Floor(first)
        case "ceiling":
            return -Floor(-first)
        case "quotient":
            ratio = AS_WRITTEN["divide"](first, last)
            return Select(AS_WRITTEN["lt"](ratio, 0), -Floor(-ratio), Floor(ratio))
        case "rem":
            return first - last * _applied("quotient", parts)
        case "factorial":
            return Gamma(first + 1)
        case "tan":
            return _applied("sin", parts) / _applied("cos", parts)
    if name in RECIPROCALS:
        return _applied("divide", [sp.S.One, _applied(RECIPROCALS[name], parts)])
    if name.removeprefix("arc") in RECIPROCALS:
        return _applied(f"arc{RECIPROCALS[name[3:]]}", [_applied("divide", [sp.S.One, first])])
    if name not in (*_SYMPYS, *_SYMPYS_INVERSES):
        raise ValueError(f"the function '{name}' is not known")
    function = getattr(sp, name.replace("arc", "a"))
    if not first.is_number:
        return function(first)
    found = function(first).evalf(17)
    # One that is not real may lie in a branch that is never taken.
    return found if found.is_real else function(AS_WRITTEN["plus"](first, 0, evaluate=False))
