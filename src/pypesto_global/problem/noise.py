"""The distributions of the measurement noise, and the scales on which it can act.

A distribution is defined here and in the kernel's distributions.c, under the name that PEtab and
AMICI have for it. All figures are for the noise scale 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from ..arrays import Array

PER_LOG = {"lin": 0.0, "log": 1.0, "log10": 1 / math.log(10.0)}


@dataclass(frozen=True)
class Distribution:
    name: str
    sd: float
    reach: float  # from the mean, within which 95 % of it lie
    mean_information: float  # Fisher's, about the mean
    scale_information: float  # and about the logarithm of the scale
    draw: Callable[[np.random.Generator, int], Array]
    is_least_squares: bool = False  # Then chi2 has its law, and scales have closed forms.


NORMAL = Distribution(
    "normal", 1.0, NormalDist().inv_cdf(0.975), 1.0, 2.0, np.random.Generator.standard_normal, True
)
_LAPLACE = Distribution(
    "laplace", math.sqrt(2), math.log(20), 1.0, 1.0, lambda rng, n: rng.laplace(size=n)
)
DISTRIBUTIONS = {distribution.name: distribution for distribution in (NORMAL, _LAPLACE)}


def figures_of(names: np.ndarray, figure: str) -> np.ndarray:
    """One field of each of the named distributions."""
    kinds, positions = np.unique(names, return_inverse=True)
    return np.array([getattr(DISTRIBUTIONS[kind], figure) for kind in kinds])[positions]


def drawn(names: np.ndarray, rng: np.random.Generator) -> Array:
    noise = np.empty(len(names))
    for kind in np.unique(names):
        noise[names == kind] = DISTRIBUTIONS[kind].draw(rng, int((names == kind).sum()))
    return noise


def on_noise_scale(values: Array, per_log: Array) -> Array:
    """A value below zero counts as zero where there is a logarithm to take."""
    with np.errstate(all="ignore"):
        return np.where(per_log > 0, np.log(np.maximum(values, 0.0)) * per_log, values)
