"""From a PEtab folder to a pyPESTO problem."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import petab.v1 as petab
import pypesto
from amici.sim import sundials
from pypesto.objective import AggregatedObjective
from pypesto.petab.util import PetabStartpoints
from pypesto.problem import HierarchicalProblem

from ...problem.description import Description
from ...problem.reading.reader import read_studies
from ...problem.reading.study import Study
from ...problem.reading.tables import typed
from ...simulation.amici.integrator_settings import checked_settings
from ...simulation.amici.old_gradients import doubt_about
from .builder import StudyBuilder
from .calculator import PetabCalculator
from .objective import PetabObjective, amici_parts, description_of
from .priors import prior_objective
from .qualitative import has_qualitative_data, inner_calculator
from .scales import on_scale


def load_petab(
    source: str | os.PathLike[str],
    *,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int | None = None,
) -> pypesto.Problem:
    """Load a PEtab 1 or 2 problem from a folder, a YAML file or the name of a bundled problem.

    The model is compiled by AMICI on first use and cached. Raises `InputError`, listing every
    fault, if the problem is invalid, and `RunError` if the model cannot be compiled. `rtol`,
    `atol` and `max_steps` replace the integrator's settings, which are chosen to suit the problem.
    """
    given = checked_settings(rtol=rtol, atol=atol, max_steps=max_steps)
    return loaded(builders_for(read_studies(source), given))


def builders_for(studies: list[Study], integrator: dict[str, Any]) -> list[StudyBuilder]:
    """One for each model of a problem."""
    return [StudyBuilder(Description(study), integrator) for study in studies]


def loaded(builders: list[StudyBuilder]) -> pypesto.Problem:
    """With the objective that its kinds of data call for."""
    if not has_qualitative_data(study := builders[0].study):
        return problem_of(builders)
    model = builders[0].create_model()
    calculator = inner_calculator(builders[0], model, builders[0].create_edatas(model))
    inner = calculator.get_inner_par_ids()
    outer = {name: own for name, own in study.parameters.items() if name not in inner}
    objective = _objective(builders[0], list(outer), calculator)
    objective.amici_reporting = sundials.RDataReporting.full
    return problem_around(replace(study, parameters=outer), [objective], HierarchicalProblem)


def problem_of(builders: list[StudyBuilder]) -> pypesto.Problem:
    """With PEtab's likelihood."""
    return problem_around(builders[0].study, list(map(_likelihood, builders)))


def _likelihood(builder: StudyBuilder) -> PetabObjective:
    calculator = PetabCalculator(builder.censored_rows(), doubt_about(builder.description.lowered))
    return _objective(builder, list(builder.study.parameters), calculator)


def _objective(builder: StudyBuilder, names: list[str], calculator: Any) -> PetabObjective:
    model = builder.create_model()
    return PetabObjective(
        model,
        builder.create_solver(model),
        builder.create_edatas(model),
        x_ids=names,
        parameter_mapping=builder.create_mapping(model),
        guess_steadystate=False,  # It would make the value depend on earlier calls.
        amici_object_builder=builder,
        calculator=calculator,
    )


def problem_around(
    study: Study, likelihoods: list[Any], kind: type = pypesto.Problem
) -> pypesto.Problem:
    """With the parameters, the bounds and the priors of the study."""
    names, parameters = list(study.parameters), list(study.parameters.values())
    prior = prior_objective(parameters, study.version)
    parts = [*likelihoods, prior] if prior else likelihoods
    fixed = [index for index, parameter in enumerate(parameters) if not parameter.estimate]
    starts = pypesto.startpoint.uniform
    if study.version == 1:
        table = typed(study.tables["parameter"]).drop_duplicates("parameterId")
        starts = PetabStartpoints(
            petab.Problem(parameter_df=table.set_index("parameterId").loc[names])
        )
    return kind(
        objective=AggregatedObjective(parts, x_names=names) if parts[1:] else parts[0],
        lb=on_scale(study, "lower"),
        ub=on_scale(study, "upper"),
        x_fixed_indices=fixed,
        x_fixed_vals=on_scale(study, "nominal")[fixed],
        x_names=names,
        x_scales=[parameter.scale for parameter in parameters],
        x_priors_defs=prior,
        startpoint_method=starts,
        copy_objective=False,
    )


def _builders_of(problem: pypesto.Problem) -> list[StudyBuilder]:
    """Empty unless all its likelihoods are from one call of `load_petab`."""
    parts = amici_parts(problem.objective)
    builders = [part.amici_object_builder for part in parts if description_of(part)]
    indices = [builder.study.index for builder in builders]
    is_whole = indices and len(parts) == len(indices) == len(indices[0].models)
    return builders if is_whole and all(index == indices[0] for index in indices) else []


def integrator_of(problem: pypesto.Problem) -> dict[str, Any]:
    """The settings that were given to `load_petab`."""
    return builders[0].integrator if (builders := _builders_of(problem)) else {}


def studies_of(problem: pypesto.Problem) -> list[Study]:
    """The tables behind a problem that `load_petab` made, model by model."""
    return [builder.study for builder in _builders_of(problem)]


def study_of(problem: pypesto.Problem) -> Study | None:
    """Those of a problem with one model."""
    return studies[0] if len(studies := studies_of(problem)) == 1 else None
