"""Fits of a problem with some parameters held or tied, and their test against the full one."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, field, replace

import numpy as np
import petab.v1 as petab
from scipy import special

from ...arrays import Array
from ...objective.accounting.budget import Budget
from ...objective.cost import Cost
from ...objective.host.copies import likelihood_and_chi2
from ...objective.likelihood.prepared import PreparedProblem
from ...objective.likelihood.routes import Route, Trust, model_for
from ...objective.setup import box_of
from ...optimization.descent.base import DescentSettings
from ...optimization.descent.solvers import choose, solve
from ...simulation.amici.quiet import lean_host


@dataclass(frozen=True)
class Simplified:
    """Parameters are counted as in the full vector, and are on their own scales."""

    x: Array
    value: float = math.nan  # of the likelihood alone
    held: dict[int, float] = field(default_factory=dict)
    tied: dict[int, int] = field(default_factory=dict)  # to the one that stands for it
    n_inner: int = 0  # degrees of freedom of steps within the range of their parameter
    n_on_boundary: int = 0

    def holding(self, index: int, value: float) -> Simplified:
        x = self.x.copy()
        x[[index, *(own for own, other in self.tied.items() if other == index)]] = value
        return replace(self, x=x, held=self.held | {index: value})

    def at_zero(self, index: int, problem: PreparedProblem) -> Simplified:
        scale = problem.x_scales[index]
        is_edge = scale != "lin" or bool(problem.lb_full[index] >= 0)
        with np.errstate(divide="ignore"):
            own = self.holding(index, float(petab.scale(0.0, scale)))
        return replace(
            own, n_inner=self.n_inner + (not is_edge), n_on_boundary=self.n_on_boundary + is_edge
        )

    def tying(self, index: int, other: int) -> Simplified:
        tied = {own: other if to == index else to for own, to in self.tied.items()} | {index: other}
        x = self.x.copy()
        x[[other, *(own for own, to in tied.items() if to == other)]] = x[[index, other]].mean()
        return replace(self, x=x, tied=tied, n_inner=self.n_inner + 1)


def fitted(start: Simplified, trust: Trust, problem: PreparedProblem) -> Simplified:
    """By one descent on the likelihood alone. A tie redirects what a parameter sets."""
    assert problem.parts
    own = problem.holding(start.held | {index: start.x[index] for index in start.tied})
    own.priors, design = [], copy.copy(problem.parts.design)
    to = np.r_[np.arange(problem.dim_full), -1]
    to[list(start.tied)] = list(start.tied.values())
    design.conditions = [replace(c, source=to[c.source]) for c in design.conditions]
    own.parts = own.parts_on_amici = own.parts_of(design)
    free, x = own.x_free_indices, start.x.copy()
    model = model_for(own, Route(closed_forms=bool(own.dim)), trust)
    with lean_host():
        if len(model.searched):
            cost = Cost(model, box_of(own, model.searched), Budget())
            cost.verifier.verifies = False
            settings = DescentSettings(polish=True, is_final=False, tolerance=1e-4, patience=15)
            end = solve(cost, cost.position(x[free]), choose(cost, "auto"), settings)[0]
            x[free] = end.x if end.value < math.inf else x[free]
        x = x[to[:-1]]
        value = -likelihood_and_chi2(problem.objective, x)[0]
    return replace(start, x=x, value=value if math.isfinite(value) else math.inf)


def p_value(statistic: float, n_inner: int, n_on_boundary: int, dof: int | None = None) -> float:
    """Of a likelihood ratio. With `dof`, the variance was taken from so many residuals.

    Each rate at its boundary counts with the chance 1/2 (Self and Liang 1987). That is exact if
    the estimates of those rates are independent.
    """
    if not statistic > 0 or not n_inner + n_on_boundary:
        return 1.0
    counts = np.arange(n_on_boundary + 1)
    weights, k = special.binom(n_on_boundary, counts) / 2.0**n_on_boundary, n_inner + counts
    weights, k = weights[k > 0], k[k > 0]
    tails = special.fdtrc(k, dof, statistic / k) if dof else special.chdtrc(k, statistic)
    return float(weights @ tails)
