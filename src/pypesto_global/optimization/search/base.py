"""What a search is: an explicit state, a step, and the landscape that it asks for values."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from ...arrays import Array
from ...objective.cost import Cost
from ..descent.base import DescentSettings
from ..descent.gauss_newton import Regularizer, gauss_newton, is_compiled
from ..descent.solvers import Descent, choose, descend
from .agreement import judged_end


class Landscape:
    """All that a search may know of the problem."""

    def __init__(self, cost: Cost, local_solver: Any, shortcuts: bool, cores: int = 1) -> None:
        self.cost, self._shortcuts = cost, shortcuts
        self.lower, self.upper, self.width = cost.box.lower, cost.box.upper, cost.box.width
        self.dim, self.is_linear = len(self.lower), cost.box.is_linear
        self.cores = cores
        self._typical = cost.box.typical()
        self.max_evals = cost.meter.budget.max_evals
        self.wanted_searches = cost.meter.budget.wanted_searches
        self.has_residuals = cost.model.has_residuals
        self.has_derivatives = cost.model.has_gradient or cost.model.has_residuals
        self.derivative_work = cost.model.derivative_work
        self.has_local_solver = local_solver is not None
        self.solver_is_named = local_solver != "auto"
        self.solver = choose(cost, local_solver or "auto")
        self.is_in_kernel = is_compiled(cost) and self.solver is gauss_newton

    def values(self, points: Array) -> Array:
        """The merit of each row. Rows that violate constraints are moved, in place."""
        return self.cost.values(points)

    def value(self, point: Array) -> float:
        if self.cost.constraints:
            point[:] = self.cost.repaired(point)
        return self.cost.value(point)

    def descend(
        self,
        start: Array,
        solver: str | None = None,
        independent: bool = False,
        regularizer: Regularizer | None = None,
        patience: float = math.inf,
        rival: float | None = None,
        stays_rough: bool = False,
    ) -> Descent:
        """`independent` says that the start owes nothing to earlier descents.

        It may be dropped if it cannot reach the `rival`, which is by default the best value.
        """
        chosen = choose(self.cost, solver) if solver else self.solver
        settings = DescentSettings(
            tolerance=1e-4,
            patience=patience,
            stays_rough=stays_rough,
            published=not self._shortcuts,
        )
        return descend(
            self.cost, start, chosen, settings, self._shortcuts, independent, regularizer, rival
        )

    def refine(self, start: Array, tolerance: float, patience: float = math.inf) -> Descent:
        """Without a limit on its patience, it is the run's last."""
        settings = DescentSettings(
            polish=True, is_final=patience == math.inf, tolerance=tolerance, patience=patience
        )
        return descend(self.cost, start, self.solver, settings)

    def note_search_end(self, z: Array, merit: float, unit: float) -> float:
        """Count an independent search that ended there. Returns the merit that stands."""
        merit, margin = self.cost.replay_log.remember(lambda: judged_end(self.cost, z, merit, unit))
        self.cost.record.searches += ((merit, margin),)
        return float(merit)

    def uniform(self, rng: np.random.Generator, count: int) -> Array:
        return self.lower + self.width * rng.random((count, self.dim))

    def near_typical(self, rng: np.random.Generator, count: int, decades: float) -> Array:
        """Logarithms within that many decades, and linear parameters anywhere."""
        reach = np.where(self.is_linear, self.width, decades / self.cost.box.decades)
        low = np.maximum(self._typical - reach, self.lower)
        high = np.minimum(self._typical + reach, self.upper)
        return low + (high - low) * rng.random((count, self.dim))

    def to_values(self, points: Array) -> Array:
        """The parameters themselves, where the coordinates are their logarithms."""
        logs = np.where(self.is_linear, 0.0, points * self.cost.box.decades)
        return np.where(self.is_linear, points, 10.0**logs)

    def from_values(self, values: Array) -> Array:
        """The nearest points of the box."""
        inside = np.maximum(values, self.to_values(self.lower))
        logs = np.log10(np.where(self.is_linear, 1.0, inside)) / self.cost.box.decades
        return np.clip(np.where(self.is_linear, inside, logs), self.lower, self.upper)

    def unit(self, points: Array) -> Array:
        return self.cost.box.unit(points)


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

    @contextlib.contextmanager
    def running_ahead(self) -> Iterator[None]:
        """Before its first step, it may work on all cores but one."""
        yield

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
