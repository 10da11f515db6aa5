"""What a simulator is to compute: the conditions of a problem, and a row for each data point."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Indices
from ..problem.description import DataGrid, Description
from ..problem.equations.equations import ModelOutline
from ..problem.lowering.outputs import Channel
from ..problem.noise import NORMAL, PER_LOG, on_noise_scale
from ..problem.reading.study import Override
from .interface import SolverSettings


@dataclass
class Condition:
    id: str
    source: Indices  # per model parameter: the problem parameter that sets it, or -1
    constants: Array  # per model parameter: its linear value, where the source is -1
    fixed: Array  # the model's fixed parameters
    fixed_before: Array | None  # and those of its pre-equilibration, if it has one
    restarts: np.ndarray  # per state: whether it starts anew after that
    start: float
    start_before: float = 0.0
    other_setup: bytes = b""  # what else a hand-made experiment does before its first time point
    rows: Indices = field(default_factory=lambda: np.empty(0, dtype=np.intp))

    @property
    def preparation(self) -> tuple[object, ...]:
        """Equal for conditions that are treated alike until they start."""
        before = None if self.fixed_before is None else self.fixed_before.tobytes()
        return before, self.restarts.tobytes(), self.start, self.start_before, self.other_setup


class AmiciObjects(NamedTuple):
    """They are shared, so whoever changes one takes a copy."""

    model: Any
    solver: Any
    edatas: dict[str, Any]  # by the condition's id


def curve_times(measured: Array, start: float, n_times: int) -> Array:
    """Evenly up to the last one. Few measured times are kept too, as are steady states."""
    last = measured[np.isfinite(measured)].max(initial=-np.inf)
    grid = np.linspace(start, max(start, last), n_times * (last >= start))
    return np.unique(np.r_[grid, measured[np.isinf(measured) | (len(measured) < 50)]])


class Design:
    """Parameters are counted as in the problem's full vector."""

    def __init__(
        self,
        model: ModelOutline,
        experiments: Sequence[tuple[Condition, DataGrid]],
        log_of_base: Array,
        settings: SolverSettings,
        amici: Callable[[], AmiciObjects],
    ) -> None:
        """`amici` is only called for a simulation on AMICI, and may wait for its build."""
        self.model, self.log_of_base, self.settings, self.amici = (
            model,
            log_of_base,
            settings,
            amici,
        )
        self.observable_ids, self.n_states = model.observable_ids, len(model.state_ids)
        self.conditions = [condition for condition, _ in experiments]
        columns, count = [], 0
        for condition, grid in experiments:
            ends = np.full((2, *grid.values.shape), np.nan)
            ends[:, *grid.censored] = grid.censoring_ends
            cells = np.nonzero(~np.isnan(grid.values) | ~np.isnan(ends[0]))
            tables = grid.values, grid.sigmas, grid.numbers, *ends
            columns.append((grid.times[cells[0]], cells[1], *(table[cells] for table in tables)))
            condition.rows = np.arange(count, count := count + len(cells[0]))
        self.times, self.channels, self.data, self.given_sigmas, numbers, low, high = map(
            np.concatenate, zip(*columns, strict=True)
        )
        self.measurement_numbers = numbers  # among the study's, or -1 where there is none
        # For these rows the data are NaN, and the ends are on the scale of the noise.
        self.censored = np.flatnonzero(~np.isnan(low))
        self.censoring_ends = np.array([low, high])[:, self.censored]
        self.limited: Indices = np.empty(0, dtype=np.intp)
        self.needs_own_build = False  # whether `amici` compiles a model that the user's is not
        kinds = [(c.transformation, c.distribution) for c in model.channels or ()]
        kinds = kinds or [("lin", NORMAL.name)] * len(self.observable_ids)
        self.transformation, self.distribution = np.array(kinds, dtype="U32")[self.channels].T

    def with_curves(self, n_times: int, shown: Collection[str] | None = None) -> Design:
        """Dense rows for what each condition measures, or what those that are `shown` do."""
        experiments, none = [], np.empty(0, dtype=np.intp)
        for condition in self.conditions:
            rows = condition.rows if shown is None or condition.id in shown else none
            times = curve_times(np.unique(self.times[rows]), condition.start, n_times)
            values = np.full((len(times), len(self.observable_ids)), np.nan)
            values[:, self.channels[rows]] = 1.0
            grid = DataGrid(
                times, values, values, np.full(values.shape, -1), (none, none), np.empty((2, 0))
            )
            experiments.append((replace(condition), grid))
        return Design(self.model, experiments, self.log_of_base, self.settings, self.amici)

    def limit_rows_from(self, first: int) -> None:
        """The study's measurements from this one on are no data, but outputs under a limit."""
        self.limited = rows = np.argsort(self.measurement_numbers)[first:]
        self.data[rows], self.given_sigmas[rows] = np.nan, 1.0
        self.transformation[rows], self.distribution[rows] = "lin", NORMAL.name

    def place(self, row: int) -> str:
        condition = next(condition for condition in self.conditions if row in condition.rows)
        name = self.observable_ids[self.channels[row]].partition(" (copy")[0]
        return f"in '{condition.id}' at time {self.times[row]:g}, the observable '{name}'"

    def channel(self, index: int) -> Channel:
        assert self.model.channels
        return self.model.channels[index]

    @property
    def per_log(self) -> Array:
        """Per row, 1 / log(base) of the noise's scale, or 0 where that is linear."""
        return np.select([self.transformation == name for name in PER_LOG], list(PER_LOG.values()))

    def on_noise_scale(self, values: Array) -> Array:
        return on_noise_scale(values, self.per_log)

    def linear(self, full: Array) -> Array:
        logs = self.log_of_base
        with np.errstate(over="ignore", invalid="ignore"):
            return np.where(logs > 0, np.exp(full * logs), full)


def experiments_of(
    description: Description, names: Sequence[str]
) -> list[tuple[Condition, DataGrid]]:
    """`names` are the problem's parameters. Any other of the table keeps its nominal value."""
    model, study = description.model, description.study
    position = {name: index for index, name in enumerate(names)}
    free, fixed = (
        {name: n for n, name in enumerate(ids)} for ids in (model.parameters, model.fixed)
    )
    defaults = [
        np.array(list(own.values()), dtype=float) for own in (model.parameters, model.fixed)
    ]

    def mapped(values: dict[str, Override]) -> tuple[Indices, Array]:
        source, constants = np.full(len(free), -1), defaults[0].copy()
        for name, value in values.items():
            if not isinstance(value, str):
                constants[free[name]] = value
            elif value in position:
                source[free[name]], constants[free[name]] = position[value], 0.0
            else:
                constants[free[name]] = study.parameters[value].nominal
        return source, constants

    def with_fixed(values: dict[str, float]) -> Array:
        found = defaults[1].copy()
        found[[fixed[name] for name in values]] = list(values.values())
        return found

    experiments = []
    for name, experiment in study.experiments.items():
        setting, has_before = description.settings[name], experiment.preequilibrates
        restarts = np.zeros(len(model.state_ids), dtype=bool)
        restarts[list(map(model.state_ids.index, setting.reinitialized))] = has_before
        condition = Condition(
            name,
            *mapped({key: value for key, value in setting.free.items() if key in free}),
            with_fixed(setting.fixed),
            with_fixed(setting.fixed_before) if has_before else None,
            restarts,
            experiment.start,
        )
        experiments.append((condition, description.grids[name]))
    return experiments
