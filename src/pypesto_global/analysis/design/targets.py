"""What an experiment is to narrow: parameters, or formulas of them."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pypesto
import sympy as sp

from ...arrays import Array
from ...errors import InputError, did_you_mean
from ...problem.reading.formulas import names_in, parse_formula, symbol
from ..scales import free_names, linear_slopes, to_linear


class Targets:
    def __init__(self, problem: pypesto.Problem, texts: Iterable[str]) -> None:
        self._problem, self.names = problem, list(dict.fromkeys(map(str, texts)))
        self._formulas = [self._parsed(text) for text in self.names]
        self._free = list(map(symbol, free_names(problem)))

    def _parsed(self, text: str) -> sp.Expr:
        names = list(self._problem.x_names)
        try:
            formula = symbol(text) if text in names else parse_formula(text.strip())
        except ValueError as error:
            raise InputError(f"The target {text!r} is no valid formula: {error}.") from None
        for name in names_in(formula) - set(names):
            raise InputError(f"In a target, '{name}' is no parameter.{did_you_mean(name, names)}")
        if not names_in(formula) & set(free_names(self._problem)):
            raise InputError(f"The target {text!r} depends on no estimated parameter.")
        return formula

    def at(self, x: Array) -> tuple[Array, Array]:
        """Their values, and their slopes by the free parameters on their own scales."""
        problem = self._problem
        values = map(sp.Float, to_linear(problem, problem.get_full_vector(x)))
        point = dict(zip(map(symbol, problem.x_names), values, strict=True))
        found = np.zeros((len(self._formulas), 1 + len(x)))
        for row, formula in zip(found, self._formulas, strict=True):
            parts = [
                formula,
                *(formula.diff(n) if formula.has(n) else sp.S.Zero for n in self._free),
            ]
            row[:] = [float(v) if (v := part.xreplace(point)).is_real else np.nan for part in parts]
        return found[:, 0], found[:, 1:] * linear_slopes(problem, x)

    def are_positive(self) -> np.ndarray:
        """Whatever the parameters, within their bounds. Their widths count on a log scale."""
        problem = self._problem
        lower = to_linear(problem, problem.lb_full)
        signs = {
            symbol(n): sp.Symbol(n, positive=True)
            for n, low in zip(problem.x_names, lower, strict=True)
            if low > 0
        }
        return np.array([bool(formula.xreplace(signs).is_positive) for formula in self._formulas])
