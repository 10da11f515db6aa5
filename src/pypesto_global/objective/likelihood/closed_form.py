"""Which scale, offset and noise parameters the kernel solves in closed form, and by which one."""

from __future__ import annotations

import numpy as np

from ...arrays import Array
from ...kernel.binding import distribution, lib, structure
from ...problem.noise import figures_of
from ...simulation.design import Design
from .inner_parameters import InnerParameters

_MEANS = {
    "alone": lib.ALONE,
    "paired": lib.PAIRED,
    "log": lib.LOGGED,
    "tied": lib.TIED,
    "offset": lib.OFFSET,
}
_KINDS = _MEANS | {"sigma": lib.SIGMA}


class ClosedForms:
    def __init__(
        self, design: Design, inner: InnerParameters, allowed: set[int], lower: Array
    ) -> None:
        """`lower` is linear, for the full parameter vector."""
        kinds, partners = _classify(design, inner, allowed, lower)
        sigmas = kinds["sigma"]
        power = np.zeros(len(lower) + 2)
        power[sigmas] = [_power_of(design, inner.sigma == p) for p in sigmas]
        self.of_mean = np.array(
            [p for name in _MEANS for p in kinds[name]] + partners, dtype=np.intp
        )
        self.members = np.array([*self.of_mean, *sigmas], dtype=np.intp)
        kind, partner = np.zeros((2, len(lower) + 2), dtype=int)
        for name, number in _KINDS.items():
            kind[kinds[name]] = number
        partner[kinds["paired"]] = partners
        is_coupled = bool(kinds["tied"]) or any(
            len(used := set(inner.sigma[(inner.scale == p) | (inner.offset == p)])) > 1
            and not used.isdisjoint(sigmas)
            for p in self.of_mean
        )
        self.structure = structure(
            "ClosedForms",
            count=len(self.members),
            index=self.members,
            kind=kind,
            partner=partner,
            power=power,
            is_coupled=is_coupled,
        )


def _classify(
    design: Design, inner: InnerParameters, allowed: set[int], lower: Array
) -> tuple[dict[str, list[int]], list[int]]:
    """The parameters by their formula, and the offset of each paired scale."""
    kinds: dict[str, list[int]] = {name: [] for name in _KINDS}
    partners = []
    linear = design.transformation == "lin"
    normal = figures_of(design.distribution, "is_least_squares")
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
    kinds["sigma"] = [
        p for p in allowed.intersection(inner.sigma) if _power_of(design, inner.sigma == p)
    ]
    return kinds, partners


def _power_of(design: Design, rows: np.ndarray) -> float:
    """That of their misfit, which gives their sigma a closed form. 0 if they share none."""
    first, *others = set(design.distribution[rows])
    return 0.0 if others else float(distribution(first).power)
