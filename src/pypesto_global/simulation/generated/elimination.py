"""Plans the LU factors of a sparse matrix, with pivots on the diagonal in Markowitz's order."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple


class Pivot(NamedTuple):
    state: int
    below: list[int]  # the rows that it is eliminated from
    beside: list[int]  # the columns of its row that are still to come


def elimination_order(size: int, pattern: Iterable[tuple[int, int]]) -> list[Pivot]:
    rows: dict[int, set[int]] = {index: set() for index in range(size)}
    columns: dict[int, set[int]] = {index: set() for index in range(size)}

    def fill(row: int, column: int) -> None:
        if row != column:
            rows[row].add(column)
            columns[column].add(row)

    for cell in pattern:
        fill(*cell)
    pivots = []
    while rows:
        index = min(rows, key=lambda index: len(rows[index]) * len(columns[index]))
        pivots.append(pivot := Pivot(index, sorted(columns.pop(index)), sorted(rows.pop(index))))
        for column in pivot.beside:
            columns[column].remove(index)
        for row in pivot.below:
            rows[row].remove(index)
            for column in pivot.beside:
                fill(row, column)
    return pivots


def operation_count(pivots: list[Pivot]) -> int:
    return sum(len(pivot.below) * (len(pivot.beside) + 1) for pivot in pivots)
