"""The negative log-posterior of an AMICI objective, computed from bare simulations.

With d the deviation on the data's scale, sd its noise scale and r = d / sd, a data point adds
log(sd) + r^2 / 2 (normal) or log(sd) + |r| (Laplace), and a constant. The gradient is exact. The
Hessian is the Gauss-Newton one: Laplace terms are reweighted squares, and a noise scale adds its
Fisher information. Parameters in closed form are projected out (variable projection).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pypesto
from pypesto.objective import NegLogParameterPriors

from ..problems.objective import amici_part
from .closed_form import ClosedForms
from .objective_model import ObjectiveModel
from .reading import Accuracy, Array, Indices, Reading, Want
from .roles import Roles
from .simulator import Simulation, SimulationFailed, Simulator
from .wiring import Wiring

_PASSES = {Accuracy.ROUGH: 3, Accuracy.FINE: 6, Accuracy.FULL: 40}


@dataclass(slots=True)
class Prediction:
    values: Array  # all linear parameter values, followed by 1 and 0
    simulation: Simulation
    y: Array
    deviations: Array
    sd: Array


class FastModel:
    has_residuals = has_gradient = has_jacobian = True
    is_exact = False
    calls_for_residuals = 1
    deadline = math.inf

    def __init__(
        self, problem: pypesto.Problem, loose: bool, closed_forms: bool, threads: int = 1
    ) -> None:
        self.plain = ObjectiveModel(problem)
        self.roughest = Accuracy.ROUGH if loose else Accuracy.FULL
        objective = amici_part(self.plain.objective)
        assert objective is not None
        parts: list[Any] = getattr(problem.objective, "_objectives", [])
        self.priors = [
            prior
            for part in parts
            if isinstance(part, NegLogParameterPriors)
            for prior in part.prior_list
        ]
        self._free = free = np.array(problem.x_free_indices, dtype=np.intp)
        self.wiring = wiring = Wiring(objective, self.plain.full, free)
        self._roles = roles = Roles(wiring, free)
        self._bounds = problem.lb_full, problem.ub_full
        with np.errstate(over="ignore", invalid="ignore"):
            self._lower, self._upper = map(wiring.linear, self._bounds)
        allowed = set(free.tolist()) - {prior["index"] for prior in self.priors}
        self._closed = ClosedForms(
            wiring, roles, allowed if closed_forms else set(), self._lower, self._upper
        )
        self.searched = np.flatnonzero(~np.isin(free, self._closed.members))
        self._outer = free[self.searched]
        self._columns = np.concatenate([self._outer, self._closed.of_mean])
        self._simulator = Simulator(wiring, roles, objective.amici_solver, self._outer, threads)
        self.derivative_work = 2.0 + 0.5 * self._simulator.mean_sensitivities
        self.sensitivity_size = wiring.model.nx_solver * self._simulator.mean_sensitivities
        self._scales, self._offsets, self._sigmas = (
            _cells(owner, self._columns) for owner in (roles.scale, roles.offset, roles.sigma)
        )
        self._prepare_data()

    def _prepare_data(self) -> None:
        wiring, roles = self.wiring, self._roles
        self._logged = np.flatnonzero(wiring.transformation != "lin")
        self._laplace = np.flatnonzero(wiring.is_laplace)
        self._per_log = np.where(wiring.transformation == "log10", 1 / np.log(10), 1.0)[
            self._logged
        ]
        self._target = self.transformed(wiring.data)
        self._constant = (
            0.5 * math.log(2 * math.pi) * (len(wiring.data) - len(self._laplace))
            + math.log(2) * len(self._laplace)
            + float(np.log(wiring.data[self._logged] / self._per_log).sum())
        )
        self._has_mean_roles = bool(
            (roles.scale != roles.one).any() | (roles.offset != roles.zero).any()
        )
        self._tied = np.where(roles.tied, roles.scale, roles.one) if roles.tied.any() else None
        self._tied_cells = _cells(np.where(roles.tied, roles.scale, roles.one), self._columns)

    def use_data(self, data: Array) -> None:
        """Fit other measurements. `verify` still has the problem's own."""
        self.wiring.data[:] = data
        self._prepare_data()

    def transformed(self, y: Array) -> Array:
        if self._logged.size:
            y = y.copy()
            y[self._logged] = np.log(y[self._logged]) * self._per_log
        return y

    def verify(self, point: Array) -> Reading:
        return self.plain.verify(point)

    def evaluate(self, x: Array, want: Want, accuracy: Accuracy) -> Reading:
        full = self.plain.full.copy()
        full[self._outer] = x
        with np.errstate(all="ignore"):
            try:
                prediction = self.predict(full, want >= Want.GRADIENT, accuracy)
            except SimulationFailed as error:
                return Reading(math.inf, full[self._free], failure=str(error))
            return self._reading(full, prediction, want)

    def predict(self, full: Array, sensitive: bool, accuracy: Accuracy) -> Prediction:
        """Also writes the parameters that have a closed form into `full`."""
        roles, closed = self._roles, self._closed
        values = np.concatenate([self.wiring.linear(full), (1.0, 0.0)])
        simulation = self._simulator.simulate(values, sensitive, accuracy, self.deadline)
        y, base = simulation.h, simulation.c
        values[closed.members] = 1.0
        for repeat in range(_PASSES[accuracy] if closed.is_coupled else 1):
            if closed.of_mean.size:
                closed.solve_mean(values, simulation.h, simulation.c, repeat == 0)
            if self._has_mean_roles:
                y = values[roles.scale] * simulation.h + values[roles.offset]
            if self._tied is not None:
                base = simulation.c * values[self._tied]
            deviations = self.transformed(y) - self._target
            closed.solve_sigmas(values, deviations / base)
        if (members := closed.members).size:
            logs, solved = self.wiring.log_of_base[members], values[members]
            solved = np.where(logs > 0, np.log(solved) / logs, solved)
            full[members] = np.fmin(
                np.fmax(solved, self._bounds[0][members]), self._bounds[1][members]
            )
        return Prediction(values, simulation, y, deviations, base * values[roles.sigma])

    def _reading(self, full: Array, prediction: Prediction, want: Want) -> Reading:
        weights = 1.0 / prediction.sd
        r = prediction.deviations * weights
        squares = float(r @ r)
        value = self._constant + float(np.log(prediction.sd).sum()) + 0.5 * squares
        if self._laplace.size:
            size = np.abs(r[self._laplace])
            value += float(size.sum() - 0.5 * size @ size)
        for prior in self.priors:
            value -= float(prior["density_fun"](full[prior["index"]]))
        if not math.isfinite(value):
            return Reading(math.inf, full[self._free], failure=self._why_undefined(prediction))
        reading = Reading(value, full[self._free], variance=squares / len(r))
        if reading.variance < 1e-3:  # Below this floor, integration error is all that is left.
            reading.variance += 1e-11 * float(np.mean((self._target * weights) ** 2))
        reading.deviations, reading.weights = prediction.deviations, weights
        if want >= Want.GRADIENT:
            self._add_derivatives(reading, full, prediction, r)
        return reading

    def _why_undefined(self, prediction: Prediction) -> str:
        for faulty, fault in (
            (~np.isfinite(prediction.y), "is not finite"),
            (~np.isfinite(prediction.deviations), "is not positive, but has log-scale noise"),
            (~(prediction.sd > 0), "has a noise scale that is not positive"),
        ):
            if faulty.any():
                channel = self.wiring.channels[np.argmax(faulty)]
                return f"the observable '{self.wiring.observable_ids[channel]}' {fault}"
        return "the likelihood or a prior is zero"

    def slopes(self, prediction: Prediction) -> tuple[Array, Array | None]:
        """The derivatives of the deviations and of log(sd), on the parameters' own scales."""
        values, simulation, roles = prediction.values, prediction.simulation, self._roles
        assert simulation.dh is not None
        n_outer, shape = len(self._outer), (len(prediction.y), len(self._columns))
        mean, noise = simulation.dh, None
        if self._has_mean_roles:
            mean = np.zeros(shape)
            np.multiply(simulation.dh, values[roles.scale, None], out=mean[:, :n_outer])
            mean[self._scales], mean[self._offsets] = simulation.h[self._scales[0]], 1.0
        if self._logged.size:
            mean[self._logged] *= (self._per_log / prediction.y[self._logged])[:, None]
        logs = self.wiring.log_of_base[self._columns]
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
        self, reading: Reading, full: Array, prediction: Prediction, r: Array
    ) -> None:
        jacobian, noise = self.slopes(prediction)
        weights, pull = 1.0 / prediction.sd, r.copy()
        pull[self._laplace] = np.sign(r[self._laplace])
        gradient = (pull * weights) @ jacobian
        if self._laplace.size:
            weights[self._laplace] /= np.sqrt(np.maximum(np.abs(r[self._laplace]), 1e-3))
        jacobian *= weights[:, None]
        hessian = jacobian.T @ jacobian
        if noise is not None:
            gradient += (1.0 - pull * r) @ noise
            # Far from a fit, the curvature in log(sd) grows with the squared residuals.
            hessian += 2.0 * max(1.0, float(pull @ r) / len(r)) * noise.T @ noise
        n = len(self._outer)
        inner = self._closed.of_mean
        solved = prediction.values[inner]
        moving = n + np.flatnonzero((solved > self._lower[inner]) & (solved < self._upper[inner]))
        if not (np.isfinite(hessian).all() and np.isfinite(gradient).all()):
            return
        reading.weights, reading.jacobian = weights, jacobian[:, :n]
        reading.gradient, reading.hessian = gradient[:n], hessian[:n, :n]
        if moving.size:
            block = hessian[moving][:, moving]
            block[np.diag_indices_from(block)] *= 1 + 1e-10
            follow = np.linalg.solve(block + 1e-300 * np.eye(len(block)), hessian[moving, :n])
            reading.jacobian = jacobian[:, :n] - jacobian[:, moving] @ follow
            reading.gradient = gradient[:n] - gradient[moving] @ follow
            reading.hessian = hessian[:n, :n] - hessian[:n, moving] @ follow
        for prior in self.priors:
            for column in np.flatnonzero(self._outer == prior["index"]):
                x = full[prior["index"]]
                reading.gradient[column] -= prior["density_dx"](x)
                reading.hessian[column, column] += max(0.0, -prior["density_ddx"](x))


def _cells(owner: Indices, columns: Indices) -> tuple[Indices, Indices]:
    """The rows whose owner is one of the columns, and that column."""
    position = np.full(max(owner.max(), columns.max(initial=0)) + 1, -1)
    position[columns] = np.arange(len(columns))
    rows = np.flatnonzero(position[owner] >= 0)
    return rows, position[owner[rows]]
