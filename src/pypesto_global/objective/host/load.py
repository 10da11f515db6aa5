"""From a PEtab folder to a pyPESTO problem."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
import petab.v1 as petab
import pypesto
from amici.sim.sundials import SensitivityMethod
from amici.sim.sundials.petab.v1 import fill_in_parameters
from pypesto.objective import AggregatedObjective
from pypesto.petab.util import PetabStartpoints

from ...problem.reading.reader import read_study
from ...problem.reading.study import Study
from ...simulation.amici.integrator_settings import checked_settings, configure
from .builder import StudyBuilder, typed
from .calculator import PetabCalculator
from .early import EarlyModel
from .objective import PetabObjective, amici_part
from .priors import prior_objective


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
    return problem_of_study(read_study(source), given)


def problem_of_study(
    study: Study, integrator: dict[str, Any], may_be_early: bool = False
) -> pypesto.Problem:
    """An early problem has stand-ins for a model that is being compiled; see `early_model_of`."""
    builder = StudyBuilder(study, integrator)
    model = builder.create_early_model() if may_be_early else builder.create_model()
    edatas, mapping = builder.create_edatas(model), builder.create_mapping(model)
    names, parameters = list(study.parameters), list(study.parameters.values())
    nominal = on_scale(study, "nominal")
    values = dict(zip(names, nominal_or_middle(study), strict=True))
    fill_in_parameters(edatas, values, True, mapping, model, warn_unused=False)

    def configured(solver: Any, compiled: Any) -> Any:
        solver.set_sensitivity_method(SensitivityMethod.forward)
        configure(solver, model.nx_solver, compiled, edatas, study, integrator)
        return solver

    early = builder.early
    solver = early.solver(configured) if early else configured(builder.create_solver(model), model)
    objective = PetabObjective(
        model,
        solver,
        edatas,
        x_ids=names,
        parameter_mapping=mapping,
        guess_steadystate=False,  # It would make the value depend on earlier calls.
        amici_object_builder=builder,
        calculator=PetabCalculator(builder.censored),
    )
    prior = prior_objective(parameters, study.version)
    fixed = [index for index, parameter in enumerate(parameters) if not parameter.estimate]
    starts = pypesto.startpoint.uniform
    if study.version == 1:
        table = typed(study.tables["parameter"]).drop_duplicates("parameterId")
        starts = PetabStartpoints(petab.Problem(parameter_df=table.set_index("parameterId")))
    return pypesto.Problem(
        AggregatedObjective([objective, prior], x_names=names) if prior else objective,
        lb=on_scale(study, "lower"),
        ub=on_scale(study, "upper"),
        x_fixed_indices=fixed,
        x_fixed_vals=nominal[fixed],
        x_names=names,
        x_scales=[parameter.scale for parameter in parameters],
        x_priors_defs=prior,
        startpoint_method=starts,
        copy_objective=False,
    )


def on_scale(study: Study, attribute: str) -> np.ndarray:
    """One column of the parameter table, on the scale that the optimizers see."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.array(
            [petab.scale(getattr(p, attribute), p.scale) for p in study.parameters.values()]
        )


def nominal_or_middle(study: Study) -> np.ndarray:
    nominal = on_scale(study, "nominal")
    with np.errstate(invalid="ignore"):
        middle = (on_scale(study, "lower") + on_scale(study, "upper")) / 2
    return np.where(np.isnan(nominal), np.nan_to_num(middle, nan=1, posinf=1, neginf=1), nominal)


def _builder_of(problem: pypesto.Problem) -> StudyBuilder | None:
    builder = getattr(amici_part(problem.objective), "amici_object_builder", None)
    return builder if isinstance(builder, StudyBuilder) else None


def integrator_of(problem: pypesto.Problem) -> dict[str, Any]:
    """The settings that were given to `load_petab`."""
    return builder.integrator if (builder := _builder_of(problem)) else {}


def early_model_of(problem: pypesto.Problem) -> EarlyModel | None:
    return builder.early if (builder := _builder_of(problem)) else None


def await_model(problem: pypesto.Problem) -> bool:
    """Ends the time of an early problem's stand-ins. Returns whether all they said was true."""
    objective: Any = amici_part(problem.objective)
    builder = objective.amici_object_builder
    was_foreseen = bool(builder.early.hand_over(objective))
    builder.early = None
    return was_foreseen


def study_of(problem: pypesto.Problem) -> Study | None:
    """The tables behind a problem that `load_petab` made."""
    return builder.study if (builder := _builder_of(problem)) else None
