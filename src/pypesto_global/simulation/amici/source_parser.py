"""Reads an expression of the C++ that AMICI prints."""

from __future__ import annotations

import math
import re
from collections.abc import Callable

from ...problem.equations.graph import Declined, Expression, Graph

_TOKEN = re.compile(r"[\d.]+(?:[eE][-+]?\d+)?|[A-Za-z_][\w:]*(?:\[\d+\])?|[<>=!]=|&&|\|\||\S")
_LEVELS = (("||",), ("&&",), ("==", "!="), ("<", "<=", ">", ">="))
_CONSTANTS = {
    "true": 1.0,
    "false": 0.0,
    "NAN": math.nan,
    "INFINITY": math.inf,
    "HUGE_VAL": math.inf,
    "amici::pi": math.pi,
    "M_PI": math.pi,
    "M_PI_2": math.pi / 2,
    "M_PI_4": math.pi / 4,
    "M_1_PI": 1 / math.pi,
    "M_2_PI": 2 / math.pi,
    "M_E": math.e,
    "M_LN2": math.log(2),
    "M_LN10": math.log(10),
    "M_LOG2E": 1 / math.log(2),
    "M_SQRT2": math.sqrt(2),
    "M_SQRT1_2": math.sqrt(0.5),
}


def parse(text: str, graph: Graph, resolve: Callable[[str], Expression]) -> Expression:
    parser = _Parser(text, graph, resolve)
    found = parser.choice()
    parser.expect("")
    return found


class _Parser:
    def __init__(self, text: str, graph: Graph, resolve: Callable[[str], Expression]) -> None:
        self._tokens = ["", *reversed(_TOKEN.findall(text))]
        self._graph, self._resolve = graph, resolve

    def _take(self, *options: str) -> str:
        return self._tokens.pop() if self._tokens[-1] in options else ""

    def expect(self, token: str) -> None:
        if self._tokens.pop() != token:
            raise Declined("AMICI printed an expression in a form that is not known")

    def choice(self) -> Expression:
        condition = self._binary(0)
        if not self._take("?"):
            return condition
        then = self.choice()
        self.expect(":")
        return self._graph.select(condition, then, self.choice())

    def _binary(self, level: int) -> Expression:
        if level == len(_LEVELS):
            return self._sum()
        left = self._binary(level + 1)
        while operator := self._take(*_LEVELS[level]):
            left = self._graph.call(operator, left, self._binary(level + 1))
        return left

    def _sum(self) -> Expression:
        terms = [self._product()]
        while sign := self._take("+", "-"):
            term = self._product()
            terms.append(self._graph.negative(term) if sign == "-" else term)
        return self._graph.total(terms)

    def _product(self) -> Expression:
        above, below = [self._factor()], list[Expression]()
        while operator := self._take("*", "/"):
            (above if operator == "*" else below).append(self._factor())
        return self._graph.product(above, below)

    def _factor(self) -> Expression:
        graph, token = self._graph, self._tokens.pop()
        if token in ("-", "!"):
            operand = self._factor()
            return (
                graph.negative(operand) if token == "-" else graph.call("==", operand, graph.zero)
            )
        if token == "(":
            inner = self.choice()
            self.expect(")")
            return inner
        if token[:1].isdigit() or token in _CONSTANTS:
            return graph.number(_CONSTANTS[token] if token in _CONSTANTS else float(token))
        if not self._take("("):
            return self._resolve(token)
        is_list = self._take("{")
        arguments = [self.choice()]
        while self._take(","):
            arguments.append(self.choice())
        for closing in "})" if is_list else ")":
            self.expect(closing)
        if token == "amici::heaviside":  # in start values and event assignments
            x, at_zero = arguments
            step = graph.call(">", x, graph.zero)
            return graph.select(graph.call("==", x, graph.zero), at_zero, step)
        return graph.call(token.removeprefix("std::"), *arguments)
