"""sympy functions that AMICI can differentiate and print, and that sympy leaves as they are.

With sympy's own, a choice becomes a sum in which the branch not taken may be undefined, slopes are
not finite at a base of zero, and a condition is rearranged until it rounds otherwise.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any, ClassVar

import sympy as sp


class _Printed(sp.Function):  # type: ignore[misc]
    """Its slope is zero, unless a subclass has another."""

    is_real = True
    template: ClassVar[str]
    compute: ClassVar[Callable[..., float]]

    @classmethod
    def eval(cls, *arguments: sp.Expr) -> sp.Expr | None:
        if not all(argument.is_Number for argument in arguments):
            return None
        try:
            return number(float(cls.compute(*map(float, arguments))))
        except (ArithmeticError, ValueError):
            return None  # left to C++, where it is not finite

    def _eval_derivative(self, by: sp.Symbol) -> sp.Expr:
        return sp.S.Zero

    def _eval_evalf(self, precision: int) -> None:
        return None

    def _cxxcode(self, printer: Any) -> str:
        texts = [
            repr(float(part)) if part.is_Rational else printer._print(part) for part in self.args
        ]
        return self.template.format(*(f"({text})" for text in texts))


def number(value: float) -> sp.Expr:
    """Only small whole numbers stay exact: sympy grows exact constants beyond what C++ holds."""
    return (
        sp.Integer(int(value))
        if value.is_integer() and abs(value) <= 10_000
        else sp.Float(repr(value), 17)
        if math.isfinite(value)
        else sp.sympify(value)
    )


def _function(name: str, template: str, compute: Callable[..., float]) -> Any:
    fields = {"template": template, "compute": staticmethod(compute), "__module__": __name__}
    globals()[name] = made = type(name, (_Printed,), fields)  # by name, for pickle
    return made


# By their names in MathML. Arithmetic serves only inside relations and roundings.
AS_WRITTEN = {
    name: _function(f"Written_{name}", f"({{}} {sign} {{}})", compute)
    for name, sign, compute in (
        ("plus", "+", operator.add),
        ("minus", "-", operator.sub),
        ("times", "*", operator.mul),
        ("divide", "/", operator.truediv),
        ("lt", "<", operator.lt),
        ("leq", "<=", operator.le),
        ("gt", ">", operator.gt),
        ("geq", ">=", operator.ge),
        ("eq", "==", operator.eq),
        ("neq", "!=", operator.ne),
        ("and", "&&", lambda a, b: bool(a and b)),
        ("or", "||", lambda a, b: bool(a or b)),
    )
}
Floor = _function("Floor", "std::floor{}", math.floor)
Gamma = _function("Gamma", "std::tgamma{}", math.gamma)  # of whole numbers, as a factorial
_is_less, _is_equal = AS_WRITTEN["lt"], AS_WRITTEN["eq"]


class Select(_Printed):
    template = "({} ? {} : {})"

    @classmethod
    def eval(cls, holds: sp.Expr, then: sp.Expr, otherwise: sp.Expr) -> sp.Expr | None:  # type: ignore[override]
        if holds.is_Number:
            return otherwise if holds.is_zero else then
        return then if then == otherwise else None

    def _eval_derivative(self, by: sp.Symbol) -> sp.Expr:
        holds, then, otherwise = self.args
        return Select(holds, then.diff(by), otherwise.diff(by))


class Larger(_Printed):
    template, compute = "std::max(1.0 * {}, 1.0 * {})", max

    def _eval_derivative(self, by: sp.Symbol) -> sp.Expr:
        one, other = self.args
        return Select(_is_less(one, other), other.diff(by), one.diff(by))


class Magnitude(_Printed):
    template, compute = "std::fabs{}", math.fabs

    def _eval_derivative(self, by: sp.Symbol) -> sp.Expr:
        return Select(_is_less(self.args[0], 0), -1, 1) * self.args[0].diff(by)


class Power(_Printed):
    """Its slopes are those of powers.inc in the kernel."""

    template, compute = "std::pow({}, {})", math.pow

    def _eval_derivative(self, by: sp.Symbol) -> sp.Expr:
        base, exponent = self.args
        by_base = Select(_is_equal(base, 0), _is_equal(exponent, 1), exponent * self / base)
        by_exponent = Select(_is_less(0, base), self * sp.log(base), 0)
        slope = by_base * base.diff(by) + by_exponent * exponent.diff(by)
        return Select(_is_less(1e300, Magnitude(base)), 0, slope) if may_overflow(base) else slope


def may_overflow(expression: sp.Expr) -> bool:
    """As 1 + K / dose without a dose, or 1 + exp(x) far from a smooth step. The reciprocal is then
    0, and so are its slopes, though those of the expression are not finite.
    """
    powers = (power.args[1] for power in expression.atoms(sp.Pow, Power))
    return expression.has(sp.exp, sp.cosh, sp.sinh) or any(power.is_negative for power in powers)
