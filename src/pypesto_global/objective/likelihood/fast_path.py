"""The negative log-posterior of an AMICI objective, from the kernel and bare simulations."""

from __future__ import annotations

import contextlib
import copy
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ...arrays import Array
from ...kernel.binding import crew_of, ffi, lib, pointer_to
from ...simulation.amici.simulator import AmiciSimulator
from ...simulation.generated.simulator import GeneratedSimulator
from ...simulation.interface import Accuracy, Demand, SimulationFailed
from ...simulation.layout import Layout
from ..host.calculator import has_doubtful_gradient
from ..host.censoring import Terms, censored_terms
from ..host.priors import density_of
from .closed_form import ClosedForms
from .evaluation import AMICI, GENERATED, Engine, Evaluation, Model, Quantity
from .objective_model import ObjectiveModel
from .prepared import Parts, PreparedProblem
from .workspace import Workspace, fixed_parts

_SLOW_SIZE = 50_000  # sensitivity equations of all runs, from which an evaluation may take seconds

_ADJOINT_VECTORS = 3  # of sensitivities per run, which cost as much as a gradient by adjoints


@dataclass(slots=True)
class Prediction:
    """Per row of the design. The slopes are by the searched parameters, on their own scales."""

    y: Array
    deviations: Array
    sd: Array
    mean_slopes: Array | None = None  # of the deviations
    noise_slopes: Array | None = None  # of log(sd)


class FastModel(Model):
    """On AMICI's simulator. One thread may use it; `for_thread` makes one for another."""

    route = "fast"
    engine = Engine(AMICI)
    has_residuals = has_gradient = has_jacobian = True
    _for_gradient = lib.WITH_GRADIENT

    def __init__(
        self,
        prepared: PreparedProblem,
        parts: Parts,
        loose: bool,
        closed_forms: bool,
        threads: int = 1,
    ) -> None:
        self.plain = ObjectiveModel(prepared)
        self.roughest = Accuracy.ROUGH if loose else Accuracy.FULL
        free = np.array(prepared.x_free_indices, dtype=np.intp)
        self.design, self._inner, self.priors = parts.design, parts.inner, parts.priors
        design, inner = parts.design, parts.inner
        bounds = np.array(prepared.lb_full, dtype=float), np.array(prepared.ub_full, dtype=float)
        allowed = set(free.tolist() if closed_forms else ()) - {p["index"] for p in self.priors}
        for owner in (inner.scale, inner.offset, inner.sigma):
            allowed -= set(owner[np.isnan(design.data)])
        closed = ClosedForms(design, inner, allowed, design.linear(bounds[0]))
        self.searched = np.flatnonzero(~np.isin(free, closed.members))
        self.n_free, self._outer = len(free), free[self.searched]
        demand = inner.demand(self._outer)
        self._make_amici = functools.partial(AmiciSimulator, design, demand, threads)
        self._amici = functools.cache(self._make_amici)
        self.layout = self._prepare_simulator(demand)
        if self.engine.name == AMICI and any(map(has_doubtful_gradient, prepared.amici_parts)):
            self.has_gradient = self.has_jacobian = False
        known = [(p, density_of(p, *(side[p["index"]] for side in bounds))) for p in self.priors]
        self.python_priors = [prior for prior, density in known if density is None]
        in_kernel = [(prior["index"], density) for prior, density in known if density]
        self._fixed = fixed_parts(
            design, inner, self.layout, closed, bounds, free, self._outer, in_kernel
        )
        self.limits, self._has_own_data = parts.limits, False
        # Per limited row: the ends beyond which a penalty begins, and the excess that costs 1/2.
        self.walls = parts.limits.walls() if parts.limits else np.empty((3, 0))
        self._open_workspace()

    def _prepare_simulator(self, demand: Demand) -> Layout:
        count = self._amici().mean_sensitivities
        self.derivative_work, self.sensitivity_size = (
            2.0 + 0.5 * count,
            self.design.n_states * count,
        )
        return Layout(self.design, demand, demand.is_dynamic)

    def _open_workspace(self) -> None:
        self.workspace = Workspace(self._fixed, self.design, self._inner, self.layout)
        self.workspace.set_walls(self.walls)

    @property
    def data_sizes(self) -> Array:
        """The peak of each row's observable; 1 on a log scale, and inf for a row without data."""
        design, peaks = self.design, np.zeros(len(self.design.observable_ids))
        np.fmax.at(peaks, design.channels, np.abs(design.data))
        sizes = np.where(design.per_log > 0, design.per_log, peaks[design.channels])
        return np.where(np.isnan(design.data), np.inf, sizes)

    def twin(self) -> Self:
        """One whose walls can move while these stand."""
        twin = copy.copy(self)
        twin._open_workspace()
        return twin

    def for_thread(self) -> Self:
        twin = self.twin()
        twin._amici, twin.plain = functools.cache(self._make_amici), self.plain.for_thread()
        return twin

    def with_design(self, design: Any) -> Self:
        """For other measurements, of which AMICI's simulation is then the reference."""
        other = copy.copy(self)
        other.design, other._has_own_data = design, True
        return other.twin()

    def move_walls(self, walls: Array) -> None:
        self.walls = walls
        self.workspace.set_walls(walls)

    @property
    def on_amici(self) -> FastModel:
        """The same model, with AMICI as its simulator."""
        same = object.__new__(FastModel)
        vars(same).update(vars(self))
        return same

    def _run(self, solves: bool, accuracy: Accuracy, wanted: int) -> bool:
        """At the workspace's point. Returns whether it has derivatives. Raises SimulationFailed."""
        workspace, sensitive = self.workspace, wanted != lib.VALUE_ONLY
        lib.set_values(workspace.pointer)
        workspace.take(self._amici().simulate(workspace.values, sensitive, accuracy, self.deadline))
        lib.score(workspace.pointer, solves, accuracy, workspace.evaluation)
        if not sensitive or workspace.evaluation.value == math.inf:
            return False
        return bool(
            lib.differentiate(workspace.pointer, workspace.evaluation, wanted == lib.WITH_HESSIAN)
        )

    def evaluate(self, x: Array, quantity: Quantity, accuracy: Accuracy) -> Evaluation:
        wanted = lib.WITH_HESSIAN if quantity >= Quantity.GRADIENT else lib.VALUE_ONLY
        found = self.evaluate_as(x, wanted, accuracy)
        if quantity & Quantity.RESIDUALS and found.value < math.inf:
            self._add_residuals(found)
        return found

    def evaluate_as(self, x: Array, wanted: int, accuracy: Accuracy) -> Evaluation:
        """`wanted` is one of the kernel's Derivatives."""
        workspace, n = self.workspace, len(x)
        workspace.full[:] = self.plain.full
        workspace.full[self._outer] = x
        try:
            has_slopes = self._run(True, accuracy, wanted)
        except SimulationFailed as error:
            return Evaluation(math.inf, workspace.full[self.plain.free], failure=str(error))
        value = workspace.evaluation.value + self._python_prior_value()
        if not math.isfinite(value):
            return Evaluation(math.inf, workspace.point.copy(), failure=self._why_undefined())
        found = Evaluation(value, workspace.point.copy(), variance=workspace.evaluation.unit)
        if has_slopes:
            found.gradient = workspace.gradient[:n].copy()
            found.hessian = workspace.hessian[:n, :n].copy() if wanted == lib.WITH_HESSIAN else None
            self._add_python_prior_slopes(found)
        return found

    def evaluate_gradient(self, x: Array, accuracy: Accuracy) -> Evaluation:
        return self.evaluate_as(x, self.derivatives_of_order(self.has_gradient), accuracy)

    def derivatives_of_order(self, order: int) -> int:
        """The cheapest of the kernel's Derivatives that has them."""
        return int((lib.VALUE_ONLY, self._for_gradient, lib.WITH_HESSIAN)[order])

    def _add_residuals(self, found: Evaluation) -> None:
        workspace, position = self.workspace, self.layout.position
        found.deviations = workspace.deviations[position]
        if found.gradient is None:
            found.weights = weights = 1.0 / workspace.sd[position]
            weights[self.design.censored] = 0.0
        else:
            jacobian = np.empty((len(position), len(self._outer)))
            lib.dense_jacobian(workspace.pointer, pointer_to(jacobian))
            found.weights, found.jacobian = workspace.weights[position], jacobian[position]

    def _python_prior_value(self) -> float:
        if not self.python_priors:
            return 0.0
        with np.errstate(all="ignore"):
            return -sum(
                float(p["density_fun"](self.workspace.full[p["index"]])) for p in self.python_priors
            )

    def _add_python_prior_slopes(self, found: Any) -> None:
        for prior in self.python_priors:
            for column in np.flatnonzero(self._outer == prior["index"]):
                x = self.workspace.full[prior["index"]]
                found.gradient[column] -= prior["density_dx"](x)
                if found.hessian is not None:
                    found.hessian[column, column] += max(0.0, -prior["density_ddx"](x))

    def _why_undefined(self) -> str:
        workspace = self.workspace
        for faulty, fault in (
            (~np.isfinite(workspace.y), "is not finite"),
            (~np.isfinite(workspace.deviations), "is not positive, but has log-scale noise"),
            (~(workspace.sd > 0), "has a noise scale that is not positive"),
        ):
            if faulty.any():
                return f"{self.design.place(int(self.layout.order[faulty].min()))} {fault}"
        return "the likelihood or a prior is zero"

    def predict(
        self, point: Array, accuracy: Accuracy = Accuracy.FULL, with_slopes: bool = False
    ) -> Prediction:
        """At a vector of all free parameters, with none of them solved. Raises SimulationFailed."""
        workspace, position = self.workspace, self.layout.position
        workspace.full[:] = self.plain.full_vector(point)
        self._run(False, accuracy, lib.WITH_GRADIENT if with_slopes else lib.VALUE_ONLY)
        found = Prediction(
            workspace.y[position], workspace.deviations[position], workspace.sd[position]
        )
        if with_slopes:
            slopes = np.zeros((2, len(position), workspace.n_columns))
            lib.dense_slopes(workspace.pointer, pointer_to(slopes[0]), pointer_to(slopes[1]))
            found.mean_slopes, found.noise_slopes = slopes[:, position]
        return found

    def value_at(self, point: Array, accuracy: Accuracy) -> float:
        """At a vector of all free parameters, with none of them solved and no penalty."""
        try:
            self.predict(point, accuracy)
        except SimulationFailed:
            return math.inf
        return self.last_value

    @property
    def last_value(self) -> float:
        """That of `value_at`, after `predict`."""
        workspace = self.workspace
        value = workspace.evaluation.value - workspace.pointer.penalty + self._python_prior_value()
        return value if math.isfinite(value) else math.inf

    def outputs(self, point: Array) -> Array:
        """Those of the limited rows, or NaN, at a vector of all free parameters."""
        try:
            return self.predict(point).y[self.design.limited]
        except SimulationFailed:
            return np.full(len(self.design.limited), np.nan)

    def verify(self, point: Array) -> Evaluation:
        if self._has_own_data:
            return Evaluation(self.on_amici.value_at(point, Accuracy.FULL), point, exact=True)
        evaluation = self.plain.verify(point)
        if self.limits and evaluation.value < math.inf:
            evaluation.violation = self.limits.violation(self.on_amici.outputs(point))
        return evaluation

    def censored_terms(self, prediction: Prediction) -> Terms:
        rows = self.design.censored
        low, high = (self.design.censoring_ends - prediction.deviations[rows]) / prediction.sd[rows]
        return censored_terms(low, high, self.design.distribution[rows])


class CompiledModel(FastModel):
    """On the generated simulator, so that an evaluation is one call of the kernel."""

    engine = Engine(GENERATED)

    def __init__(self, prepared: PreparedProblem, parts: Parts, closed_forms: bool) -> None:
        """Raises Declined."""
        super().__init__(prepared, parts, True, closed_forms)
        self.runs_in_kernel = not self.python_priors

    def _prepare_simulator(self, demand: Demand) -> Layout:
        self.simulator = GeneratedSimulator(self.design, demand)
        count = self.simulator.mean_sensitivities
        self.derivative_work, self.sensitivity_size = (
            2.0 + 0.15 * self.simulator.jacobian_lanes,
            self.design.n_states * count,
        )
        self.is_slow = (
            self.design.n_states * max(count, 1.0) * len(self.simulator.layout.runs) > _SLOW_SIZE
        )
        self.size, self.most_threads = self.simulator.size, self.simulator.most_threads
        if count > _ADJOINT_VECTORS * self.simulator.library.n_lanes:
            self._for_gradient = lib.BY_ADJOINTS
        return self.simulator.layout

    def _open_workspace(self) -> None:
        super()._open_workspace()
        self.handle, self.crew = self.simulator.handle(), ffi.NULL

    @contextlib.contextmanager
    def on_threads(self, count: int) -> Iterator[None]:
        with crew_of(min(count, self.most_threads)) as crew:
            self.crew = self.workspace.pointer.crew = crew
            try:
                yield
            finally:
                self.crew = self.workspace.pointer.crew = ffi.NULL

    def verify(self, point: Array) -> Evaluation:
        """AMICI takes seconds for many conditions, and shares them among as many threads as we."""
        is_dear = self.is_slow and len(self.layout.runs) > 1
        with self.plain.amici_on_threads(lib.crew_size(self.crew) if is_dear else 1):
            return super().verify(point)

    def cancel(self, is_cancelled: bool = True) -> None:
        self.handle.cancelled[0] = is_cancelled

    def second_opinion(self, x: Array, quantity: Quantity, accuracy: Accuracy) -> Evaluation | None:
        """A build is only worth it where the user's own objective has a value."""
        if self.design.needs_own_build:
            point = self.workspace.full[self.plain.free]
            if quantity >= Quantity.GRADIENT or self.plain.verify(point).value == math.inf:
                return None
        return self.on_amici.evaluate(x, quantity, accuracy)

    def _run(self, solves: bool, accuracy: Accuracy, wanted: int) -> bool:
        workspace = self.workspace.pointer
        has_slopes = lib.evaluate(
            workspace, self.handle, solves, accuracy, wanted, self.workspace.evaluation
        )
        self.workspace.check_memory()
        if workspace.status != lib.FINISHED and self.workspace.evaluation.value == math.inf:
            raise SimulationFailed(
                self.simulator.why_failed(workspace.status, workspace.observations.failed_run)
            )
        return bool(has_slopes)
