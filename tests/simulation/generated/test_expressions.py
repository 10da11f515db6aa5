"""Random formulas as sympy prints them for AMICI, against sympy's own values and derivatives."""

import math

import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st

from pypesto_global.problem.equations.graph import Declined, Graph
from pypesto_global.simulation.amici.source_parser import parse
from pypesto_global.simulation.generated.elimination import elimination_order

X, P = sp.symbols("x p", positive=True)
AT = {X: 0.7, P: 1.9}
FUNCTIONS = {
    "==": lambda a, b: a == b,
    "+": lambda a, b: a + b,
    "*": lambda a, b: a * b,
    "/": lambda a, b: a / b,
    "neg": lambda a: -a,
    "<": lambda a, b: a < b,
    ">": lambda a, b: a > b,
    "?": lambda c, a, b: a if c else b,
    "pow": pow,
    "power": pow,
    "log_or_zero": math.log,
    "power_slope": lambda a, n, value: n * value / a,
}
formulas = st.recursive(
    st.sampled_from([X, P, sp.Rational(3, 2), sp.Float(0.25)]),
    lambda inner: st.one_of(
        st.builds(
            lambda a, b, f: f(a, b),
            inner,
            inner,
            st.sampled_from(
                [
                    lambda a, b: a + b,
                    lambda a, b: a * b,
                    lambda a, b: a / b,
                    lambda a, b: a ** sp.tanh(b),
                    lambda a, b: 1 + (a - b) ** 2,
                    lambda a, b: sp.Piecewise((a, X < P), (b, True)),
                ]
            ),
        ),
        st.builds(
            lambda a, f: f(a),
            inner,
            st.sampled_from(
                [
                    sp.sqrt,
                    sp.atan,
                    sp.asinh,
                    lambda a: sp.exp(-a),
                    lambda a: sp.log(1 + a),
                    lambda a: 2 + sp.cos(a),
                    lambda a: a**-3,
                ]
            ),
        ),
    ),
    max_leaves=6,
)


def value_of(graph, node):
    if node in graph.numbers:
        return graph.numbers[node]
    if node in graph.inputs:
        return AT[X if graph.inputs[node][0] == "x" else P]
    name = graph.operators[node]
    return (FUNCTIONS.get(name) or getattr(math, name))(
        *(value_of(graph, n) for n in graph.operands[node])
    )


@given(formulas)
def test_values_and_derivatives_are_sympys(formula):
    graph = Graph(1)
    inputs = {"x": graph.input("x"), "p": graph.input("c")}
    node = parse(sp.cxxcode(formula), graph, inputs.__getitem__)
    slopes = [graph.gradient(node).get(by, graph.zero) for by in inputs.values()]
    expected = [float(f.subs(AT)) for f in (formula, formula.diff(X), formula.diff(P))]
    assert [value_of(graph, n) for n in (node, *slopes)] == pytest.approx(
        expected, rel=1e-7, abs=1e-9
    )


@pytest.mark.parametrize(("x", "expected"), [(-2, 0), (0, 0.5), (3, 1)])
def test_amicis_step_function(x, expected):
    graph = Graph(0)
    assert value_of(graph, parse(f"amici::heaviside({x}, 0.5)", graph, {}.get)) == expected


def test_an_unknown_function_is_declined():
    with pytest.raises(Declined, match="erf"):
        parse("std::erf(2)", Graph(0), {}.get)


@given(st.sets(st.tuples(st.integers(0, 6), st.integers(0, 6))))
def test_the_planned_elimination_has_space_for_all_fill(pattern):
    matrix = 20 * np.eye(7)
    for cell in pattern:
        matrix[cell] += 1 + 0.1 * sum(cell)
    expected, determinant = np.linalg.det(matrix), 1.0
    for index, below, beside in elimination_order(7, pattern):
        determinant *= matrix[index, index]
        matrix[np.ix_(below, beside)] -= (
            np.outer(matrix[below, index], matrix[index, beside]) / matrix[index, index]
        )
    assert determinant == pytest.approx(expected)
