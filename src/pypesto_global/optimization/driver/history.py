"""Writes a run into one of pyPESTO's histories."""

from __future__ import annotations

import math
from typing import Any

from pypesto.C import FVAL, GRAD, MODE_FUN

from ...arrays import Array, Indices
from ...objective.accounting.record import RunRecord
from ...objective.likelihood.evaluation import Evaluation, Quantity


def add_row(history: Any, x: Array, value: float, n_evals: int, gradient: Array | None) -> None:
    if hasattr(history, "_n_fval"):  # It counts its rows, and ours may leave evaluations out.
        history._n_fval = max(n_evals - 1, 0)
    found = {FVAL: value} if gradient is None else {FVAL: value, GRAD: gradient}
    history.update(x, (0,) if gradient is None else (0, 1), MODE_FUN, found)


class HistoryWriter:
    """Each value of the user's objective is a row, and so is each gain at loose tolerances.

    A loose value may be too low, and must not pass for the best. So it waits until the user's
    objective has given a lower one.
    """

    def __init__(self, history: Any, record: RunRecord, columns: Indices | None) -> None:
        self._history, self._record = history, record
        self._columns = slice(None) if columns is None else columns
        self._gains: list[tuple[Array, float, int]] = []
        self._lowest = math.inf

    def __call__(self, evaluation: Evaluation, quantity: Quantity) -> None:
        value, n_evals = evaluation.value, self._record.n_evals
        if not evaluation.exact:
            if value < (self._gains[-1][1] if self._gains else self._lowest):
                self._gains.append((evaluation.point.copy(), value, n_evals))
            return
        rows = [gain for gain in self._gains if gain[1] > value]
        self._gains, self._lowest = [], min(self._lowest, value)
        for x, found, count in [*rows, (evaluation.point, value, n_evals)]:
            add_row(self._history, x[self._columns], found, count, None)

    def add_best_of(self, record: RunRecord) -> None:
        for point, n_evals in ((record.first, 1), (record.verified, record.n_evals)):
            if point.exact and point.is_feasible and point.value < self._lowest:
                self._lowest = point.value
                add_row(self._history, point.x[self._columns], point.value, n_evals, None)
