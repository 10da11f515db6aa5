"""The likelihood of a measurement that is only known to lie in a range."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array, Indices
from ...kernel.binding import distribution, lib
from ...problem.description import DataGrid
from ...problem.lowering.outputs import Channel
from ...problem.noise import PER_LOG


class Terms(NamedTuple):
    """Per row, -log of the probability, and its derivatives."""

    value: Array
    by_mean: Array  # in units of the noise scale
    by_log_scale: Array
    curvature: Array  # by the mean, in the same units


def censored_terms(low: Array, high: Array, distributions: np.ndarray) -> Terms:
    """`low` and `high` are the ends of the ranges, less the mean, over the noise scale."""
    terms = map(lib.censored_term, low.tolist(), high.tolist(), map(distribution, distributions))
    return Terms(*np.array([[getattr(term, name) for name in Terms._fields] for term in terms]).T)


@dataclass(frozen=True)
class CensoredRows:
    """Those of one experiment. AMICI sees them as missing."""

    times: tuple[float, ...]  # all of the experiment
    at: Indices
    channel: Indices
    ends: Array  # two rows, on the scale of the noise
    per_log: Array  # 0 where that is linear
    distributions: np.ndarray

    @classmethod
    def of(cls, grid: DataGrid, channels: Sequence[Channel]) -> CensoredRows:
        own = [channels[column] for column in grid.censored[1]]
        per_log = np.array([PER_LOG[channel.transformation] for channel in own])
        distributions = np.array([channel.distribution for channel in own])
        return cls(tuple(grid.times), *grid.censored, grid.censoring_ends, per_log, distributions)

    def score(self, rdata: Any, sensitive: bool) -> tuple[float, Array | None, Array | None]:
        """The value, and its gradient and Gauss-Newton Hessian by AMICI's parameters."""
        y, sigma = rdata.y[self.at, self.channel], rdata.sigmay[self.at, self.channel]
        with np.errstate(all="ignore"):
            y = np.where((self.per_log > 0) & (y < lib.CENSORED_FLOOR), lib.CENSORED_FLOOR, y)
            mean = np.where(self.per_log > 0, np.log(y) * self.per_log, y)
            terms = censored_terms(
                (self.ends[0] - mean) / sigma, (self.ends[1] - mean) / sigma, self.distributions
            )
            value = float(terms.value.sum()) if (sigma > 0).all() else np.nan
            if not sensitive:
                return value, None, None
            slope = (
                np.where(self.per_log > 0, self.per_log / y * (y > lib.CENSORED_FLOOR), 1.0) / sigma
            )
            means = rdata.sy[self.at, :, self.channel] * slope[:, None]
            scales = rdata.ssigmay[self.at, :, self.channel] / sigma[:, None]
        gradient = terms.by_mean @ means + terms.by_log_scale @ scales
        return value, gradient, means.T @ (means * terms.curvature[:, None])
