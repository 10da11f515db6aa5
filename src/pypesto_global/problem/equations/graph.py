"""A straight-line program: shared expressions and their sparse derivatives. Nothing is expanded.

An expression is its number in the graph, and its operands have smaller numbers. It is *static* if
it depends on neither time nor states. Static factors are gathered, so that they are computed once
per simulation and not once per step.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable

Expression = int
Gradient = dict[Expression, Expression]  # by the input
MOVING_INPUTS = ("t", "x", "old")
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_STEPWISE = (*COMPARISONS, "&&", "||", "floor", "ceil", "tgamma")  # The last is a factorial.
_LARGEST_PRODUCT = 8


class Declined(Exception):
    """Says why a model runs on AMICI."""


class Graph:
    def __init__(self, n_variable: int) -> None:
        """Derivatives are taken by time, states and the first `n_variable` of the inputs `c`."""
        self._n_variable = n_variable
        self.operators: list[str] = []
        self.operands: list[tuple[Expression, ...]] = []
        self.is_static: list[bool] = []
        self._may_overflow: list[bool] = []
        self.numbers: dict[Expression, float] = {}
        self.inputs: dict[Expression, tuple[str, int]] = {}
        self._known: dict[object, Expression] = {}
        self._gradients: dict[Expression, Gradient] = {}
        self.zero, self.one = self.number(0.0), self.number(1.0)

    def _node(self, operator: str, *operands: Expression, key: object = None) -> Expression:
        if (found := self._known.get(key := (operator, operands, key))) is None:
            found = self._known[key] = len(self.operators)
            self.operators.append(operator)
            self.operands.append(operands)
            self.is_static.append(all(self.is_static[operand] for operand in operands))
            inherited = (
                self._may_overflow[n] and self.is_static[n] == self.is_static[-1] for n in operands
            )
            self._may_overflow.append(
                operator in ("exp", "cosh", "sinh")
                or (operator == "/" and self.is_static[-1])
                or (operator in ("+", "*", "neg", "power") and any(inherited))
            )
        return found

    def number(self, value: float) -> Expression:
        node = self._node("number", key=repr(float(value) + 0.0))
        self.numbers[node] = float(value)
        return node

    def input(self, array: str, index: int = 0) -> Expression:
        node = self._node("input", key=(array, index))
        self.inputs[node], self.is_static[node] = (array, index), array not in MOVING_INPUTS
        return node

    def negative(self, a: Expression) -> Expression:
        if a in self.numbers:
            return self.number(-self.numbers[a])
        return self.operands[a][0] if self.operators[a] == "neg" else self._node("neg", a)

    def plus(self, a: Expression, b: Expression) -> Expression:
        if self.zero in (a, b):
            return b if a == self.zero else a
        if a in self.numbers and b in self.numbers:
            return self.number(self.numbers[a] + self.numbers[b])
        return self._node("+", *sorted((a, b)))

    def times(self, a: Expression, b: Expression) -> Expression:
        if self.zero in (a, b):
            return self.zero
        if self.one in (a, b):
            return b if a == self.one else a
        if a in self.numbers and b in self.numbers:
            return self.number(self.numbers[a] * self.numbers[b])
        for one, other in ((a, b), (b, a)):
            if self.operators[one] == "neg":
                return self.negative(self.times(self.operands[one][0], other))
            if self.numbers.get(one) == -1:
                return self.negative(other)
        a, b = sorted((a, b), key=lambda node: (not self.is_static[node], node))
        if self.is_static[a] and not self.is_static[b] and self.operators[b] == "*":
            factor, rest = self.operands[b]
            if self.is_static[factor]:
                return self.times(self.times(a, factor), rest)
        return self._node("*", a, b)

    def over(self, a: Expression, b: Expression) -> Expression:
        """A static quotient stays one, since it may be rounded to a whole number."""
        if b == self.one:
            return a
        if self.is_static[a] and self.is_static[b]:
            return self._node("/", a, b)
        return self.times(a, self._node("/", self.one, b))

    def total(self, terms: Iterable[Expression]) -> Expression:
        ordered = sorted(terms, key=lambda node: not self.is_static[node])
        return functools.reduce(self.plus, ordered, self.zero)

    def product(self, above: list[Expression], below: list[Expression]) -> Expression:
        def of(factors: list[Expression], static: bool) -> Expression:
            chosen = [factor for factor in factors if self.is_static[factor] == static]
            return functools.reduce(self.times, chosen, self.one)

        moving = self.over(of(above, False), of(below, False))
        return self.times(self.over(of(above, True), of(below, True)), moving)

    def gathered(self, above: list[Expression], below: list[Expression]) -> Expression:
        """A product with the static factors of all its parts in front, where they multiply once."""
        return self.product([part for f in above for part in self._static_and_rest(f)], below)

    def _static_and_rest(self, node: Expression) -> tuple[Expression, ...]:
        is_scaled = self.operators[node] == "*" and not self.is_static[node]
        return (
            self.operands[node] if is_scaled and self.is_static[self.operands[node][0]] else (node,)
        )

    def power(self, base: Expression, exponent: Expression) -> Expression:
        n = self.numbers.get(exponent, math.nan)
        if not (n.is_integer() and abs(n) <= _LARGEST_PRODUCT):
            return self._node("power", base, exponent)
        if n <= 0:
            return self.over(self.one, self.power(base, self.number(-n))) if n else self.one
        half = self.power(base, self.number(n // 2))
        return self.times(self.times(half, half), base if n % 2 else self.one)

    def select(self, condition: Expression, then: Expression, otherwise: Expression) -> Expression:
        if condition in self.numbers:
            return then if self.numbers[condition] else otherwise
        return then if then == otherwise else self._node("?", condition, then, otherwise)

    def call(self, name: str, *arguments: Expression) -> Expression:
        if name in ("pow", "power"):
            return self.power(*arguments)
        if name == "sqrt":
            return self.power(arguments[0], self.number(0.5))
        if name in ("min", "max"):
            beats = "<" if name == "min" else ">"
            return functools.reduce(
                lambda a, b: self.select(self._node(beats, b, a), b, a), arguments
            )
        if name not in (*_STEPWISE, *_DERIVATIVES):
            raise Declined(f"the model uses the function '{name}'")
        return self._node(name, *arguments)

    def reached(self, outputs: Iterable[Expression], stop: Callable[[int], bool]) -> list[int]:
        """What the outputs are computed from, in order, without those for which `stop` holds."""
        seen, pending = set(), list(outputs)
        while pending:
            if (node := pending.pop()) not in seen and not stop(node):
                seen.add(node)
                pending += self.operands[node]
        return sorted(seen)

    def gradient(self, output: Expression) -> Gradient:
        for node in self.reached([output], self._gradients.__contains__):
            self._gradients[node] = {
                by: slope for by, slope in self._chain(node).items() if slope != self.zero
            }
        return self._gradients[output]

    def _chain(self, node: Expression) -> Gradient:
        operator, operands = self.operators[node], self.operands[node]
        if node in self.inputs:
            array, index = self.inputs[node]
            return {node: self.one} if array != "c" or index < self._n_variable else {}
        if operator == "?":
            then, otherwise = (self._gradients[operand] for operand in operands[1:])
            return {
                by: self.select(operands[0], then.get(by, self.zero), otherwise.get(by, self.zero))
                for by in sorted(then | otherwise)
            }
        found: Gradient = {}
        for position, operand in enumerate(() if operator in _STEPWISE else operands):
            if inner := self._gradients[operand]:
                partial = self._partial(node, position)
                for by, slope in inner.items():
                    found[by] = self.plus(found.get(by, self.zero), self.times(partial, slope))
        if operator in ("power", "/") and self._may_overflow[big := operands[operator == "/"]]:
            # As in (K / dose)^n without a dose, whose reciprocal has slopes of 0.
            is_huge = self.call(">", self.call("fabs", big), self.number(1e300))
            return {by: self.select(is_huge, self.zero, slope) for by, slope in found.items()}
        return found

    def _partial(self, node: Expression, position: int) -> Expression:
        operator, operands = self.operators[node], self.operands[node]
        if operator in ("+", "neg"):
            return self.one if operator == "+" else self.number(-1)
        if operator == "*":
            return operands[1 - position]
        if operator == "/":
            inverse = self.over(self.one, operands[1])
            return self.negative(self.times(node, inverse)) if position else inverse
        if operator == "power":
            # Both are finite at a base of 0, where the textbook's formulas are not.
            if position:
                return self.times(node, self._node("log_or_zero", operands[0]))
            return self._node("power_slope", *operands, node)
        return _DERIVATIVES[operator](self, operands[0], node)


def _one_plus_square(g: Graph, a: Expression, sign: float = 1.0) -> Expression:
    return g.plus(g.one, g.times(g.number(sign), g.times(a, a)))


# From the graph, the argument and the function's value.
_DERIVATIVES: dict[str, Callable[[Graph, Expression, Expression], Expression]] = {
    "cbrt": lambda g, a, value: g._node("power_slope", a, g.number(1 / 3), value),
    "exp": lambda g, a, value: value,
    "expm1": lambda g, a, value: g.plus(value, g.one),
    "log": lambda g, a, value: g.over(g.one, a),
    "log1p": lambda g, a, value: g.over(g.one, g.plus(a, g.one)),
    "log2": lambda g, a, value: g.over(g.number(1 / math.log(2)), a),
    "log10": lambda g, a, value: g.over(g.number(1 / math.log(10)), a),
    "fabs": lambda g, a, value: g.select(g.call("<", a, g.zero), g.number(-1), g.one),
    "sin": lambda g, a, value: g.call("cos", a),
    "cos": lambda g, a, value: g.negative(g.call("sin", a)),
    "tan": lambda g, a, value: _one_plus_square(g, value),
    "sinh": lambda g, a, value: g.call("cosh", a),
    "cosh": lambda g, a, value: g.call("sinh", a),
    "tanh": lambda g, a, value: _one_plus_square(g, value, -1),
    "asin": lambda g, a, value: g.over(g.one, g.call("cos", value)),
    "acos": lambda g, a, value: g.over(g.number(-1), g.call("sin", value)),
    "atan": lambda g, a, value: g.over(g.one, _one_plus_square(g, a)),
    "asinh": lambda g, a, value: g.over(g.one, g.call("cosh", value)),
    "acosh": lambda g, a, value: g.over(g.one, g.call("sinh", value)),
    "atanh": lambda g, a, value: g.over(g.one, _one_plus_square(g, a, -1)),
}
