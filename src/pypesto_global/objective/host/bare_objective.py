"""The design of an AMICI objective that no PEtab files describe, read from the objective itself."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...arrays import Array, Indices
from ...problem.equations.equations import Equations, ModelOutline
from ...problem.equations.graph import Declined
from ...problem.lowering.outputs import Channel
from ...problem.noise import DISTRIBUTIONS
from ...problem.reading.formulas import parse_formula, symbol
from ...simulation.amici.source_equations import Sources
from ...simulation.design import AmiciObjects, Condition, Design
from .experiments import filled_edatas, grid_of, settings_of
from .objective import description_of, host_tables

_LOG_OF_BASE = {0: 0.0, 1: 1.0, 2: math.log(10.0)}  # by AMICI's parameter scale; 0 is linear
_PRESIMULATION = (
    "t_presim",
    "fixed_parameters_presimulation",
    "reinitialization_state_idxs_presim",
)


def read_design(objective: Any, full: Array, free: Indices) -> Design | None:
    """None where the fast path does not cover it. `full` has the fixed parameters' values."""
    model = objective.amici_model.clone()
    channels = _channels(objective)
    is_plain = model.has_quadratic_llh() and not any(
        map(model.get_observable_scaling, range(model.ny))
    )
    is_known = all(c.distribution in DISTRIBUTIONS for c in channels) if channels else is_plain
    if model.nz or len(objective.x_ids) != len(full) or not is_known:
        return None
    # The host's own code fills in marked values, so its every rule holds here too.
    marks = 0.5 + (np.arange(len(full)) + 1) / (np.pi * 1e5)
    actual, log_of_base = full.copy(), np.zeros(len(full))
    actual[free] = marks[free]
    experiments, edatas = [], dict[str, Any]()
    for marked, edata in zip(*(filled_edatas(objective, x) for x in (marks, actual)), strict=True):
        if np.isin(edata.fixed_parameters, marks[free]).any():
            return None
        name = edata.id if edata.id and edata.id not in edatas else f"{edata.id}{len(edatas)}"
        edatas[name], mapping = edata, _mapping(model, marked, marks, log_of_base)
        experiments.append((_condition(name, model, edata, *mapping), grid_of(objective, edata)))
    objects = AmiciObjects(model, objective.amici_solver, edatas)
    outline = _outline(objective, channels, list(edatas.values()))
    design = Design(outline, experiments, log_of_base, settings_of(objective), lambda: objects)
    return design if len(design.data) else None


def _mapping(model: Any, marked: Any, marks: Array, log_of_base: Array) -> tuple[Indices, Array]:
    """The sources and the constants of a condition. It notes the scale of each source."""
    values = np.array(marked.free_parameters, dtype=float)
    scales = list(marked.pscale) or list(model.get_parameter_scale())
    logs = np.array([_LOG_OF_BASE[int(scale)] for scale in scales])
    nearest = np.minimum(np.searchsorted(marks, values), len(marks) - 1)
    mapped = marks[nearest] == values
    log_of_base[nearest[mapped]] = logs[mapped]
    with np.errstate(all="ignore"):
        linear = np.where(logs > 0, np.exp(values * logs), values)
    return np.where(mapped, nearest, -1), np.where(mapped, 0.0, linear)


def _condition(name: str, model: Any, edata: Any, source: Indices, constants: Array) -> Condition:
    restarts, before = np.zeros(model.nx_rdata, bool), edata.fixed_parameters_pre_equilibration
    restarts[list(edata.reinitialization_state_idxs_sim)] = True
    restarts |= edata.reinitialize_fixed_parameter_initial_states
    others = [getattr(edata, key) for key in (*_PRESIMULATION, "x0", "sx0")]
    others.append(model.get_reinitialize_fixed_parameter_initial_states())
    setup = np.hstack(others).astype(float)
    return Condition(
        name,
        source,
        constants,
        np.array(edata.fixed_parameters or model.get_fixed_parameters(), dtype=float),
        np.array(before, dtype=float) if len(before) else None,
        restarts,
        edata.t_start,
        edata.t_start if math.isnan(edata.t_start_preeq) else edata.t_start_preeq,
        setup.tobytes() if setup.any() else b"",
    )


def _outline(
    objective: Any, channels: tuple[Channel, ...] | None, edatas: list[Any]
) -> ModelOutline:
    model = objective.amici_model
    sources, obstacle = Sources(model), obstacle_in(model, edatas)
    return ModelOutline(
        obstacle or sources.key,
        dict(zip(model.get_free_parameter_ids(), model.get_free_parameters(), strict=True)),
        dict(zip(model.get_fixed_parameter_ids(), model.get_fixed_parameters(), strict=True)),
        model.get_state_ids(),
        model.get_observable_ids(),
        np.array(sources.is_in_dynamics(), dtype=bool),
        channels,
        model.ne > 0 or not channels,
        _declining(obstacle) if obstacle else sources.equations,
    )


def _declining(reason: str) -> Callable[[], Equations]:
    def equations() -> Equations:
        raise Declined(reason)

    return equations


def obstacle_in(model: Any, edatas: list[Any]) -> str:
    """What has been set on AMICI's objects that our own simulator cannot do, if anything."""
    has_own_start = model.has_custom_initial_state() or any(
        len(edata.x0) and not len(edata.fixed_parameters_pre_equilibration) for edata in edatas
    )
    obstacles = {
        "the problem has a presimulation": any(edata.t_presim > 0 for edata in edatas),
        "the model clips its states at zero": any(model.get_state_is_non_negative()),
        "the model masks states in its steady states": len(model.get_steadystate_mask()),
        "the initial states were set by hand": has_own_start,
    }
    return next((reason for reason, is_so in obstacles.items() if is_so), "")


def _channels(objective: Any) -> tuple[Channel, ...] | None:
    """The formulas of the observables, where the model was made from PEtab tables."""
    if description := description_of(objective):
        return description.lowered.channels
    if (tables := host_tables(objective)) is None:
        return None
    channels = {}
    for name, row in tables.observable_df.astype(object).fillna("").iterrows():
        try:
            formula, noise = (
                parse_formula(str(row[c])) for c in ("observableFormula", "noiseFormula")
            )
        except ValueError:
            return None  # AMICI's importer takes any sympy syntax, not only PEtab's.
        kind = row.get("noiseDistribution") or "normal"  # an enum in PEtab 2
        prefix, _, distribution = getattr(kind, "value", kind).rpartition("-")
        transformation = row.get("observableTransformation") or prefix or "lin"
        noise = noise.xreplace({symbol(name): formula})
        channels[name] = Channel(name, formula, noise, transformation, distribution)
    names = objective.amici_model.get_observable_ids()
    return tuple(map(channels.__getitem__, names)) if channels.keys() == set(names) else None
