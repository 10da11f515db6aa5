"""How the kernel holds a simulation: rows in the order of runs and times, and dh run by run."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..arrays import Indices
from ..kernel.binding import lib, structure
from .design import Design
from .interface import Demand
from .runs import SimulationRun, plan_runs


class Layout:
    def __init__(self, design: Design, demand: Demand, reaches_states: np.ndarray) -> None:
        families: dict[object, list[SimulationRun]] = {}
        for run in plan_runs(design, demand):
            key = run if run.condition.fixed_before is None else run.dynamics
            families.setdefault(key, []).append(run)
        self.families = list(families.values())  # The runs of each share a pre-equilibration.
        self.runs = runs = [run for family in self.families for run in family]
        for run in runs:
            run.rows = run.rows[np.argsort(design.times[run.rows], kind="stable")]
        self.order = np.concatenate([run.rows for run in runs])
        self.position = np.argsort(self.order)  # of each row of the design
        self.noise = demand.constant_noise[self.order]
        self._n_columns = len(demand.columns)
        column_of = np.full(len(design.log_of_base) + 1, -1)
        self.has_one_column = demand.has_one_column
        column_of[demand.columns] = 0 if demand.has_one_column else np.arange(len(demand.columns))
        found = [_columns(column_of[run.source], reaches_states, run.needed) for run in runs]
        self.columns, self.places, self.n_lanes = zip(*found, strict=True)  # per run
        self._strides = [-(-len(own) // lib.ROW_PADDING) * lib.ROW_PADDING for own in self.columns]
        counts = np.array([len(run.rows) for run in runs])
        self._first_cell = np.r_[0, np.cumsum(counts * self._strides)]
        self.n_cells = int(self._first_cell[-1])
        self.structure = structure(
            "Layout",
            n_runs=len(runs),
            first_row=np.r_[0, np.cumsum(counts)],
            first_cell=self._first_cell,
            stride=self._strides,
            computes_noise=np.isnan(self.noise),
        )

    @cached_property
    def cells(self) -> tuple[Indices, Indices]:
        """Those in use, and where each lies in a flat matrix of all rows and columns."""
        own, dense = [], []
        for run, columns, stride, first in zip(
            self.runs, self.columns, self._strides, self._first_cell, strict=False
        ):
            own.append(
                first + np.add.outer(stride * np.arange(len(run.rows)), np.arange(len(columns)))
            )
            dense.append(np.add.outer(self._n_columns * run.rows, columns))
        return np.concatenate(own, axis=None), np.concatenate(dense, axis=None)


def _columns(
    column: Indices, reaches: np.ndarray, needed: np.ndarray
) -> tuple[Indices, Indices, int]:
    """A run's columns, the place of each model parameter among them, and how many are lanes."""
    lanes = np.unique(column[reaches & (column >= 0)])
    columns = np.r_[lanes, np.setdiff1d(column[needed & (column >= 0)], lanes)]
    place = np.full(int(column.max(initial=0)) + 2, -1)
    place[columns] = np.arange(len(columns))
    return columns, place[column], len(lanes)
