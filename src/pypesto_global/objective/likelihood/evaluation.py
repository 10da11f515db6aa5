"""What one evaluation asks for and returns."""

from __future__ import annotations

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

from ...arrays import Array, Indices
from ...kernel.binding import ffi
from ...simulation.interface import Accuracy
from .limits import Limits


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


class Model(ABC):
    """The objective as a function of the parameters that are searched.

    Callers ask what it can do, and never which class it has.
    """

    n_free: int
    searched: Indices  # positions among the free parameters
    route: str  # how it is evaluated: "plain", "loose", "fast" or "adjoint"
    engine = Engine()
    has_residuals: bool
    has_gradient: bool
    has_jacobian: bool
    is_exact = False  # whether every evaluation comes from the user's own objective
    roughest: Accuracy
    derivative_work: float  # in evaluations of the value; an estimate that needs no clock
    calls_for_residuals = 1
    deadline = math.inf  # on the monotonic clock; derivatives that would pass it may be given up
    limits: Limits | None = None
    # Whether the kernel evaluates it with no call into Python, so that threads can work at once.
    runs_in_kernel = False
    size = 0.0  # of generated code: about in proportion to the time of a Jacobian, on any machine
    is_slow = False  # whether an evaluation may take seconds, and must then be able to be cancelled

    most_threads = 1  # over which an evaluation is worth spreading
    crew: Any = ffi.NULL  # the kernel's, while threads help with each evaluation

    @contextlib.contextmanager
    def on_threads(self, count: int) -> Iterator[None]:
        """Meanwhile an evaluation is spread over so many, or over `most_threads`."""
        yield

    @property
    def data_sizes(self) -> Array | None:
        """Per residual, what a deviation is small or large against. None without data."""
        return None

    @abstractmethod
    def evaluate(self, x: Array, quantity: Quantity, accuracy: Accuracy) -> Evaluation: ...

    def evaluate_gradient(self, x: Array, accuracy: Accuracy) -> Evaluation:
        """The value and, if there is one, the gradient, in the cheapest way."""
        return self.evaluate(
            x, Quantity.GRADIENT if self.has_gradient else Quantity.VALUE, accuracy
        )

    @abstractmethod
    def value_at(self, point: Array, accuracy: Accuracy) -> float:
        """What the search would be told at a vector of all free parameters."""

    @abstractmethod
    def verify(self, point: Array) -> Evaluation:
        """The user's own objective at a vector of all free parameters."""

    def second_opinion(self, x: Array, quantity: Quantity, accuracy: Accuracy) -> Evaluation | None:
        """By another simulator, after a failure. None if there is none to ask."""
        return None

    def cancel(self, is_cancelled: bool = True) -> None:  # noqa: B027
        """From another thread, this makes the running evaluation and all later ones fail."""
