"""The coordinates that a search moves in."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...kernel.binding import structure
from ..likelihood.evaluation import Evaluation

_LN10 = np.log(10.0)
_WIDE = 100.0  # the ratio of the bounds from which a linear parameter is searched by its logarithm


def check_bounds(lower: Array, upper: Array, names: Sequence[str]) -> None:
    with np.errstate(over="ignore", invalid="ignore"):
        unbounded = ~np.isfinite(upper - lower)
    for faulty, fault in ((unbounded, "infinite or missing"), (lower > upper, "crossed")):
        if faulty.any():
            listed = ", ".join(name for name, bad in zip(names, faulty, strict=True) if bad)
            raise InputError(
                f"A global search needs finite bounds, but those of {listed} are {fault}. "
                "Give each a finite range, or fix it."
            )


def is_wide(lower: Array, upper: Array, scales: Sequence[str]) -> np.ndarray:
    return (np.array(scales, dtype=str) == "lin") & (lower > 0) & (upper >= _WIDE * lower)


class Box:
    def __init__(self, lower: Array, upper: Array, scales: Sequence[str], take_logs: bool) -> None:
        """With `take_logs`, a linear parameter that spans decades is searched by its logarithm."""
        self._bounds = lower, upper
        logarithmic = is_wide(lower, upper, scales) & take_logs
        self.is_linear = (np.array(scales, dtype=str) == "lin") & ~logarithmic
        self.is_log, self._logs = logarithmic, np.flatnonzero(logarithmic)
        self.decades = np.where(np.array(scales, dtype=str) == "log", 1 / _LN10, 1.0)  # per unit
        self.lower, self.upper = self.inward(lower), self.inward(upper)
        self.width = self.upper - self.lower
        self.safe_width = np.where(self.width > 0, self.width, 1.0)  # to divide by

    def for_kernel(self) -> Any:
        """The kernel's Bounds."""
        ends = {"lower": self.lower, "upper": self.upper}
        return structure("Bounds", n=len(self.lower), is_log=self.is_log, **ends)

    def inward(self, x: Array) -> Array:
        z = np.clip(x, *self._bounds)
        z[self._logs] = np.log10(z[self._logs])
        return z

    def outward(self, z: Array) -> Array:
        if not self._logs.size:
            return z.copy()
        x = z.copy()
        x[self._logs] = 10.0 ** z[self._logs]
        return np.minimum(np.maximum(x, self._bounds[0]), self._bounds[1])

    def large_steps(self, x: Array) -> Array:
        """A change of each parameter that would be a large one, on the problem's own scales."""
        steps = np.where(self.is_linear, np.maximum(np.abs(x), 1e-3 * self.width), 1.0)
        steps[self._logs] = x[self._logs]
        return steps

    def typical(self) -> Array:
        """The middle, but with all logarithms at their common mean.

        One parameter's bounds say little, and in a model's units its constants are alike in size.
        """
        point, is_log = (self.lower + self.upper) / 2, ~self.is_linear
        if is_log.any():
            point[is_log] = np.mean((point * self.decades)[is_log]) / self.decades[is_log]
        return np.clip(point, self.lower + 0.15 * self.width, self.upper - 0.15 * self.width)

    def unit(self, z: Array) -> Array:
        return (z - self.lower) / self.safe_width

    def convert_derivatives(self, evaluation: Evaluation, x: Array) -> None:
        if not self._logs.size:
            return
        slope = np.ones(len(x))
        slope[self._logs] = _LN10 * x[self._logs]
        if evaluation.gradient is not None:
            evaluation.gradient = evaluation.gradient * slope
        if evaluation.jacobian is not None:
            evaluation.jacobian = evaluation.jacobian * slope
        if evaluation.hessian is not None:
            evaluation.hessian = evaluation.hessian * np.outer(slope, slope)
