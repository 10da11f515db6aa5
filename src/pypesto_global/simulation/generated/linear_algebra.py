"""Prints the LU of `shift` - J: its tables, and for a small model the unrolled code."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import accumulate

from .elimination import Pivot, operation_count

_UNROLLED = 3000  # operations; a larger LU loops over the tables


def table(name: str, entries: Iterable[int]) -> str:
    """With a spare entry, since C has no empty arrays."""
    cells = ", ".join(str(int(n)) for n in (*entries, 0))
    return f"MAYBE_UNUSED static const int {name}[] = {{{cells}}};"


def for_one_run(*parts: str) -> str:
    """What runs that step side by side do not need."""
    return "\n".join(["#ifndef IS_ABREAST", *parts, "#endif"])


class LinearAlgebra:
    """The cells lie as the kernel's elimination.inc says."""

    def __init__(self, pattern: list[tuple[int, int]], pivots: list[Pivot]) -> None:
        self._pattern, self._pivots = pattern, pivots
        self._rank = {pivot.state: rank for rank, pivot in enumerate(pivots)}
        left: dict[int, list[int]] = {pivot.state: [] for pivot in pivots}
        for pivot in pivots:
            for row in pivot.below:
                left[row].append(pivot.state)
        self._rows = {p.state: [*left[p.state], p.state, *p.beside] for p in pivots}
        order = [(row, column) for row, columns in self._rows.items() for column in columns]
        self.cells = {cell: position for position, cell in enumerate(order)}

    def text(self) -> str:
        tables: dict[str, Iterable[int]] = {
            "lu_first": accumulate(map(len, self._rows.values()), initial=0),
            "lu_diagonal": (self.cells[state, state] for state in self._rows),
            "lu_column": (column for _, column in self.cells),
            "lu_rank": (self._rank[state] for state in sorted(self._rank)),
            "lu_place": (self.cells[cell] for cell in self._pattern),
        }
        parts = [table(name, entries) for name, entries in tables.items()]
        if operation_count(self._pivots) <= _UNROLLED and len(self.cells) <= _UNROLLED:
            arguments = "MAYBE_UNUSED const Real *restrict by_state, Real shift, Real *restrict lu"
            parts += ["#define IS_UNROLLED", f"HOT void factor({arguments}) {{\n{self._factor()}}}"]
            parts += [
                self._solve("solve", "Real"),
                for_one_run(self._solve("solve_lanes", "Lanes")),
            ]
        return "\n".join(parts)

    def _factor(self) -> str:
        start = {cell: f"-by_state[{n}]" for n, cell in enumerate(self._pattern)}
        terms: dict[tuple[int, int], str] = {}
        lines = []

        def finish(row: int, column: int, form: str) -> int:
            cell, at = (row, column), self.cells[row, column]
            value = "shift + " * (row == column) + start.get(cell, "-0.0") + terms.get(cell, "")
            lines.append(f"    MAYBE_UNUSED const Real a{at} = lu[{at}] = {form.format(value)};\n")
            return at

        for index, below, beside in self._pivots:
            inverse = finish(index, index, "1 / ({})")
            uppers = {column: finish(index, column, "{}") for column in beside}
            for row in below:
                lower = finish(row, index, f"({{}}) * a{inverse}")
                for column, upper in uppers.items():
                    terms[row, column] = terms.get((row, column), "") + f" - a{lower} * a{upper}"
        return "".join(lines)

    def _solve(self, name: str, kind: str) -> str:
        lowers = {pivot.state: "" for pivot in self._pivots}
        lines = []
        for index, below, _ in self._pivots:
            lines.append(f"    const {kind} y{index} = b[{index}]{lowers[index]};\n")
            for row in below:
                lowers[row] += f" - lu[{self.cells[row, index]}] * y{index}"
        for index, _, beside in reversed(self._pivots):
            # The newest unknown comes last, so that the others need not wait for it.
            ordered = sorted(beside, key=lambda column: -self._rank[column])
            uppers = "".join(f" - lu[{self.cells[index, c]}] * z{c}" for c in ordered)
            value = f"(y{index}{uppers}) * lu[{self.cells[index, index]}]"
            lines.append(f"    MAYBE_UNUSED const {kind} z{index} = b[{index}] = {value};\n")
        head = f"HOT void {name}(const Real *restrict lu, {kind} *restrict b)"
        return f"{head} {{\n{''.join(lines)}}}"
