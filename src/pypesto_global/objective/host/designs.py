"""From an objective to its design: by its PEtab files where they describe it, else by itself."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pypesto

from ...errors import InputError
from ...problem.description import Description
from ...problem.reading.reader import study_from_texts
from ...simulation.design import AmiciObjects, Design, experiments_of
from ...simulation.interface import SolverSettings
from .bare_objective import obstacle_in
from .builder import StudyBuilder
from .experiments import grid_of, settings_of
from .objective import PetabObjective, host_tables, solver_settings, with_settings
from .priors import LOG_OF_BASE

_TABLES = ("parameter", "observable", "condition", "experiment", "measurement", "mapping")


def described_design(objective: Any, problem: pypesto.Problem) -> Design | None:
    """None if it has no PEtab files, or has been changed in a way that shows.

    The self-check finds any other change.
    """
    names, is_ours = list(objective.x_ids), isinstance(objective, PetabObjective)
    if len(names) != problem.dim_full or obstacle_in(objective.amici_model, objective.edatas):
        return None
    if is_ours:
        builder = objective.amici_object_builder
        if not _is_as_made(objective, builder.description):
            return None
    elif (description := host_description(objective)) and has_data_of(objective, description):
        builder = StudyBuilder(description, {})
    else:
        return None

    def amici() -> AmiciObjects:
        """pyPESTO's importer has compiled a model of another form, so ours is built if needed."""
        model = objective.amici_model.clone() if is_ours else builder.create_model()
        solver = with_settings(model.create_solver(), solver_settings(objective.amici_solver))
        return builder.objects_of(model, solver)

    study = builder.description.study
    has_own_scales = study.version == 1 or is_ours
    scales = [study.parameters[n].scale for n in names] if has_own_scales else problem.x_scales
    design = design_of(builder.description, names, scales, settings_of(objective), amici)
    design.needs_own_build = not is_ours
    return design


def design_of(
    description: Description,
    names: Sequence[str],
    scales: Sequence[str],
    settings: SolverSettings,
    amici: Any,
) -> Design:
    logs, experiments = (
        np.array([LOG_OF_BASE[s] for s in scales]),
        experiments_of(description, names),
    )
    return Design(description.model, experiments, logs, settings, functools.cache(amici))


def _is_as_made(objective: Any, description: Description) -> bool:
    experiments, names = description.study.experiments, description.model.observable_ids
    if [edata.id for edata in objective.edatas] != list(experiments):
        return False
    return all(
        edata.t_start == experiments[edata.id].start
        and np.array_equal(
            grid_of(objective, edata).in_one_row(names),
            description.grids[edata.id].in_one_row(names),
        )
        for edata in objective.edatas
    )


def has_data_of(objective: Any, description: Description) -> bool:
    theirs: list[tuple[float, float]] = []
    for grid in (grid_of(objective, edata) for edata in objective.edatas):
        cells = np.nonzero(~np.isnan(grid.values))
        theirs += zip(grid.times[cells[0]], grid.values[cells], strict=True)
    study = description.study
    ours = sorted((m.time, math.nan if m.censoring else m.value) for m in study.measurements)
    is_alike = len(ours) == len(theirs) and np.allclose(ours, sorted(theirs), rtol=1e-12, atol=0)
    return is_alike and set(objective.x_ids) <= study.parameters.keys()


def host_description(objective: Any) -> Description | None:
    """Of an objective from pyPESTO's own importer. None if its tables are not valid PEtab."""
    if (tables := host_tables(objective)) is None or objective.amici_model.nspl:
        return None
    texts = []
    for kind in _TABLES:
        frame = getattr(tables, f"{kind}_df", None)
        if frame is not None and len(frame):
            frame = frame.reset_index(drop=not any(frame.index.names))
            frame = frame.map(lambda cell: getattr(cell, "value", cell))  # PEtab 2 has enums.
            texts.append((kind, frame.to_csv(sep="\t", index=False)))
    version = 2 if hasattr(tables, "experiment_df") else 1
    return _described(version, tables.model.to_sbml_str(), tuple(texts))


@functools.lru_cache(maxsize=4)  # Each start of a multistart and each step of a profile asks.
def _described(version: int, sbml: str, texts: tuple[tuple[str, str], ...]) -> Description | None:
    try:
        return Description(study_from_texts(Path("problem.yaml"), version, sbml, dict(texts)))
    except InputError:
        return None
