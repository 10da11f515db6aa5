"""The user's problem, taken apart once. The layers above ask this, and not its objective."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pypesto
from pypesto.objective import AggregatedObjective, NegLogParameterPriors
from pypesto.problem import HierarchicalProblem

from ...arrays import Array, Indices
from ...simulation.design import Design
from ..host.bare_objective import read_design
from ..host.designs import described_design
from ..host.hierarchical import Flattened
from ..host.load import integrator_of, studies_of, study_of
from ..host.objective import amici_parts, description_of, is_plain_likelihood, summands
from ..host.priors import LOG_OF_BASE, support
from .inner_parameters import InnerParameters
from .limits import Limits

_REACH = 100.0  # times the size of a parameter without bounds


@dataclass(frozen=True)
class Parts:
    """What the fast path needs of one likelihood."""

    design: Design
    inner: InnerParameters
    priors: list[dict[str, Any]]
    limits: Limits | None = None


class PreparedProblem(pypesto.Problem):
    """A shallow copy of the problem, for the length of one call, in which nobody changes it."""

    def __init__(self, problem: pypesto.Problem, objective: Any = None) -> None:
        self.original: pypesto.Problem = problem
        if isinstance(problem, PreparedProblem):
            self.original = problem.original
        self.__dict__.update({name: vars(problem)[name] for name in vars(self.original)})
        self.objective = problem.objective if objective is None else objective
        self.is_hierarchical = isinstance(self.original, HierarchicalProblem)
        self.inner_names = list(self.original.inner_x_names) if self.is_hierarchical else []
        # The hierarchical problem that this one stands for, and the fit that it is looked at from.
        self.flattened: Flattened | None = getattr(problem, "flattened", None)
        self.centre: Array | None = getattr(problem, "centre", None)
        every = summands(self.objective)
        self.prior_objectives = [s for s in every if type(s) is NegLogParameterPriors]
        self.likelihoods = [s for s in every if type(s) is not NegLogParameterPriors]
        # Those of a subclass too, whose own code may add to them.
        self.priors = [
            p for s in every if isinstance(s, NegLogParameterPriors) for p in s.prior_list
        ]
        self.amici_parts = amici_parts(self.objective)
        self.amici = self.amici_parts[0] if len(self.amici_parts) == 1 else None
        self.study, self.integrator = study_of(self), integrator_of(self)

        self.studies, self.has_model = studies_of(self), bool(self.amici_parts)

    def __getstate__(self) -> dict[str, Any]:
        made = ("parts", "parts_on_amici", "summands")
        return {name: value for name, value in vars(self).items() if name not in made}

    @cached_property
    def parts(self) -> Parts | None:
        """None unless the objective is AMICI's likelihood and priors, in a form that is covered."""
        if not self._is_covered:
            return None
        return self.parts_of(described_design(self.likelihoods[0], self) or self._read_design())

    @cached_property
    def parts_on_amici(self) -> Parts | None:
        """For simulations by the objective's own model, where pyPESTO's importer compiled it."""
        if self._is_covered and not description_of(self.likelihoods[0]):
            return self.parts_of(self._read_design())
        return self.parts

    @property
    def _is_covered(self) -> bool:
        return len(self.likelihoods) == 1 and is_plain_likelihood(self.likelihoods[0])

    def _read_design(self) -> Design | None:
        return read_design(self.likelihoods[0], self.fixed_values(), self._free)

    @property
    def _free(self) -> Indices:
        return np.array(self.x_free_indices, dtype=np.intp)

    def parts_under(self, limits: Limits | None) -> Parts | None:
        if not (limits and self._is_covered):
            return self.parts
        if design := described_design(limits.objective, self):
            design.limit_rows_from(limits.n_data)
        return self.parts_of(design, limits)

    def parts_of(self, design: Design | None, limits: Limits | None = None) -> Parts | None:
        if design is None:
            return None
        return Parts(design, InnerParameters(design, self._free), self.priors, limits)

    @cached_property
    def summands(self) -> list[PreparedProblem]:
        """One for each likelihood. The priors go with the first."""
        if len(self.likelihoods) < 2:
            return [self]
        first = AggregatedObjective([self.likelihoods[0], *self.prior_objectives])
        return [PreparedProblem(self, objective) for objective in (first, *self.likelihoods[1:])]

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """Of the free parameters, narrowed to where no prior is zero.

        A scale, an offset or a sigma needs none, since its closed form needs none. It gets a range
        in which a profile can move.
        """
        lower, upper = np.array(self.lb_full, dtype=float), np.array(self.ub_full, dtype=float)
        for prior in self.priors:
            (low, high), index = support(prior), prior["index"]
            if low <= upper[index] and lower[index] <= high:
                lower[index], upper[index] = max(lower[index], low), min(upper[index], high)
        is_open = np.isinf(lower) | np.isinf(upper)
        if is_open[self.x_free_indices].any() and (parts := self.parts):
            largest = np.nanmax(np.abs(parts.design.data), initial=0.0)
            for index in filter(is_open.__getitem__, parts.inner.neutral):
                middle = 1.0 if self.centre is None else self.centre[index]
                middle = np.clip(middle, lower[index], upper[index])
                is_offset = not parts.inner.neutral[index]
                reach = _REACH * (max(abs(middle), largest * is_offset) or 1.0)
                lower[index] = np.nan_to_num(lower[index], neginf=middle - reach)
                upper[index] = np.nan_to_num(upper[index], posinf=middle + reach)
        return lower[self.x_free_indices], upper[self.x_free_indices]

    def seen_from(self, x: Array) -> PreparedProblem:
        """With the ranges of parameters without bounds around this fit."""
        if np.isfinite([self.lb, self.ub]).all():
            return self
        own = PreparedProblem(self)
        own.centre = np.array(self.get_full_vector(x), dtype=float)
        own._share_parts_of(self)
        return own

    def fixed_values(self) -> Array:
        """A vector of all parameters, with 0 for the free ones."""
        full = np.zeros(self.dim_full)
        full[self.x_fixed_indices] = self.x_fixed_vals
        return full

    def holding(self, values: dict[int, float]) -> PreparedProblem:
        """With further parameters fixed. Unlike `fix_parameters`, it leaves the objective alone."""
        held = PreparedProblem(self)
        held.x_fixed_indices = [*self.x_fixed_indices, *values]
        held.x_fixed_vals = [*self.x_fixed_vals, *values.values()]
        held._share_parts_of(self)
        return held

    def widened(self, factor: float) -> PreparedProblem:
        """With each bound that much further out. One at 0 stays, since it is a sign."""
        wide, (lower, upper) = PreparedProblem(self), np.array([self.lb_full, self.ub_full], float)
        lower[self.x_free_indices], upper[self.x_free_indices] = self.bounds
        logs = np.array([LOG_OF_BASE[scale] for scale in self.x_scales])
        step = math.log(factor) / np.where(logs > 0, logs, 1.0)
        wide.lb_full = np.where(logs > 0, lower - step, np.minimum(lower / factor, lower * factor))
        wide.ub_full = np.where(logs > 0, upper + step, np.maximum(upper / factor, upper * factor))
        wide._share_parts_of(self)
        return wide

    def for_thread(self) -> PreparedProblem:
        """With an objective of its own, which no other thread calls."""
        own = PreparedProblem(self, copy.deepcopy(self.objective))
        own._share_parts_of(self)
        return own

    def _share_parts_of(self, other: PreparedProblem) -> None:
        self.parts = other.parts
        if "parts_on_amici" in vars(other):
            self.parts_on_amici = other.parts_on_amici


def take_apart(problem: pypesto.Problem) -> PreparedProblem:
    return problem if isinstance(problem, PreparedProblem) else PreparedProblem(problem)
