"""Formulas of open parameters that the data determine all the same.

Such a formula does not change along any open direction, at any point. For products of powers, for
sums and for quadratic forms, that is a linear condition on their coefficients. Other candidates
are the constant parts of the model's own equations.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from functools import cached_property

import numpy as np
import sympy as sp

from ...arrays import Array
from ...problem.description import Description
from ...problem.equations.as_sympy import formula_of
from ...problem.equations.graph import Declined
from ...problem.reading.formulas import names_in, symbol
from ...problem.reading.study import Study
from .rank import Kernel

_MOST_FOR_SQUARES = 5  # parameters
_MOST_PARTS, _LARGEST_PART = 300, 30


def groups_in(kernel: Kernel) -> list[np.ndarray]:
    """Of the parameters that trade off with each other."""
    from scipy.sparse.csgraph import connected_components

    involved = np.flatnonzero(kernel.is_involved)
    projector = (kernel.axes.T @ kernel.axes)[np.ix_(involved, involved)]
    labels = connected_components(np.abs(projector) > 1e-6)[1]
    return [involved[labels == label] for label in np.unique(labels)]


class Combinations:
    def __init__(
        self, studies: list[Study], names: list[str], kernels: Callable[[int], list[Kernel]]
    ) -> None:
        """`kernels` gives those at so many points, or at as many as can be afforded."""
        self._studies, self._symbols, self._kernels = studies, list(map(symbol, names)), kernels
        self._exact = float(np.clip(30 * max(kernel.error for kernel in kernels(2)), 1e-6, 1e-3))

    def of(self, group: np.ndarray) -> tuple[list[sp.Expr], int]:
        """Independent ones, and how many more there must be."""
        first, found, slopes = self._kernels(1)[0], list[sp.Expr](), list[Array]()
        wanted = len(group) - len(self._directions(first, group))
        for formula in self._candidates(group) if wanted else ():
            row = self._log_slopes(formula, first, group)
            if 1e-100 < np.linalg.norm(row) < 1e100:
                row /= np.linalg.norm(row)
                is_new = np.linalg.matrix_rank([*slopes, row], 1e-3) > len(slopes)
                if is_new and self._is_invariant(formula, group):
                    found.append(formula)
                    slopes.append(row)
            if len(found) == wanted:
                break
        return found, wanted - len(found)

    def _candidates(self, group: np.ndarray) -> Iterator[sp.Expr]:
        own = [self._symbols[n] for n in group]
        for powers in self._coefficients(list(map(sp.log, own)), group):
            if all(power.is_Rational and abs(power) < 10 for power in powers):
                yield sp.Mul(*(name**power for name, power in zip(own, powers, strict=True)))
        squares = [a * b for a, b in itertools.combinations_with_replacement(own, 2)]
        yield from self._sums(own, group)
        yield from (part for part in self._parts if part.has(*own))
        if len(own) <= _MOST_FOR_SQUARES:
            yield from self._sums(squares + own, group)

    def _sums(self, terms: list[sp.Expr], group: np.ndarray) -> Iterator[sp.Expr]:
        """One with many crooked factors is a local approximation."""
        for factors in self._coefficients(terms, group):
            if sum(not factor.is_Integer for factor in factors) <= 3:
                yield sp.Add(*(a * term for a, term in zip(factors, terms, strict=True)))

    @staticmethod
    def _directions(kernel: Kernel, group: np.ndarray) -> Array:
        _, singular, axes = np.linalg.svd(kernel.in_logs[:, group], full_matrices=False)
        return axes[singular > 0.5]

    def _log_slopes(self, formula: sp.Expr, kernel: Kernel, group: np.ndarray) -> Array:
        at = dict(zip(self._symbols, map(sp.Float, kernel.values), strict=True))
        own = (self._symbols[n] for n in group)
        slopes = [
            (name * formula.diff(name)).xreplace(at) if formula.has(name) else sp.S.Zero
            for name in own
        ]
        return np.array([float(slope) if slope.is_real else np.nan for slope in slopes])

    def _is_invariant(self, formula: sp.Expr, group: np.ndarray) -> bool:
        """Along the directions of the other groups too, whose parameters it may have."""
        everything = np.flatnonzero(self._kernels(1)[0].is_involved)
        rows = ((self._log_slopes(formula, k, everything), k) for k in self._kernels(3))
        return all(
            np.linalg.norm(kernel.in_logs[:, everything] @ row) <= self._exact * np.linalg.norm(row)
            for row, kernel in rows
        )

    def _coefficients(self, terms: list[sp.Expr], group: np.ndarray) -> list[list[sp.Expr]]:
        """Of the sums of these terms that stay constant. A last point must tell nothing new."""
        blocks, rank = list[Array](), -1
        for count in itertools.count(1):
            if len(kernels := self._kernels(count)) < count:
                return []
            slopes = np.array([self._log_slopes(term, kernels[count - 1], group) for term in terms])
            blocks.append(self._directions(kernels[count - 1], group) @ slopes.T)
            if not np.isfinite(slopes).all():
                return []
            if count == 1:
                sizes = np.linalg.norm(slopes, axis=1)
            matrix = np.vstack(blocks) / sizes
            matrix /= np.linalg.norm(matrix, axis=1)[:, None] + 1e-300
            before, rank = rank, int(np.linalg.matrix_rank(matrix, self._exact))
            if rank in (before, len(terms)):
                break
        rows = _echelon(np.linalg.svd(matrix)[2][rank:], 10 * self._exact)
        return sorted(
            (_rounded(row, 10 * self._exact) for row in rows / sizes), key=np.count_nonzero
        )

    @cached_property
    def _parts(self) -> list[sp.Expr]:
        found = dict.fromkeys(part for study in self._studies for part in _constant_parts(study))
        return sorted(found, key=sp.count_ops)


def _echelon(rows: Array, error: float) -> Array:
    rows, done = rows.copy(), 0
    for column in range(rows.shape[1]):
        sizes = np.abs(rows[done:, column])
        if sizes.max(initial=0.0) > 0.03:
            pivot = done + int(sizes.argmax())
            rows[[done, pivot]] = rows[[pivot, done]]
            rows[done] /= rows[done, column]
            others = np.arange(len(rows)) != done
            rows[others] -= np.outer(rows[others, column], rows[done])
            done += 1
    return np.where(np.abs(rows) > error, rows, 0.0)


def _rounded(row: Array, error: float) -> list[sp.Expr]:
    def plain(value: float) -> sp.Expr:
        near = Fraction(value).limit_denominator(12)
        is_near = abs(near - value) <= error * abs(value)
        return sp.Rational(near.numerator, near.denominator) if is_near else sp.Float(value, 8)

    return [plain(float(value)) for value in row / row[np.flatnonzero(row)[0]]]


def _constant_parts(study: Study) -> Iterable[sp.Expr]:
    """Of the equations in each experiment, as formulas of the estimated parameters."""
    description = Description(study)
    try:
        equations = description.model.equations()
    except Declined:
        return []
    graph, outline = equations.graph, description.model
    outputs = [*equations.rates, *equations.starts, *equations.observables]
    parts = [
        n
        for n in graph.reached(outputs, lambda _: False)
        if graph.is_static[n] and graph.operands[n]
    ]
    parts = [n for n in parts if len(graph.reached([n], lambda _: False)) <= _LARGEST_PART]
    defaults, found = outline.parameters | outline.fixed, []
    for setting in list(description.settings.values())[: max(_MOST_PARTS // max(len(parts), 1), 1)]:
        values = []
        for name, default in defaults.items():
            value = setting.free.get(name, setting.fixed.get(name, default))
            if isinstance(value, str) and not study.parameters[value].estimate:
                value = study.parameters[value].nominal
            values.append(symbol(value) if isinstance(value, str) else _number(value))

        def of_input(_: str, index: int, values: list[sp.Expr] = values) -> sp.Expr:
            return values[index] if index < len(values) else sp.nan

        found += [formula_of(graph, node, of_input) for node in parts[:_MOST_PARTS]]
    return [
        part.as_coeff_Mul()[1]
        for part in found
        if len(names_in(part)) > 1 and not part.has(sp.nan, sp.zoo)
    ]


def _number(value: float) -> sp.Expr:
    return sp.Integer(value) if float(value).is_integer() and abs(value) < 1e6 else sp.Float(value)
