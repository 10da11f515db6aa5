"""Writes a formula of the tables as MathML. What has no translation is an error."""

from __future__ import annotations

import sympy as sp
from sbmlmath import TimeSymbol

from ...errors import InputError
from . import mathml
from .mathml import Node, apply, choose, group

_TRIGONOMETRIC = [
    f"{name}{h}" for name in ("sin", "cos", "tan", "sec", "csc", "cot") for h in ("", "h")
]
_OPERATORS = {
    sp.Add: "plus", sp.Abs: "abs", sp.exp: "exp", sp.log: "ln", sp.Min: "min", sp.Max: "max",
    sp.floor: "floor", sp.ceiling: "ceiling", sp.And: "and", sp.Or: "or", sp.Not: "not",
    sp.Xor: "xor", sp.Eq: "eq", sp.Ne: "neq", sp.Lt: "lt", sp.Le: "leq", sp.Gt: "gt", sp.Ge: "geq",
    **{getattr(sp, name): name for name in _TRIGONOMETRIC},
    **{getattr(sp, f"a{name}"): f"arc{name}" for name in _TRIGONOMETRIC},
}  # fmt: skip


def to_mathml(expression: sp.Basic) -> Node:
    if isinstance(expression, TimeSymbol):
        return mathml.time()
    if expression.is_Symbol:
        return mathml.leaf(expression.name)
    if expression in (sp.true, sp.false):
        return group("true" if expression else "false")
    if expression.is_number and expression.is_extended_real:
        return _number(float(expression))
    if expression.is_Mul or expression.is_Pow:
        return _product(expression)
    if isinstance(expression, sp.Piecewise):
        pieces = [
            group("otherwise", to_mathml(value))
            if holds == sp.true
            else group("piece", to_mathml(value), to_mathml(holds))
            for value, holds in expression.args
        ]
        return group("piecewise", *pieces)
    parts = list(map(to_mathml, expression.args))
    if isinstance(expression, sp.sign):
        return choose(apply("gt", *parts, 0), 1, choose(apply("lt", *parts, 0), -1, 0))
    if isinstance(expression, sp.ITE):
        return choose(*parts)
    if isinstance(expression, sp.re | sp.im):  # sympy's doubt; every value of a model is real
        return parts[0] if isinstance(expression, sp.re) else mathml.leaf(0)
    if expression.func not in _OPERATORS:
        raise InputError(f"The formula '{expression}' cannot be written in SBML. Simplify it.")
    return apply(_OPERATORS[expression.func], *parts)


def _number(value: float) -> Node:
    if abs(value) == float("inf"):
        return group("infinity") if value > 0 else apply("minus", group("infinity"))
    return mathml.leaf(value)


def _product(expression: sp.Expr) -> Node:
    """A quotient stays one, since a * (1 / b) rounds otherwise."""
    above, below = [], []
    for factor in sp.Mul.make_args(expression):
        base, exponent = factor.args if factor.is_Pow else (factor, sp.S.One)
        if factor.is_Rational:
            above.append(mathml.leaf(float(factor.p)))
            below += [mathml.leaf(float(factor.q))] * (factor.q != 1)
        elif exponent in (1, -1):
            (above if exponent == 1 else below).append(to_mathml(base))
        else:
            above.append(apply("power", to_mathml(base), to_mathml(exponent)))
    top, bottom = (
        apply("times", *factors) if len(factors) > 1 else (factors or [mathml.leaf(1)])[0]
        for factors in (above, below)
    )
    return apply("divide", top, bottom) if below else top
