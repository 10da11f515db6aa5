"""The best scale, offset and noise parameters for a simulation, within their bounds.

With w = 1 / sd^2, data m and simulation h, summed over a parameter's n rows:

    scale              sum(w h (m - offset)) / sum(w h^2)
    offset             sum(w (m - scale h)) / sum(w)
    scale, log data    exp(sum(w (log m - log h)) / sum(w))
    scale, tied noise  2A / (B + sqrt(B^2 + 4An)),  A = sum(w m^2), B = sum(w m h), w without it
    sigma              root mean square of deviation / c; for Laplace noise, the mean absolute

Each is a convex problem in one variable, so clipping to the bounds is exact. A scale and an offset
with the same rows are solved together. Where the weights of a scale depend on the sigmas, the two
are solved in turn.
"""

from __future__ import annotations

from itertools import chain

import numpy as np

from ..arrays import Array, Indices
from ..simulation.design import Design
from .inner_parameters import InnerParameters

_TINY = 1e-300


class _Group:
    """Parameters that one formula solves, and their rows."""

    def __init__(self, owner: Indices, members: list[int], lower: Array, upper: Array) -> None:
        self.members = np.array(sorted(members), dtype=np.intp)
        rows = np.flatnonzero(np.isin(owner, self.members))
        self.slot = np.searchsorted(self.members, owner[rows])
        self.rows = slice(None) if len(rows) == len(owner) else rows
        self.count = np.bincount(self.slot)
        self.lower, self.upper = lower[self.members], upper[self.members]

    def __bool__(self) -> bool:
        return len(self.members) > 0

    def sum(self, values: Array) -> Array:
        return np.bincount(self.slot, values[self.rows])  # type: ignore[return-value]

    def clip(self, values: Array) -> Array:
        return np.fmin(np.fmax(values, self.lower), self.upper)


class ClosedForms:
    def __init__(
        self, design: Design, inner: InnerParameters, allowed: set[int], lower: Array, upper: Array
    ) -> None:
        """`lower` and `upper` are linear, for the full parameter vector."""
        self._inner, self._data = inner, design.data
        kinds, self.partners = _classify(design, inner, allowed, lower)
        self.kinds = dict(kinds)
        self._alone, self._paired, self._logs, self._tied = (
            _Group(inner.scale, kinds[kind], lower, upper)
            for kind in ("alone", "paired", "log", "tied")
        )
        self._partner_bounds = lower[self.partners], upper[self.partners]
        self._offsets = _Group(inner.offset, kinds["offset"], lower, upper)
        self._normal = _Group(inner.sigma, kinds["normal"], lower, upper)
        self._laplace = _Group(inner.sigma, kinds["laplace"], lower, upper)
        sigmas = kinds.pop("normal") + kinds.pop("laplace")
        self.of_mean = np.array(list(chain(*kinds.values(), self.partners)), dtype=np.intp)
        self.members = np.array([*self.of_mean, *sigmas], dtype=np.intp)
        self._log_weight = np.where(design.transformation == "log10", np.log(10.0) ** -2, 1.0)
        self.is_coupled = bool(self._tied) or any(
            len(used := set(inner.sigma[(inner.scale == p) | (inner.offset == p)])) > 1
            and not used.isdisjoint(sigmas)
            for p in self.of_mean
        )

    def solve_mean(self, values: Array, h: Array, c: Array, first_pass: bool) -> None:
        """Update the scales and offsets in `values`."""
        inner, m = self._inner, self._data
        w = (c * values[inner.sigma]) ** -2.0
        wh = w * h
        if group := self._alone:
            best = group.sum(wh * (m - values[inner.offset])) / (group.sum(wh * h) + _TINY)
            values[group.members] = group.clip(best)
        if self._paired:
            self._solve_pairs(values, w, h)
        if group := self._offsets:
            best = group.sum(w * m - wh * values[inner.scale]) / group.sum(w)
            values[group.members] = group.clip(best)
        if group := self._logs:
            weight = w * self._log_weight
            best = np.exp(group.sum(weight * np.log(m / h)) / group.sum(weight))
            values[group.members] = group.clip(best)
        if group := self._tied:
            a, b = group.sum(w * m * m), group.sum(wh * m)
            # Before the sigmas are known, least squares is the better guess.
            n = group.count * (1e-12 if first_pass else 1.0)
            values[group.members] = group.clip(2 * a / (b + np.sqrt(b * b + 4 * a * n)))

    def _solve_pairs(self, values: Array, w: Array, h: Array) -> None:
        group, m = self._paired, self._data
        total = group.sum(w)
        mean_h, mean_m = group.sum(w * h) / total, group.sum(w * m) / total
        centred = h.copy()
        centred[group.rows] -= mean_h[group.slot]
        spread, covariance = group.sum(w * centred**2) / total, group.sum(w * centred * m) / total
        scale = group.clip(covariance / (spread + _TINY))
        lower, upper = self._partner_bounds
        offset = np.fmin(np.fmax(mean_m - scale * mean_h, lower), upper)
        scale = (covariance + mean_h * (mean_m - offset)) / (spread + mean_h**2 + _TINY)
        values[group.members], values[self.partners] = group.clip(scale), offset

    def solve_sigmas(self, values: Array, relative: Array) -> None:
        """`relative` is each deviation over its standard deviation at sigma = 1."""
        if group := self._normal:
            values[group.members] = group.clip(np.sqrt(group.sum(relative**2) / group.count))
        if group := self._laplace:
            values[group.members] = group.clip(group.sum(np.abs(relative)) / group.count)


def _classify(
    design: Design, inner: InnerParameters, allowed: set[int], lower: Array
) -> tuple[dict[str, list[int]], list[int]]:
    """The parameters by their formula, and the offset of each paired scale."""
    names = ("alone", "paired", "log", "tied", "offset", "normal", "laplace")
    kinds: dict[str, list[int]] = {name: [] for name in names}
    partners = []
    linear, normal = design.transformation == "lin", ~design.is_laplace
    plain, no_offset = linear & normal & ~inner.tied, inner.offset == inner.zero
    for p in sorted(allowed.intersection(inner.scale)):
        rows = inner.scale == p
        offset = int(inner.offset[rows][0])
        if plain[rows].all():
            is_pair = offset in allowed and np.array_equal(inner.offset == offset, rows)
            kinds["paired" if is_pair else "alone"].append(p)
            partners += [offset] * is_pair
        elif (normal & no_offset)[rows].all() and lower[p] > 0:
            if (~linear & ~inner.tied)[rows].all():
                kinds["log"].append(p)
            elif (linear & inner.tied)[rows].all():
                kinds["tied"].append(p)
    has_solved_scale = np.isin(inner.scale, kinds["alone"] + kinds["paired"])
    for p in allowed.intersection(inner.offset):
        if (plain & ~has_solved_scale)[inner.offset == p].all():
            kinds["offset"].append(p)
    for p in allowed.intersection(inner.sigma):
        if len(set(normal[inner.sigma == p])) == 1:
            kinds["normal" if normal[inner.sigma == p][0] else "laplace"].append(p)
    return kinds, partners
