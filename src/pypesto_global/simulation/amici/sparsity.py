"""Spares AMICI's derivation the empty cells and the repeats that take minutes in a large model."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import sympy as sp

from .private import private, replaced

_PRINT = "AmiciCxxCodePrinter._get_sym_lines_array"


class _Sparse(sp.MutableSparseMatrix):  # type: ignore[misc]
    def __array__(self, dtype: Any = object, copy: bool | None = None) -> np.ndarray:
        dense = np.zeros(self.shape, dtype or object)
        for cell, entry in self.todok().items():
            dense[cell] = entry
        return dense


class _Cells:
    """What `csc_matrix` reads of a matrix."""

    def __init__(self, matrix: Any) -> None:
        self.shape, self._entries = matrix.shape, matrix.todok()

    def __getitem__(self, cell: tuple[int, int]) -> Any:
        return self._entries.get(cell, sp.S.Zero)


def _static_indices(model: Any, name: str) -> list[int]:
    """Of the expressions, or of their slopes: those that depend on parameters alone."""
    static = {*model.sym("p"), *model.sym("k")}
    for symbol, formula in zip(model.sym("w"), model.eq("w"), strict=True):  # in their order
        if formula.free_symbols <= static:
            static.add(symbol)
    entries = model.sym("w") if name == "w" else model.sparseeq(name)
    return [n for n, entry in enumerate(entries) if entry.free_symbols <= static]


def _jacobian(formulas: Any, variables: Any) -> Any:
    column = {variable: j for j, variable in enumerate(variables)}
    if len(column) != variables.shape[0] or not all(v.is_Symbol for v in column):
        return private("smart_jacobian")(formulas, variables)
    cells = {
        (i, column[variable]): formula.diff(variable)
        for i, formula in enumerate(formulas)
        for variable in formula.free_symbols & column.keys()
    }
    return _Sparse(formulas.shape[0], len(column), cells)


def _compressed(matrix: Any, **options: Any) -> Any:
    return private("csc_matrix")(_Cells(matrix), **options)


@contextlib.contextmanager
def for_any_size() -> Iterator[None]:
    printed: dict[object, list[str]] = {}

    def lines(printer: Any, equations: Any, *rest: Any, **options: Any) -> list[str]:
        """A switch changes the sensitivities to each parameter by the same formulas."""
        key = printer, equations.shape, frozenset(equations.todok().items()), repr((rest, options))
        if key not in printed:
            printed[key] = private(_PRINT)(printer, equations, *rest, **options)
        return list(printed[key])

    with (
        replaced("smart_jacobian", _jacobian),
        replaced("csc_matrix", _compressed),
        replaced("DEModel.static_indices", _static_indices),
        replaced(_PRINT, lines),
    ):
        yield
