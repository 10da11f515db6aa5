"""What a search may ask of a problem."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...arrays import Array
from ...objective.cost import Cost
from ...simulation.interface import Accuracy
from ..descent import detours
from ..descent.base import DescentSettings
from ..descent.gauss_newton import Regularizer, gauss_newton, is_compiled
from ..descent.solvers import Descent, choose, descend
from .agreement import judged_end
from .segments import SearchThreads, Segments


class Landscape:
    """All that a search may know of the problem."""

    def __init__(
        self,
        cost: Cost,
        local_solver: Any,
        shortcuts: bool,
        cores: int = 1,
        ahead: SearchThreads | None = None,
    ) -> None:
        """`ahead` has searched while AMICI's model was built."""
        self._cost, self._shortcuts = cost, shortcuts
        self.lower, self.upper, self.width = cost.box.lower, cost.box.upper, cost.box.width
        self.dim, self.is_linear = len(self.lower), cost.box.is_linear
        self.cores, self._ahead = cores, ahead
        self.model_size = cost.model.size  # 0 unless it is generated code
        self._typical = cost.box.typical()
        self.max_evals = cost.meter.budget.max_evals
        self.wanted_searches = cost.meter.budget.wanted_searches
        self.ends_on_evidence = cost.meter.budget.ends_on_evidence
        self.has_residuals = cost.model.has_residuals
        self.has_derivatives = cost.model.has_gradient or cost.model.has_residuals
        self.derivative_work = cost.model.derivative_work
        self.is_simulated = cost.model.engine.name is not None
        self.has_local_solver = local_solver is not None
        self.solver_is_named = local_solver != "auto"
        self.solver = choose(cost, local_solver or "auto")
        self.is_in_kernel = is_compiled(cost) and self.solver is gauss_newton

    def values(self, points: Array) -> Array:
        """The merit of each row. Rows that violate constraints are moved, in place."""
        return self._cost.values(points)

    def value(self, point: Array) -> float:
        if self._cost.constraints:
            point[:] = self._cost.repaired(point)
        return self._cost.value(point)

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
        chosen = choose(self._cost, solver) if solver else self.solver
        settings = DescentSettings(
            tolerance=1e-4,
            patience=patience,
            stays_rough=stays_rough,
            published=not self._shortcuts,
        )
        return descend(
            self._cost, start, chosen, settings, self._shortcuts, independent, regularizer, rival
        )

    def refine(self, start: Array, tolerance: float, patience: float = math.inf) -> Descent:
        """Without a limit on its patience, it is the run's last."""
        settings = DescentSettings(
            polish=True, is_final=patience == math.inf, tolerance=tolerance, patience=patience
        )
        return descend(self._cost, start, self.solver, settings)

    def note_search_end(self, z: Array, merit: float, unit: float) -> float:
        """Count an independent search that ended there. Returns the merit that stands."""
        merit, margin, end = self._cost.replay_log.remember(
            lambda: judged_end(self._cost, z, merit, unit)
        )
        self._cost.record.searches += ((merit, margin),)
        self._cost.record.search_ends += (end,)
        return float(merit)

    @property
    def search_ends(self) -> list[float]:
        """The merits at which independent searches have ended."""
        return [merit for merit, _ in self._cost.record.searches]

    @property
    def best(self) -> tuple[Array | None, float]:
        """The best point of the run that has not been refuted, and its merit."""
        point = self._cost.record.best
        return self._cost.position(point.x) if point.x.size else None, point.merit

    @property
    def work(self) -> float:
        """So far, in evaluations of the value."""
        return self._cost.record.work

    def sharp_value(self, point: Array) -> float:
        return self._cost.value(point, accuracy=Accuracy.FULL)

    def descend_finely(self) -> None:
        """For the rest of this step."""
        self._cost.roughest = max(self._cost.roughest, Accuracy.FINE)

    def lifted(self, point: Array) -> Array:
        """This and `reweighed` need the kernel; descent/detours.py says what they are for."""
        return detours.lifted(self._cost, point)

    def reweighed(self, point: Array, rng: np.random.Generator) -> Array:
        return detours.reweighed(self._cost, point, rng)

    def segments(self, revive: Callable[[Landscape, Any, dict[str, Any]], Any]) -> Segments:
        """For searches that run on threads. `revive` makes one from its options and its state."""

        def on(cost: Cost, options: Any, state: dict[str, Any]) -> Any:
            return revive(Landscape(cost, "auto", True), options, state)

        return Segments(self._cost, self.cores, on, self._ahead)

    def uniform(self, rng: np.random.Generator, count: int) -> Array:
        return self.lower + self.width * rng.random((count, self.dim))

    def near_typical(self, rng: np.random.Generator, decades: float | None = None) -> Array:
        """Logarithms within that many decades, and linear parameters anywhere.

        By default that is from one decade to the whole box, and each doubling is as likely.
        """
        per_unit = self._cost.box.decades
        farthest = np.maximum(self._typical - self.lower, self.upper - self._typical) * per_unit
        decades = decades or farthest[~self.is_linear].max(initial=1.0) ** rng.random()
        reach = np.where(self.is_linear, self.width, decades / per_unit)
        low = np.maximum(self._typical - reach, self.lower)
        high = np.minimum(self._typical + reach, self.upper)
        return low + (high - low) * rng.random(self.dim)

    def to_values(self, points: Array) -> Array:
        """The parameters themselves, where the coordinates are their logarithms."""
        logs = np.where(self.is_linear, 0.0, points * self._cost.box.decades)
        return np.where(self.is_linear, points, 10.0**logs)

    def from_values(self, values: Array) -> Array:
        """The nearest points of the box."""
        inside = np.maximum(values, self.to_values(self.lower))
        logs = np.log10(np.where(self.is_linear, 1.0, inside)) / self._cost.box.decades
        return np.clip(np.where(self.is_linear, inside, logs), self.lower, self.upper)

    def unit(self, points: Array) -> Array:
        return self._cost.box.unit(points)
