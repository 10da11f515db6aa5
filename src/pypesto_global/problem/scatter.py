"""Whether the scatter of data goes with their size as their kind of noise says."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import Array

ADDITIVE, PROPORTIONAL, COMBINED = KINDS = ("additive", "proportional", "combined")
_LEVEL = 0.002  # the chance of a false alarm
_LEAST_POINTS = 8
_LEAST_RATIO = 2.0  # of the scatter at the two ends; less does no harm to an interval
_ROUNDING = 5e-3  # Relative scatter below this is that of data without noise.


def wrong_noise(name: str, kind: str, sizes: Array, spreads: Array) -> tuple[str, float] | None:
    """A sentence and its p-value. `spreads` are independent measures of scatter, in data units.

    Spearman's test needs no law for the noise, and no outlier can sway it.
    """
    sizes, spreads = np.abs(sizes), np.abs(spreads)
    order = np.argsort(sizes)[np.sum(sizes == 0) * (kind == PROPORTIONAL) :]
    sizes, spreads, n = sizes[order], spreads[order], len(order)
    if kind == COMBINED or n < _LEAST_POINTS or sizes[0] == sizes[-1]:
        return None
    third, sign = n // 3, 1 if kind == ADDITIVE else -1
    scatter = spreads if kind == ADDITIVE else spreads / sizes
    calm, wild = (scatter[:third], scatter[-third:])[::sign]
    is_exact = np.mean(spreads <= _ROUNDING * sizes) > 0.75
    if is_exact or not np.mean(wild) > _LEAST_RATIO * np.mean(calm):
        return None
    rho = sign * np.corrcoef(pd.Series(sizes).rank(), pd.Series(scatter).rank())[0, 1]
    p = float(special.stdtr(n - 2, -rho * math.sqrt((n - 2) / max(1 - rho**2, 1e-12))))
    if not p < _LEVEL:
        return None
    course, other = ("grows", PROPORTIONAL) if kind == ADDITIVE else ("does not grow", ADDITIVE)
    return (
        f"the scatter of {name} {course} in step with its value, but its noise is taken as {kind}. "
        f"That misleads the fit and its intervals. With `new`, choose --noise {other} or --noise "
        f"{COMBINED}."
    ), p
