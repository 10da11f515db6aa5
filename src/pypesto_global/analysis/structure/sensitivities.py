"""The slopes of all that the experiments could show, at random values of the parameters."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...objective.host.priors import LOG_OF_BASE
from ...objective.likelihood.fast_path import CompiledModel, FastModel
from ...problem.reading.study import Measurement, Study
from ...simulation.interface import Accuracy, SimulationFailed
from ..variants import model_of

_MOST_ROWS, _MOST_TIMES = 3000, 60
_TOLERANCE, _LOOSER = 1e-11, 100.0
_CHEAP = 2_000  # the work up to which that tolerance is affordable; beyond it, the looser one is
_FLOOR = 1e-3  # of an observable's peak, below which a value is known no more exactly
# How far the logarithms move toward their mean. Rates of one size hide each other least.
_LEVELLING = (0.0, 0.6, 0.3, 0.85)
_SCATTER = 0.5


class Sample(NamedTuple):
    values: Array  # linear
    slopes: Array  # by their logarithms
    errors: Array  # what the slopes change by, at a looser tolerance


class Sensitivities:
    def __init__(self, studies: list[Study]) -> None:
        self._free = [own for own in studies[0].parameters.values() if own.estimate]
        self.names = [parameter.id for parameter in self._free]
        self._models = [
            model_of(replace(study, measurements=_dense(study)), rtol=_TOLERANCE)
            for study in studies
        ]
        self.is_dynamic = np.zeros(len(studies[0].parameters), dtype=bool)
        for design in (model.design for model in self._models):
            for sources in (c.source[design.model.is_dynamic] for c in design.conditions):
                self.is_dynamic[sources[sources >= 0]] = True
        self.is_dynamic = self.is_dynamic[self._models[0].plain.free]
        self.work = sum(
            m.derivative_work * m.design.n_states * len(m.layout.runs) for m in self._models
        )
        tight = _TOLERANCE * (_LOOSER if self.work > _CHEAP else 1.0)
        for model in self._models:
            if isinstance(model, CompiledModel):
                model.simulator.tighten({Accuracy.FINE: _LOOSER * tight, Accuracy.FULL: tight})

    def samples(self, n_tries: int, with_errors: bool = True, seed: int = 0) -> Iterator[Sample]:
        """Of those points that can be simulated."""
        rng = np.random.default_rng(seed)
        for attempt in range(n_tries):
            values = self._drawn(rng, _LEVELLING[attempt % len(_LEVELLING)])
            try:
                fine = self._slopes(values, Accuracy.FULL)
                rough = self._slopes(values, Accuracy.FINE) if with_errors else fine
            except SimulationFailed:
                continue
            if np.isfinite(fine).all() and np.isfinite(rough).all():
                yield Sample(values, fine, rough - fine)

    def _drawn(self, rng: np.random.Generator, levelling: float) -> Array:
        lower, upper, nominal = np.array([(p.lower, p.upper, p.nominal) for p in self._free]).T
        lower, upper = np.maximum(lower, -1e30), np.minimum(upper, 1e30)
        with np.errstate(invalid="ignore"):
            usual = np.where(lower > 0, np.sqrt(lower * upper), np.clip(1.0, lower, upper) * 0.5)
        centre = np.where(np.isfinite(nominal) & (nominal != 0), nominal, usual)
        logs = np.log(np.abs(np.where(centre == 0, upper - lower, centre)) + 1e-300)
        moves = self.is_dynamic & (lower > 0) & (upper > 30 * lower)
        logs[moves] += levelling * (np.median(logs[moves]) - logs[moves]) if moves.any() else 0
        values = np.where(centre < 0, -1, 1) * np.exp(
            logs + _SCATTER * rng.standard_normal(len(logs))
        )
        inside = np.clip(values, lower, upper)
        # Those that would lie on a bound all differ, and are no special case of the model.
        toward = np.where(
            values > upper,
            np.maximum(lower, inside - np.abs(inside) / 2),
            np.minimum(upper, inside + np.abs(inside)),
        )
        return np.where(
            inside == values, values, inside + rng.uniform(0.05, 0.5, len(logs)) * (toward - inside)
        )

    def _slopes(self, values: Array, accuracy: Accuracy) -> Array:
        logs = np.array([LOG_OF_BASE[parameter.scale] for parameter in self._free])
        with np.errstate(all="ignore"):
            x = np.where(logs > 0, np.log(values) / logs, values)
            per_log = np.where(logs > 0, 1 / logs, values)
            return np.vstack([_relative(model, x, accuracy) for model in self._models]) * per_log


def _relative(model: FastModel, x: Array, accuracy: Accuracy) -> Array:
    found, design = model.predict(x, accuracy, with_slopes=True), model.design
    assert found.mean_slopes is not None and found.noise_slopes is not None
    sizes, peaks = np.abs(found.y), np.full(len(design.observable_ids), 1e-300)
    np.fmax.at(peaks, design.channels, sizes)
    per_row = np.where(design.per_log > 0, found.y / design.per_log, 1.0)
    slopes = found.mean_slopes * (per_row / (sizes + _FLOOR * peaks[design.channels]))[:, None]
    is_defined = np.isfinite(found.y) & ((design.per_log == 0) | (found.y > 0))
    slopes[~is_defined] = 0.0
    return np.vstack([slopes, np.where((found.sd > 0)[:, None], found.noise_slopes, 0.0)])


def _dense(study: Study) -> list[Measurement]:
    """Each observable of each experiment at all times up to its last.

    A scale that belongs to a single time point stays with it.
    """
    series: dict[tuple[str, str], dict[object, dict[float, Measurement]]] = defaultdict(dict)
    for row in study.measurements:
        own = study.observables[row.observable]
        is_sigma = len(own.noise_placeholders) == 1 and own.noise.is_Symbol
        is_given = is_sigma and isinstance(row.overrides[-1], float)
        key = row.overrides[:-1] if is_given else row.overrides
        series[row.experiment, row.observable].setdefault(key, {})[row.time] = row
    count = sum(map(len, series.values()))
    n_times, rows = int(np.clip(_MOST_ROWS / count, 8, _MOST_TIMES)), []
    for (name, _), groups in series.items():
        start = study.experiments[name].start
        for by_time in groups.values():
            last = max((time for time in by_time if time < math.inf), default=start)
            shares = np.r_[np.linspace(0, 1, n_times // 2), np.geomspace(2e-3, 0.93, n_times // 2)]
            times = {*(start + shares * (last - start)).tolist()} if last > start else set()
            is_own = len(by_time) == 1 and len(groups) > 1
            kept = by_time.keys() & {start, math.inf}
            example = replace(next(iter(by_time.values())), value=1.0, censoring=None)
            rows += [replace(example, time=t) for t in sorted(by_time if is_own else times | kept)]
    return rows
