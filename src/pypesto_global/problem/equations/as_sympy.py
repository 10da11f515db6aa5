"""Writes an expression of the graph out as a formula."""

from __future__ import annotations

from collections.abc import Callable

import sympy as sp

from .graph import COMPARISONS, Expression, Graph


def _truth(condition: sp.Basic) -> sp.Expr:
    return sp.Piecewise((1, condition), (0, True))


_OPERATORS: dict[str, Callable[..., sp.Expr]] = {
    "neg": lambda a: -a,
    "+": sp.Add,
    "*": sp.Mul,
    "/": lambda a, b: a / b,
    "power": sp.Pow,
    "?": lambda holds, then, otherwise: sp.Piecewise((then, sp.Ne(holds, 0)), (otherwise, True)),
    "&&": lambda a, b: _truth(sp.Ne(a, 0) & sp.Ne(b, 0)),
    "||": lambda a, b: _truth(sp.Ne(a, 0) | sp.Ne(b, 0)),
    "ceil": sp.ceiling,
    "fabs": sp.Abs,
    "tgamma": sp.gamma,
}


def formula_of(
    graph: Graph, output: Expression, of_input: Callable[[str, int], sp.Expr]
) -> sp.Expr:
    """For what `formulas.py` reads from MathML, and not for derivatives."""
    found: dict[Expression, sp.Expr] = {}
    for node in graph.reached([output], lambda _: False):
        name, parts = graph.operators[node], [found[part] for part in graph.operands[node]]
        if node in graph.numbers:
            value = graph.numbers[node]
            found[node] = sp.Integer(value) if value in range(-9, 10) else sp.Float(value)
        elif node in graph.inputs:
            found[node] = of_input(*graph.inputs[node])
        elif name in COMPARISONS:
            found[node] = sp.nan if sp.nan in parts else _truth(sp.Rel(*parts, name))
        else:
            found[node] = (_OPERATORS.get(name) or getattr(sp, name))(*parts)
    return found[output]
