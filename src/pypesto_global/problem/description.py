"""One description of a problem, made from the user's files: its model and its experiments.

The generated simulator and the analyses work from it. AMICI gets the same experiments, and derives
its own equations from the same SBML.
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, Indices
from .equations.equations import ModelOutline
from .equations.from_sbml import outline_of
from .lowering.lowered_model import Setting, lower
from .lowering.outputs import NOISE_SUFFIX
from .noise import PER_LOG, on_noise_scale
from .reading.study import Study


@dataclass(frozen=True)
class DataGrid:
    """The measurements of one experiment, by time and observable. Replicates repeat their time."""

    times: Array
    values: Array  # NaN where nothing was measured, or the value is censored
    sigmas: Array  # NaN where a formula gives it
    numbers: Indices  # which measurement of the study each cell is, or -1
    censored: tuple[Indices, Indices]  # the cells, in the order of the measurements
    censoring_ends: Array  # two rows, on the scale of the noise

    def in_one_row(self, observable_ids: tuple[str, ...]) -> Array:
        """As the checkpoints of all releases have digested it."""
        kept = [not name.endswith(NOISE_SUFFIX) for name in observable_ids]
        tables = np.vstack([self.values, self.sigmas])[:, kept]
        return np.nan_to_num(np.r_[self.times, tables.ravel(), self.censoring_ends.ravel()])


class Description:
    """It never changes, so copies of a problem share it."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self.lowered, self.settings = lower(study)

    def __deepcopy__(self, memo: dict[int, object]) -> Description:
        return self

    @cached_property
    def model(self) -> ModelOutline:
        return outline_of(self.lowered)

    @cached_property
    def grids(self) -> dict[str, DataGrid]:
        return {name: self._grid(self.settings[name]) for name in self.study.experiments}

    def _grid(self, setting: Setting) -> DataGrid:
        measurements, channels = self.study.measurements, self.lowered.channels
        counts = Counter((measurements[index].time, channel) for index, channel, _ in setting.rows)
        repeats: Counter[float] = Counter()
        for (time, _), count in counts.items():
            repeats[time] = max(repeats[time], count)
        times = sorted(repeats.elements())
        first = {time: position for position, time in reversed(list(enumerate(times)))}
        columns = {channel.id: column for column, channel in enumerate(channels)}
        values, sigmas = np.full((2, len(times), len(columns)), np.nan)
        numbers, cells, ends = np.full(values.shape, -1), [], []
        placed: Counter[tuple[float, str]] = Counter()
        for index, channel, sigma in setting.rows:
            own = measurements[index]
            cell = first[own.time] + placed[own.time, channel], columns[channel]
            placed[own.time, channel] += 1
            numbers[cell], sigmas[cell] = index, sigma
            values[cell] = math.nan if own.censoring else own.value
            if own.censoring:
                cells.append(cell)
                ends.append(own.censoring)
        at, column = np.array(cells, dtype=np.intp).reshape(-1, 2).T
        per_log = np.array([PER_LOG[channels[n].transformation] for n in column])
        scaled = on_noise_scale(np.reshape(ends, (-1, 2)).T, per_log)
        return DataGrid(np.array(times, dtype=float), values, sigmas, numbers, (at, column), scaled)
