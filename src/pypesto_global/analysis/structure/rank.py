"""The directions in which no output changes (Stigter and Molenaar 2015).

A singular value of the sensitivities is *real* if it stands well above its error, which a
looser tolerance shows. One such point proves a rank. The other values count as 0 only if they are
tiny, and far below the real ones, at two points. Else what they concern is undecided.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...arrays import Array
from .sensitivities import Sample

_RESOLVED = 3e-8  # Below this, a value may be an error that no tolerance changes.
_ZERO = 1e-6  # the largest singular value, of unit columns, that can stand for 0
_GAP = 300.0


class Kernel(NamedTuple):
    values: Array  # of the point
    rank: int
    axes: Array  # rows that span it, for unit columns
    sizes: Array  # of the columns
    is_involved: np.ndarray  # per parameter
    is_clear: bool
    error: float  # of its direction

    @property
    def in_logs(self) -> Array:
        """Orthonormal rows, in the logarithms of the parameters."""
        rows = np.where(self.is_involved, self.axes / self.sizes, 0.0)
        return np.linalg.qr(rows.T)[0].T


def kernel_of(sample: Sample, rank: int | None = None) -> Kernel:
    """`rank` is given where other points have shown it."""
    sizes, errors = (np.linalg.norm(table, axis=0) for table in (sample.slopes, sample.errors))
    has_effect = sizes > np.maximum(1e-14 * sizes.max(initial=0.0), errors)
    sizes, n = np.where(has_effect, sizes, 1.0), len(sizes)
    unit = sample.slopes * has_effect / sizes
    _, singular, axes = np.linalg.svd(np.vstack([unit, np.zeros((n, n))]), full_matrices=False)
    if rank is None:
        changes = np.linalg.norm(sample.errors * has_effect / sizes @ axes.T, axis=0)
        is_real = singular > np.maximum(changes / 5, _RESOLVED)
        rank = int(np.flatnonzero(is_real).max(initial=-1) + 1)
    least, rest = singular[:rank].min(initial=1.0), singular[rank:].max(initial=0.0)
    # An error of that size turns the kernel by as much over the least real value.
    blur = np.linalg.norm(axes[:rank].T / singular[:rank], axis=1) * max(rest, 1e-15)
    is_involved = np.linalg.norm(axes[rank:], axis=0) > np.minimum(30 * blur + 1e-9, 0.01)
    is_clear = rest < _ZERO and least > _GAP * rest
    return Kernel(
        sample.values,
        rank,
        axes[rank:],
        sizes,
        is_involved,
        bool(is_clear),
        float(blur[is_involved].max(initial=0.0)),
    )
