"""What one evaluation asks for and returns."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, Protocol

from ...arrays import Array, Indices
from ...simulation.interface import Accuracy


class Quantity(IntEnum):
    VALUE = 0
    RESIDUALS = 1
    GRADIENT = 2
    JACOBIAN = 3


@dataclass(slots=True)
class Evaluation:
    value: float  # inf if the evaluation failed
    point: Array  # all free parameters, with those that were solved in closed form
    exact: bool = False  # whether the user's own objective gave the value
    failure: str = ""
    violation: float = 0.0  # of limits on the outputs; known only where the value is exact
    # The mean squared residual. A change of the value that is well below it means nothing.
    variance: float = math.nan
    deviations: Array | None = None  # simulation minus data
    weights: Array | float = 1.0
    jacobian: Array | None = None  # of weights * deviations
    gradient: Array | None = None
    hessian: Array | None = None  # positive semi-definite
    # Half the sum of squares, where the value comes from another function than the residuals.
    squares: float | None = None

    @property
    def unit(self) -> float:
        """The size of a change in the value that matters."""
        if self.variance > 0:
            return self.variance
        return min(1.0, max(1e-2 * abs(self.value), 1e-8))


AMICI, GENERATED = "amici", "generated"


class Engine(NamedTuple):
    """Which simulator steers the search, and why if it is not the generated one."""

    name: str | None = None  # None for an objective with no model
    reason: str | None = None


class Model(Protocol):
    """The objective as a function of the parameters that are searched."""

    n_free: int
    searched: Indices  # positions among the free parameters
    route: str  # how it is evaluated: "plain", "loose", "fast" or "adjoint"
    engine: Engine
    has_residuals: bool
    has_gradient: bool
    has_jacobian: bool
    is_exact: bool  # every evaluation comes from the user's own objective
    roughest: Accuracy
    derivative_work: float  # in evaluations of the value; an estimate that needs no clock
    calls_for_residuals: int
    deadline: float  # on the monotonic clock; derivatives that would pass it may be given up

    @property
    def data_sizes(self) -> Array | None:
        """Per residual, what a deviation is small or large against. None without data."""

    def evaluate(self, x: Array, quantity: Quantity, accuracy: Accuracy) -> Evaluation: ...

    def value_at(self, point: Array, accuracy: Accuracy) -> float:
        """What the search would be told at a vector of all free parameters."""

    def verify(self, point: Array) -> Evaluation:
        """The user's own objective at a vector of all free parameters."""
