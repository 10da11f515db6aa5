"""Chooses the rows after which the targets' intervals are narrowest, whichever fit is true.

Around each fit that the data allow, the model is taken as linear. For each of them as the truth,
new rows update each of them as a Kalman filter would: it moves, narrows, and pays for what it
cannot reproduce. The interval is the span of those within the threshold. So a row counts both
for what it says near a fit, and for telling fits apart. Rows are added one by one, and then
exchanged until no exchange gains (Fedorov 1972).
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array

_PASSES, _RESTARTS = 6, 6
_AFFORDABLE = 3e8  # cells of all arrays in the restarts


@dataclass(frozen=True)
class Fits:
    """The first axis counts the fits, and the best comes first. All is in units of the noise."""

    weights: Array  # as the truth
    predictions: Array  # [fit, row]
    sigmas: Array  # [fit, row]
    slopes: Array  # [fit, row, parameter], of the predictions
    targets: Array  # [fit, target]
    target_slopes: Array  # [fit, target, parameter]
    covariances: Array  # [fit, parameter, parameter]
    shifts: Array  # [truth, fit, parameter], to where the fit is best
    costs: Array  # [truth, fit], of the objective there
    threshold: float

    def _innovations(self, rows: slice) -> tuple[Array, Array, Array]:
        """The gains, the variances and the surprises of these rows."""
        slopes = self.slopes[:, rows]
        gains = slopes @ self.covariances
        variances = self.sigmas[:, rows] ** 2 + np.sum(gains * slopes, axis=-1)
        expected = self.predictions[:, rows] + np.einsum("frp,tfp->tfr", slopes, self.shifts)
        return gains, variances, self.predictions[:, None, rows] - expected

    def after(self, rows: Sequence[int]) -> Fits:
        own = self
        for row in rows:
            gains, variances, surprises = own._innovations(slice(row, row + 1))
            gains, variances, surprises = gains[:, 0], variances[:, 0], surprises[..., 0]
            own = replace(
                own,
                covariances=own.covariances
                - gains[:, :, None] * gains[:, None] / variances[:, None, None],
                shifts=own.shifts + (surprises / variances)[..., None] * gains,
                costs=own.costs + surprises**2 / (2 * variances),
            )
        return own

    def _moments(self) -> tuple[Array, Array]:
        means = self.targets + np.einsum("fgp,tfp->tfg", self.target_slopes, self.shifts)
        return means, np.sum(self.target_slopes @ self.covariances * self.target_slopes, axis=-1)

    def _ends(self, means: Array, variances: Array, costs: Array) -> tuple[Array, Array]:
        """Over the fits, which are the second axis."""
        left = self.threshold - (costs - costs.min(1, keepdims=True))
        reach = np.where(left > 0, np.sqrt(np.abs(2 * left * variances)), -np.inf)
        return (means - reach).min(1), (means + reach).max(1)

    def intervals(self) -> tuple[Array, Array]:
        """Their ends, by [truth, target]."""
        return self._ends(*self._moments(), self.costs[..., None])

    def score(self) -> float:
        """The mean logarithm of the widths."""
        lower, upper = self.intervals()
        return float(self.weights @ np.log(upper - lower + 1e-300).mean(1))

    def scores_with_each_row(self) -> Array:
        (means, variances), scores = self._moments(), []
        size = max(int(2e6 / means.size), 1)
        for first in range(0, self.predictions.shape[1], size):
            gains, spreads, surprises = self._innovations(slice(first, first + size))
            links = self.target_slopes @ gains.transpose(0, 2, 1)
            lower, upper = self._ends(
                means[..., None] + links * (surprises / spreads)[:, :, None],
                variances[..., None] - links**2 / spreads[:, None],
                (self.costs[..., None] + surprises**2 / (2 * spreads))[:, :, None],
            )
            scores.append(self.weights @ np.log(upper - lower + 1e-300).mean(1))
        return np.concatenate(scores)


def chosen_rows(fits: Fits, count: int, rng: np.random.Generator) -> list[int]:
    """In the order of their worth. A row that comes twice is a replicate."""
    n_rows, rows = fits.predictions.shape[1], list[int]()
    for _ in range(count):
        rows.append(int(fits.after(rows).scores_with_each_row().argmin()))
    cells = 3 * count * n_rows * fits.costs.size * fits.targets.shape[1]
    # Two rows may tell together what neither does alone, which no single exchange finds.
    starts = [
        rng.integers(n_rows, size=count).tolist()
        for _ in range(min(_RESTARTS, int(_AFFORDABLE / cells)))
    ]
    left = min(
        (_exchanged(fits, own) for own in (rows, *starts)),
        key=lambda own: round(fits.after(own).score(), 4),
    )
    ordered: list[int] = []
    while left:
        so_far = fits.after(ordered)
        ordered.append(min(left, key=lambda row: so_far.after([row]).score()))
        left.remove(ordered[-1])
    return ordered


def _exchanged(fits: Fits, rows: list[int]) -> list[int]:
    rows, unchanged = list(rows), 0
    for place in itertools.islice(itertools.cycle(range(len(rows))), _PASSES * len(rows)):
        scores = fits.after(rows[:place] + rows[place + 1 :]).scores_with_each_row()
        gains = scores.min() < scores[rows[place]] - 1e-4
        rows[place], unchanged = (
            (int(scores.argmin()), 1) if gains else (rows[place], unchanged + 1)
        )
        if unchanged >= len(rows):
            break
    return rows
