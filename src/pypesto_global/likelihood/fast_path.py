"""The negative log-posterior of an AMICI objective, computed from bare simulations.

With d the deviation on the data's scale, sd its noise scale and r = d / sd, a data point adds
log(sd) + r^2 / 2 (normal) or log(sd) + |r| (Laplace), and a constant. The gradient is exact. The
Hessian is the Gauss-Newton one: Laplace terms are reweighted squares, and a noise scale adds its
Fisher information. Parameters in closed form are projected out (variable projection).
"""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass

import numpy as np
import pypesto

from ..arrays import Array, Indices
from ..models.censoring import Terms, censored_terms
from ..simulation.amici_simulator import AmiciSimulator
from ..simulation.interface import Accuracy, Demand, Simulation, SimulationFailed, Simulator
from .closed_form import ClosedForms
from .evaluation import AMICI, Engine, Evaluation, Quantity
from .objective_model import ObjectiveModel
from .parts import Parts

PASSES = {Accuracy.ROUGH: 3, Accuracy.FINE: 6, Accuracy.FULL: 40}


@dataclass(slots=True)
class Prediction:
    values: Array  # all linear parameter values, followed by 1 and 0
    simulation: Simulation
    y: Array
    deviations: Array
    sd: Array


class FastModel:
    route = "fast"
    engine = Engine(AMICI)
    has_residuals = has_gradient = has_jacobian = True
    is_exact = False
    calls_for_residuals = 1
    deadline = math.inf

    def __init__(
        self,
        problem: pypesto.Problem,
        parts: Parts,
        loose: bool,
        closed_forms: bool,
        threads: int = 1,
    ) -> None:
        self.plain = ObjectiveModel(problem)
        self.roughest = Accuracy.ROUGH if loose else Accuracy.FULL
        self._free = free = np.array(problem.x_free_indices, dtype=np.intp)
        design, inner, self.priors = copy.copy(parts.design), parts.inner, parts.priors
        design.data = design.data.copy()  # for `use_data`
        self.design, self._inner = design, inner
        self._bounds = problem.lb_full, problem.ub_full
        with np.errstate(over="ignore", invalid="ignore"):
            self._lower, self._upper = map(design.linear, self._bounds)
        allowed = set(free.tolist()) - {prior["index"] for prior in self.priors}
        for owner in (inner.scale, inner.offset, inner.sigma):
            allowed -= set(owner[np.isnan(design.data)])
        self._closed = ClosedForms(
            design, inner, allowed if closed_forms else set(), self._lower, self._upper
        )
        self._unsolved = ClosedForms(design, inner, set(), self._lower, self._upper)
        self.searched = np.flatnonzero(~np.isin(free, self._closed.members))
        self.n_free, self._outer = len(free), free[self.searched]
        self._columns = np.concatenate([self._outer, self._closed.of_mean])
        self._threads = threads
        self.simulator = self._simulator_for(inner.demand(self._outer))
        self.derivative_work = 2.0 + 0.5 * self.simulator.mean_sensitivities
        self.sensitivity_size = design.n_states * self.simulator.mean_sensitivities
        self._scales, self._offsets, self._sigmas = (
            _cells(owner, self._columns) for owner in (inner.scale, inner.offset, inner.sigma)
        )
        self._prepare_data()
        self.limits, self._has_own_data = parts.limits, False
        # Per limited row: the ends beyond which a penalty begins, and the excess that costs 1/2.
        self.walls = parts.limits.walls() if parts.limits else np.empty((3, 0))

    @property
    def on_amici(self) -> FastModel:
        """The same model, with AMICI as its simulator."""
        return self

    def _simulator_for(self, demand: Demand) -> Simulator:
        return AmiciSimulator(self.design, demand, self._threads)

    def _prepare_data(self) -> None:
        design, inner = self.design, self._inner
        self._logged = np.flatnonzero(design.transformation != "lin")
        self._censored, is_exact = design.censored, ~np.isnan(design.data)
        self._laplace = np.flatnonzero(design.is_laplace & is_exact)
        self._per_log = np.where(design.transformation == "log10", 1 / np.log(10), 1.0)[
            self._logged
        ]
        self._target = self.transformed(design.data).copy()
        self._target[~is_exact] = 0.0
        self._constant = (
            0.5 * math.log(2 * math.pi) * (is_exact.sum() - len(self._laplace))
            + math.log(2) * len(self._laplace)
            + float(np.nansum(np.log(design.data[self._logged] / self._per_log)))
        )
        self._is_scaled = bool(
            (inner.scale != inner.one).any() | (inner.offset != inner.zero).any()
        )
        self._tied = np.where(inner.tied, inner.scale, inner.one) if inner.tied.any() else None
        self._tied_cells = _cells(np.where(inner.tied, inner.scale, inner.one), self._columns)

    def use_data(self, data: Array) -> None:
        """Fit other measurements, for which AMICI's simulation is then the reference."""
        self.design.data[:], self._has_own_data = data, True
        self._prepare_data()

    def transformed(self, y: Array) -> Array:
        if self._logged.size:
            y = y.copy()
            y[self._logged] = np.log(y[self._logged]) * self._per_log
        return y

    def verify(self, point: Array) -> Evaluation:
        if self._has_own_data:
            return Evaluation(self.on_amici.value_at(point, Accuracy.FULL), point, exact=True)
        evaluation = self.plain.verify(point)
        if self.limits and evaluation.value < math.inf:
            evaluation.violation = self.limits.violation(self.on_amici.outputs(point))
        return evaluation

    def outputs(self, point: Array) -> Array:
        """Those of the limited rows, or NaN, at a vector of all free parameters."""
        with np.errstate(all="ignore"):
            try:
                full = self.plain.full_vector(point)
                return self.predict(full, False, Accuracy.FULL, self._unsolved).y[
                    self.design.limited
                ]
            except SimulationFailed:
                return np.full(len(self.design.limited), np.nan)

    def evaluate(self, x: Array, quantity: Quantity, accuracy: Accuracy) -> Evaluation:
        full = self.plain.full.copy()
        full[self._outer] = x
        with np.errstate(all="ignore"):
            try:
                prediction = self.predict(full, quantity >= Quantity.GRADIENT, accuracy)
            except SimulationFailed as error:
                return Evaluation(math.inf, full[self._free], failure=str(error))
            return self._evaluation(full, prediction, quantity)

    def value_at(self, point: Array, accuracy: Accuracy) -> float:
        """At a vector of all free parameters, with none of them solved and no penalty."""
        full = self.plain.full_vector(point)
        with np.errstate(all="ignore"):
            try:
                prediction = self.predict(full, False, accuracy, self._unsolved)
            except SimulationFailed:
                return math.inf
            prediction.deviations[self.design.limited] = 0.0
            return self._evaluation(full, prediction, Quantity.VALUE).value

    def predict(
        self, full: Array, sensitive: bool, accuracy: Accuracy, closed: ClosedForms | None = None
    ) -> Prediction:
        """Also writes the parameters that have a closed form into `full`."""
        inner, closed = self._inner, closed or self._closed
        values = np.concatenate([self.design.linear(full), (1.0, 0.0)])
        simulation = self.simulator.simulate(values, sensitive, accuracy, self.deadline)
        y, base = simulation.h, simulation.c
        values[closed.members] = 1.0
        for repeat in range(PASSES[accuracy] if closed.is_coupled else 1):
            if closed.of_mean.size:
                closed.solve_mean(values, simulation.h, simulation.c, repeat == 0)
            if self._is_scaled:
                y = values[inner.scale] * simulation.h + values[inner.offset]
            if self._tied is not None:
                base = simulation.c * values[self._tied]
            deviations = self.transformed(y) - self._target
            closed.solve_sigmas(values, deviations / base)
        if (members := closed.members).size:
            logs, solved = self.design.log_of_base[members], values[members]
            solved = np.where(logs > 0, np.log(solved) / logs, solved)
            full[members] = np.fmin(
                np.fmax(solved, self._bounds[0][members]), self._bounds[1][members]
            )
        sd = base * values[inner.sigma]
        if (rows := self.design.limited).size:
            deviations[rows], sd[rows] = y[rows] - np.clip(y[rows], *self.walls[:2]), self.walls[2]
        return Prediction(values, simulation, y, deviations, sd)

    def _evaluation(self, full: Array, prediction: Prediction, quantity: Quantity) -> Evaluation:
        weights = 1.0 / prediction.sd
        r = prediction.deviations * weights
        value = self._constant + float(np.log(prediction.sd).sum())
        if self._censored.size:
            value += float(
                np.sum(self.censored_terms(prediction).value + np.log(weights[self._censored]))
            )
            r[self._censored] = weights[self._censored] = 0.0
        squares, excess = float(r @ r), r[self.design.limited]
        value += 0.5 * squares - float(np.log(self.walls[2]).sum())
        squares = max(squares - float(excess @ excess), 0.0)
        if self._laplace.size:
            size = np.abs(r[self._laplace])
            value += float(size.sum() - 0.5 * size @ size)
        for prior in self.priors:
            value -= float(prior["density_fun"](full[prior["index"]]))
        if not math.isfinite(value):
            return Evaluation(math.inf, full[self._free], failure=self._why_undefined(prediction))
        evaluation = Evaluation(value, full[self._free], variance=squares / (len(r) - len(excess)))
        if evaluation.variance < 1e-3:  # Below this floor, integration error is all that is left.
            evaluation.variance += 1e-11 * float(np.mean((self._target * weights) ** 2))
        evaluation.deviations, evaluation.weights = prediction.deviations, weights
        if quantity >= Quantity.GRADIENT:
            self._add_derivatives(evaluation, full, prediction, r)
        return evaluation

    def censored_terms(self, prediction: Prediction) -> Terms:
        rows = self._censored
        low, high = (self.design.censoring_ends - prediction.deviations[rows]) / prediction.sd[rows]
        return censored_terms(low, high, self.design.is_laplace[rows])

    def _why_undefined(self, prediction: Prediction) -> str:
        for faulty, fault in (
            (~np.isfinite(prediction.y), "is not finite"),
            (~np.isfinite(prediction.deviations), "is not positive, but has log-scale noise"),
            (~(prediction.sd > 0), "has a noise scale that is not positive"),
        ):
            if faulty.any():
                return f"{self.design.place(int(np.argmax(faulty)))} {fault}"
        return "the likelihood or a prior is zero"

    def slopes(self, prediction: Prediction) -> tuple[Array, Array | None]:
        """The derivatives of the deviations and of log(sd), on the parameters' own scales."""
        values, simulation, inner = prediction.values, prediction.simulation, self._inner
        assert simulation.dh is not None
        n_outer, shape = len(self._outer), (len(prediction.y), len(self._columns))
        mean, noise = simulation.dh, None
        if self._is_scaled:
            mean = np.zeros(shape)
            np.multiply(simulation.dh, values[inner.scale, None], out=mean[:, :n_outer])
            mean[self._scales], mean[self._offsets] = simulation.h[self._scales[0]], 1.0
        if self._logged.size:
            mean[self._logged] *= (self._per_log / prediction.y[self._logged])[:, None]
        logs = self.design.log_of_base[self._columns]
        chain = np.where(logs > 0, logs * values[self._columns], 1.0)
        if simulation.dc is not None or self._sigmas[0].size or self._tied_cells[0].size:
            noise = np.zeros(shape)
            if simulation.dc is not None:
                noise[:, :n_outer] = simulation.dc / simulation.c[:, None]
            for rows, columns in (self._sigmas, self._tied_cells):
                noise[rows, columns] = 1.0 / values[self._columns[columns]]
            noise *= chain
        mean *= chain
        return mean, noise

    def _add_derivatives(
        self, evaluation: Evaluation, full: Array, prediction: Prediction, r: Array
    ) -> None:
        jacobian, noise = self.slopes(prediction)
        weights, pull = 1.0 / prediction.sd, r.copy()
        pull[self._laplace] = np.sign(r[self._laplace])
        push = 1.0 - pull * r  # the slope by log(sd)
        if self._censored.size:
            terms = self.censored_terms(prediction)
            pull[self._censored], push[self._censored] = terms.by_mean, terms.by_log_scale
        gradient = (pull * weights) @ jacobian
        if self._censored.size:
            weights[self._censored] *= np.sqrt(terms.curvature)
        if (rows := self.design.limited).size:
            weights[rows] *= (r[rows] != 0) | (self.walls[0] == self.walls[1])
        if self._laplace.size:
            weights[self._laplace] /= np.sqrt(np.maximum(np.abs(r[self._laplace]), 1e-3))
        jacobian *= weights[:, None]
        hessian = jacobian.T @ jacobian
        if noise is not None:
            gradient += push @ noise
            # Far from a fit, the curvature in log(sd) grows with the squared residuals.
            hessian += 2.0 * max(1.0, float(pull @ r) / len(r)) * noise.T @ noise
        n = len(self._outer)
        closed = self._closed.of_mean
        solved = prediction.values[closed]
        moving = n + np.flatnonzero((solved > self._lower[closed]) & (solved < self._upper[closed]))
        if not (np.isfinite(hessian).all() and np.isfinite(gradient).all()):
            return
        evaluation.weights, evaluation.jacobian = weights, jacobian[:, :n]
        evaluation.gradient, evaluation.hessian = gradient[:n], hessian[:n, :n]
        if moving.size:
            block = hessian[moving][:, moving]
            block[np.diag_indices_from(block)] *= 1 + 1e-10
            follow = np.linalg.solve(block + 1e-300 * np.eye(len(block)), hessian[moving, :n])
            evaluation.jacobian = jacobian[:, :n] - jacobian[:, moving] @ follow
            evaluation.gradient = gradient[:n] - gradient[moving] @ follow
            evaluation.hessian = hessian[:n, :n] - hessian[:n, moving] @ follow
        for prior in self.priors:
            for column in np.flatnonzero(self._outer == prior["index"]):
                x = full[prior["index"]]
                evaluation.gradient[column] -= prior["density_dx"](x)
                evaluation.hessian[column, column] += max(0.0, -prior["density_ddx"](x))


def _cells(owner: Indices, columns: Indices) -> tuple[Indices, Indices]:
    """The rows whose owner is one of the columns, and that column."""
    position = np.full(max(owner.max(), columns.max(initial=0)) + 1, -1)
    position[columns] = np.arange(len(columns))
    rows = np.flatnonzero(position[owner] >= 0)
    return rows, position[owner[rows]]
