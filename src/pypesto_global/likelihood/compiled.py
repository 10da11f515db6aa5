"""The fast path on a generated simulator, with the likelihood in C too."""

from __future__ import annotations

import ctypes
import functools
import math
import threading
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pypesto

from ..arrays import Array
from ..models.cache import cached
from ..models.native import LIBRARY, Structure, build_library, library_name, structure
from ..models.priors import support
from ..simulation.generated_simulator import HEADER as SIMULATOR_HEADER
from ..simulation.generated_simulator import GeneratedSimulator
from ..simulation.interface import Accuracy, Demand, Simulator
from .evaluation import GENERATED, Engine, Evaluation, Quantity
from .fast_path import PASSES, FastModel
from .parts import Parts

HEADER = Path(__file__).with_name("likelihood.h")
_PRIOR = ctypes.CFUNCTYPE(
    ctypes.c_double, ctypes.c_int, ctypes.c_double, ctypes.POINTER(ctypes.c_double)
)
_CLOSED_KINDS = ("alone", "paired", "log", "tied", "offset", "normal", "laplace")


@functools.cache
def core_library() -> ctypes.CDLL:
    """The likelihood and the descent on it, which are the same for all models."""
    folders = HEADER.parent, HEADER.parents[1] / "descent"
    files = [
        SIMULATOR_HEADER,
        *(file for folder in folders for file in sorted(folder.glob("*.[ch]"))),
    ]
    return cached(
        library_name("core", files),
        lambda entry: ctypes.CDLL(str(entry / LIBRARY)),
        functools.partial(build_library, files),
    )


class CompiledModel(FastModel):
    engine = Engine(GENERATED)
    simulator: GeneratedSimulator

    def __init__(
        self, problem: pypesto.Problem, parts: Parts, closed_forms: bool, threads: int = 1
    ) -> None:
        """Raises Declined."""
        self._rooms = threading.local()
        super().__init__(problem, parts, True, closed_forms, threads)
        self.library = core_library()
        self.derivative_work = 2.0 + 0.15 * self.simulator.mean_sensitivities
        self._position = np.argsort(self.simulator.order)

    def _simulator_for(self, demand: Demand) -> Simulator:
        return GeneratedSimulator(self.design, demand)

    def _prepare_data(self) -> None:
        super()._prepare_data()
        self._rooms = threading.local()

    @cached_property
    def _amici(self) -> Simulator:
        return super()._simulator_for(self._inner.demand(self._outer))

    @property
    def on_amici(self) -> FastModel:
        twin = object.__new__(FastModel)
        vars(twin).update(vars(self), simulator=self._amici)
        return twin

    @property
    def likelihood(self) -> Structure:
        """Each thread has its own, since it holds the room to work in."""
        if not hasattr(self._rooms, "likelihood"):
            self._rooms.likelihood = structure(HEADER, "Likelihood")(
                **self._parameters(), **self._rows(), **self._blocks(), **self._priors()
            )
            self._rooms.result = structure(HEADER, "Evaluation")(
                point=np.empty(self.n_free), deviations=np.empty(len(self._target))
            )
        room = self._rooms.likelihood.held
        room["full"][:] = self.plain.full  # A profile moves a fixed parameter.
        if self.design.limited.size:
            rows = self._position[self.design.limited]
            room["low"][rows], room["high"][rows], room["observations"].held["c"][rows] = self.walls
        return self._rooms.likelihood

    def evaluate(self, x: Array, quantity: Quantity, accuracy: Accuracy) -> Evaluation:
        if quantity == Quantity.JACOBIAN:  # C keeps no dense one.
            return super().evaluate(x, quantity, accuracy)
        likelihood, result = self.likelihood, self._rooms.result
        room, n = likelihood.held, len(x)
        self.library.evaluate(
            ctypes.byref(likelihood),
            np.asarray(x, dtype=float).tobytes(),
            int(accuracy),
            quantity == Quantity.GRADIENT,
            ctypes.byref(result),
        )
        evaluation = Evaluation(result.value, result.held["point"].copy(), variance=result.variance)
        if likelihood.status:
            evaluation.failure = self.simulator.why_failed(likelihood.status, room["observations"])
        elif result.value == math.inf:
            evaluation.failure = "an observable, a noise scale or a prior is not defined"
        elif quantity == Quantity.RESIDUALS:
            evaluation.deviations = result.held["deviations"][self._position]
            evaluation.weights = 1.0 / room["sd"][self._position]
            evaluation.weights[self.design.censored] = 0.0
        elif result.has_slopes:
            evaluation.gradient = room["gradient"][:n].copy()
            evaluation.hessian = room["hessian"][:n, :n].copy()
        return evaluation

    def _parameters(self) -> dict[str, Any]:
        closed, count = self._closed, len(self.plain.full)
        kind, partner = np.zeros((2, count + 2), dtype=int)
        for number, name in enumerate(_CLOSED_KINDS, start=1):
            kind[closed.kinds[name]] = number
        partner[closed.kinds["paired"]] = closed.partners
        return {
            "simulate": self.simulator.library.simulate,
            "experiments": self.simulator.experiments,
            "tolerances": self.simulator.tolerances,
            "passes": [PASSES[accuracy] if closed.is_coupled else 1 for accuracy in Accuracy],
            "observations": self.simulator.observations(True),
            "computes_noise": self.simulator.computes_noise,
            "n_full": count,
            "full": self.plain.full.copy(),
            "log_of_base": self.design.log_of_base,
            "lower": self._bounds[0],
            "upper": self._bounds[1],
            "linear_lower": self._lower,
            "linear_upper": self._upper,
            "n_free": self.n_free,
            "free_index": self._free,
            "n_searched": len(self._outer),
            "n_columns": len(self._columns),
            "column_index": self._columns,
            "n_closed": len(closed.members),
            "closed_index": closed.members,
            "closed_kind": kind,
            "partner": partner,
            "values": np.r_[np.zeros(count), 1.0, 0.0],
            "sums": np.zeros((count + 2, 5)),
        }

    def _rows(self) -> dict[str, Any]:
        design, inner, count = self.design, self._inner, len(self._target)
        per_log, low, high = np.zeros((3, count))
        per_log[self._logged] = self._per_log
        low[design.censored], high[design.censored] = design.censoring_ends
        kind = design.is_laplace.astype(int)
        kind[design.censored] += 2
        kind[design.limited] = 4
        rows = {
            "kind": kind,
            "data": design.data,
            "target": self._target,
            "per_log": per_log,
            "low": low,
            "high": high,
            "scale": inner.scale,
            "offset": inner.offset,
            "sigma": inner.sigma,
            "is_tied": inner.tied,
        } | dict.fromkeys(("y", "sd", "weight"), np.zeros(count))
        rows = {name: values[self.simulator.order] for name, values in rows.items()}
        return rows | {
            "n_rows": count,
            "n_data": count - len(design.limited),
            "constant": self._constant,
        }

    def _blocks(self) -> dict[str, Any]:
        inner, simulator, size = self._inner, self.simulator, len(self._columns)
        column_of = np.full(inner.zero + 1, -1)
        column_of[self._columns] = np.arange(size)
        owners = column_of[np.array([inner.scale, inner.offset, inner.sigma])]
        blocks, places = [], []
        for run, simulated in zip(simulator.runs, simulator.columns, strict=True):
            own = owners[:, run.rows]
            blocks.append(np.r_[simulated, np.unique(own[own >= 0])])
            place = np.full(size + 1, -1)
            place[blocks[-1]] = np.arange(len(blocks[-1]))
            places.append(place[own])
        strides = np.array([-(-len(block) // 4) * 4 for block in blocks])
        cells = strides * [len(run.rows) for run in simulator.runs]
        names = "scale_place", "offset_place", "sigma_place"
        return dict(zip(names, np.hstack(places), strict=True)) | {
            "first_column": np.cumsum([0, *map(len, blocks)]),
            "block_column": np.concatenate(blocks),
            "n_simulated": list(map(len, simulator.columns)),
            "jacobian": np.zeros(cells.sum()),
            "noise": np.zeros(cells.max() * simulator.computes_noise),
            "gram": np.zeros(strides.max() ** 2),
            "stretch": np.zeros(size),
            "gradient": np.zeros(size),
            "hessian": np.zeros((size, size)),
            "follow": np.zeros((size + 1, size - len(self._outer))),
            "cholesky": np.zeros((size - len(self._outer)) ** 2),
            "moving": np.zeros(size),
        }

    def _priors(self) -> dict[str, Any]:
        priors, columns = self.priors, self._outer.tolist()

        def term(number: int, x: float, slopes: Any) -> float:
            with np.errstate(all="ignore"):
                if slopes:
                    slopes[0], slopes[1] = (
                        -priors[number][f"density_{d}"](x) for d in ("dx", "ddx")
                    )
                return -float(priors[number]["density_fun"](x))

        indices = [prior["index"] for prior in priors]
        return {
            "n_priors": len(priors),
            "prior_index": indices,
            "prior_column": [columns.index(i) if i in columns else -1 for i in indices],
            "parabola": [
                _parabola(prior, *(side[i] for side in self._bounds))
                if i in columns
                else [math.nan] * 4
                for prior, i in zip(priors, indices, strict=True)
            ],
            "prior": _PRIOR(term),
        }


def _parabola(prior: dict[str, Any], lower: float, upper: float) -> list[float]:
    """Normal and uniform priors on the parameter's scale need no call back into Python."""
    low, high = support(prior)
    grid = np.linspace(max(lower, low), min(upper, high), 9)
    with np.errstate(all="ignore"):
        values = -np.array([prior["density_fun"](x) for x in grid], dtype=float)
        centre = grid[4]
        a = values[4], -prior["density_dx"](centre), -prior["density_ddx"](centre) / 2
        fits = np.allclose(np.polyval(a[::-1], grid - centre), values, rtol=1e-12, atol=1e-10)
    return [centre, *a] if fits and np.abs(values).max() < 1e8 else [math.nan] * 4
