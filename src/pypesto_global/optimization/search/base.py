"""What a search is: an explicit state, and a step that asks its landscape for values."""

from __future__ import annotations

import copy
import dataclasses
import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from ...arrays import Array
from .landscape import Landscape
from .segments import SearchThreads

Options = TypeVar("Options")
_OF_LOCAL_SEARCHES = (
    *("local_n1", "local_n2", "balance", "best_sol", "polish", "use_derivatives"),
    *("merit_filter", "distance_filter", "filter_patience"),
)


class Search(ABC, Generic[Options]):
    """The state is every attribute not in `_GIVEN`: numbers, text, arrays and lists of them."""

    _GIVEN: ClassVar[tuple[str, ...]] = ("land", "options", "rng")
    has_independent_searches: ClassVar[bool] = False

    def __init__(self, land: Landscape, options: Options, rng: np.random.Generator) -> None:
        self.land, self.options, self.rng = land, options, rng
        self.iteration = 0
        self.best, self.best_value = (land.lower + land.upper) / 2, math.inf
        # Starts that the user gave, and their values. The first step takes them in.
        self.starts, self.start_values = np.empty((0, land.dim)), np.empty(0)
        self.prepare()

    @abstractmethod
    def prepare(self) -> None:
        """Set the state before the first step, without evaluating anything."""

    @abstractmethod
    def step(self) -> None: ...

    @abstractmethod
    def receive(self, point: Array, value: float) -> None:
        """Take in a solution from another island. Called only after the first step."""

    def run_ahead(self) -> SearchThreads | None:
        """Begin on threads, if it can, what another search with this seed will take over."""
        return None

    def reseed(self, rng: np.random.Generator) -> None:
        """Before its first step."""
        self.rng = rng

    def close(self, keeps_early_work: bool) -> None:
        """End any threads. What they have done ahead of their turn is kept, or dropped."""

    def unused_options(self) -> dict[str, str]:
        """Those that cannot act on this problem with these settings, each with the reason."""
        unused = {"cores": "only the default search of eSS and saCeSS runs on threads"}
        if not self.land.has_local_solver:
            unused |= dict.fromkeys(_OF_LOCAL_SEARCHES, "there is no local solver")
        return unused

    @property
    def polishes(self) -> bool:
        """Whether the run ends with a tight descent from the best point."""
        return self.land.has_local_solver

    def population(self) -> tuple[Array, Array]:
        """The points that the search works with, and their values."""
        return self.starts, self.start_values

    def settings(self) -> dict[str, Any]:
        """The options that a reconfiguration changes."""
        names = ("dim_refset", "local_n2", "balance")
        return {name: getattr(self.options, name) for name in names if hasattr(self.options, name)}

    def reconfigure(self, settings: dict[str, Any]) -> None:
        self.options = dataclasses.replace(self.options, **settings)  # type: ignore[type-var]

    def note(self, point: Array, value: float) -> bool:
        is_best = bool(value < self.best_value)
        if is_best:
            self.best, self.best_value = point.copy(), float(value)
        return is_best

    def evaluate(self, points: Array) -> Array:
        values = self.land.values(points)
        if len(values):
            lowest = values.argmin()
            self.note(points[lowest], values[lowest])
        return values

    def with_starts(self, points: Array, values: Array) -> tuple[Array, Array]:
        return np.vstack([self.starts, points]), np.concatenate([self.start_values, values])

    def state(self) -> dict[str, Any]:
        own = {name: value for name, value in vars(self).items() if name not in self._GIVEN}
        return copy.deepcopy(own) | {"rng": self.rng.bit_generator.state}

    def restore(self, state: dict[str, Any]) -> None:
        self.rng.bit_generator.state = state["rng"]
        vars(self).update({name: value for name, value in state.items() if name != "rng"})
