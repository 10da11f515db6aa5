"""Points that fit nearly as well as the best one, and lie far from it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..arrays import Array
from ..objective.accounting.budget import Budget
from ..objective.cost import Cost
from ..optimization.descent.base import DescentSettings
from ..optimization.descent.gauss_newton import Regularizer
from ..optimization.descent.solvers import choose, descend

_MOST_TRIES = 60


def distant_fits(
    cost: Cost, x: Array, best: float, rise: float, rng: np.random.Generator
) -> Iterator[Array]:
    """Each parameter in turn is thrown toward a bound, and the others follow it if they can."""
    box, aside = cost.box, Cost(cost.model, cost.box, Budget())
    aside.verifier.verifies = False
    for throw in rng.permutation(2 * len(x))[:_MOST_TRIES]:
        z, (index, is_up) = cost.position(x), divmod(int(throw), 2)
        z[index] += rng.uniform(0.5, 1.0) * ((box.upper if is_up else box.lower)[index] - z[index])
        settings, springs = DescentSettings(rival=best, patience=3), Regularizer(z, 1e-3, index)
        solver = choose(aside, "auto")
        end = descend(aside, z, solver, settings, True, regularizer=springs, rival=best)
        if end.merit < best + rise:
            yield box.outward(end.z)
