"""Sets up the kernel's likelihood, and the workspace in which one thread evaluates it."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...arrays import Array, Indices
from ...kernel.binding import (
    blas,
    distribution,
    ffi,
    lib,
    numbers_at,
    owned,
    pointer_to,
    structure,
)
from ...simulation.design import Design
from ...simulation.interface import Simulation
from ...simulation.layout import Layout
from ..host.priors import PriorDensity
from .closed_form import ClosedForms
from .inner_parameters import InnerParameters


def fixed_parts(
    design: Design,
    inner: InnerParameters,
    layout: Layout,
    closed: ClosedForms,
    bounds: tuple[Array, Array],
    free: Indices,
    searched: Indices,
    priors: list[tuple[int, PriorDensity]],
) -> dict[str, Any]:
    """All of the kernel's Likelihood but its rows. Indices are those of the full vector."""
    column_of = {index: column for column, index in enumerate(searched.tolist())}
    entries = [vars(d) | {"parameter": i, "column": column_of.get(i, -1)} for i, d in priors]
    return {
        "layout": layout.structure,
        "parameters": structure(
            "Parameters",
            count=len(design.log_of_base),
            log_of_base=design.log_of_base,
            lower=bounds[0],
            upper=bounds[1],
            linear_lower=design.linear(bounds[0]),
            linear_upper=design.linear(bounds[1]),
            n_free=len(free),
            free_index=free,
        ),
        "closed": closed.structure,
        "columns": _columns(inner, layout, np.r_[searched, closed.of_mean], len(searched)),
        "n_priors": len(entries),
        "priors": ffi.new("Prior[]", entries),
        "blas": blas(),
        "is_matrix_free": layout.has_one_column,
    }


def _columns(inner: InnerParameters, layout: Layout, parameters: Indices, n_searched: int) -> Any:
    column_of = np.full(inner.zero + 1, -1)
    column_of[parameters] = np.arange(len(parameters))
    owners = column_of[np.array([inner.scale, inner.offset, inner.sigma])]
    blocks, places = [], []
    for run, simulated in zip(layout.runs, layout.columns, strict=True):
        own = owners[:, run.rows]
        blocks.append(np.r_[simulated, np.unique(own[own >= 0])])
        place = np.full(len(parameters) + 1, -1)
        place[blocks[-1]] = np.arange(len(blocks[-1]))
        places.append(place[own])
    scale, offset, sigma = np.hstack(places)
    return structure(
        "Columns",
        n_searched=n_searched,
        count=len(parameters),
        parameter=parameters,
        first=np.cumsum([0, *map(len, blocks)]),
        of_block=np.concatenate(blocks),
        n_simulated=list(map(len, layout.columns)),
        scale_place=scale,
        offset_place=offset,
        sigma_place=sigma,
    )


class Workspace:
    """Its arrays are the kernel's own, with the rows in the layout's order."""

    def __init__(
        self, fixed: dict[str, Any], design: Design, inner: InnerParameters, layout: Layout
    ) -> None:
        self._layout, order, n_rows = layout, layout.order, len(layout.order)
        self._limited = layout.position[design.limited]
        self._ends = np.zeros((2, n_rows))
        self._ends[:, layout.position[design.censored]] = design.censoring_ends
        kind = np.full(n_rows, lib.MEASURED)
        kind[design.censored] = lib.CENSORED
        kind[design.limited] = lib.LIMIT
        rows = {"kind": kind, "data": design.data, "per_log": design.per_log, "is_tied": inner.tied}
        rows |= {"scale": inner.scale, "offset": inner.offset, "sigma": inner.sigma}
        ordered = {name: np.asarray(values)[order] for name, values in rows.items()}
        known = {name: distribution(name) for name in set(design.distribution)}
        ordered["noise"] = ffi.new(
            "Distribution *[]", [known[n] for n in design.distribution[order]]
        )
        own = structure("Rows", count=n_rows, low=self._ends[0], high=self._ends[1], **ordered)
        likelihood = structure("Likelihood", rows=own, **fixed)
        self.pointer = workspace = owned(
            lib.new_workspace(likelihood), lib.free_workspace, likelihood
        )
        self.n_columns = size = fixed["columns"].count
        self.full, self.values = (
            numbers_at(p, fixed["parameters"].count) for p in (workspace.full, workspace.values)
        )
        self.y, self.sd, self.weights = (
            numbers_at(p, n_rows) for p in (workspace.y, workspace.sd, workspace.weights)
        )
        self.gradient = numbers_at(workspace.gradient, size)
        side = 0 if layout.has_one_column else size
        self.hessian = numbers_at(workspace.hessian, side * side).reshape(side, side)
        self._c = numbers_at(workspace.observations.c, n_rows)
        self._c[:] = layout.noise
        self.point, self.deviations = np.empty(fixed["parameters"].n_free), np.empty(n_rows)
        self.evaluation = structure("Evaluation", point=self.point, deviations=self.deviations)

    def check_memory(self) -> None:
        """After a call of the kernel. A failed allocation says nothing about the parameters."""
        if self.pointer.status == lib.NO_MEMORY:
            raise MemoryError("A simulation could not get the memory that it needs.")

    def set_walls(self, walls: Array) -> None:
        self._ends[:, self._limited], self._c[self._limited] = walls[:2], walls[2]

    @contextlib.contextmanager
    def distorted(self, log_thresholds: Array | None, emphasis: Array | None) -> Iterator[None]:
        """Each is per row of the design, and likelihood.h says what it does."""
        order, workspace = self._layout.order, self.pointer
        held = [
            ffi.NULL if rows is None else pointer_to(rows[order])
            for rows in (log_thresholds, emphasis)
        ]
        workspace.log_thresholds, workspace.emphasis = held
        try:
            yield
        finally:
            workspace.log_thresholds = workspace.emphasis = ffi.NULL

    def take(self, simulation: Simulation) -> None:
        """Fill the observations, as generated code would."""
        layout, seen = self._layout, self.pointer.observations
        numbers_at(seen.h, len(layout.order))[:] = simulation.h[layout.order]
        np.copyto(self._c, simulation.c[layout.order], where=np.isnan(layout.noise))
        for slopes, cells in ((simulation.dh, seen.dh), (simulation.dc, seen.dc)):
            if slopes is not None:
                own, dense = layout.cells
                numbers_at(cells, layout.n_cells)[own] = slopes.ravel()[dense]
