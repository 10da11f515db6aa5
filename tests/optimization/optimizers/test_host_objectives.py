"""Objectives that pyPESTO itself builds, and its tools that take our optimizers and results."""

import copy

import numpy as np
import petab.v1 as petab
import pypesto.petab
import pypesto.sample
import pytest
from helpers import (
    PINENE_FVAL,
    copy_of,
    edit,
    host_build,
    inside,
    nominal,
    plain_problem,
    problem_of,
    shared,
)

from pypesto_global import ESSOptimizer, fit, identifiability, load_petab
from pypesto_global.objective.host.objective import solver_settings
from pypesto_global.objective.likelihood.fast_path import FastModel
from pypesto_global.objective.likelihood.routes import Route, model_for
from pypesto_global.problem.reading.index import find_yaml


def test_boehm_stops_by_itself_at_the_best_fit_and_plain_pypesto_agrees(boehm):
    result = fit(boehm, seed=0).optimize_result[0]
    plain = plain_problem(shared("petab-collection/Boehm_JProteomeRes2014"))
    assert result.stop_reason == "converged"
    assert result.fval == pytest.approx(138.222, abs=5e-3)
    assert plain.objective(result.x[plain.x_free_indices]) == pytest.approx(result.fval, abs=1e-4)


def test_an_imported_problem_takes_the_fast_path_and_is_left_as_it_was():
    problem = plain_problem("alpha_pinene")
    before = solver_settings(problem.objective.amici_solver), problem.lb.copy()
    assert isinstance(model_for(problem, Route()), FastModel)
    result = ESSOptimizer(max_evals=400, seed=0).minimize(problem)
    assert result.fval == pytest.approx(PINENE_FVAL, abs=1e-4)
    after = solver_settings(problem.objective.amici_solver)
    assert {k: v for k, v in after.items() if "tolerance" in k or "steps" in k} == {
        k: v for k, v in before[0].items() if "tolerance" in k or "steps" in k
    }
    np.testing.assert_array_equal(problem.lb, before[1])


def test_a_hierarchical_problem(tmp_path):
    folder = copy_of("alpha_pinene", tmp_path / "problem")
    edit(
        folder / "observables.tsv",
        lambda t: t.assign(noiseFormula="noiseParameter1_" + t.observableId),
    )
    edit(
        folder / "measurements.tsv",
        lambda t: t.assign(noiseParameters="sd", observableParameters=""),
    )
    with (folder / "parameters.tsv").open("a") as file:
        file.write("sd\tlin\t0\tinf\t1\t1\n")
    tables = petab.Problem.from_yaml(find_yaml(folder))
    tables.parameter_df["parameterType"] = [None] * 5 + ["sigma"]
    with host_build("inner") as built:
        importer = pypesto.petab.PetabImporter(tables, built, "inner", hierarchical=True)
        problem = importer.create_problem(verbose=False)
    result = ESSOptimizer(max_evals=1500, seed=0).minimize(problem)
    variance = 19.872167 / 40
    assert result.fval == pytest.approx(20 * np.log(2 * np.pi * variance) + 20, abs=1e-2)
    assert result.inner_parameters[0] == pytest.approx(variance**0.5, rel=1e-2)
    assert result.n_fval <= 1500


def test_pypestos_petab_2_objective_takes_the_fast_path():
    import petab.v2

    yaml = shared("petab-test-suite/v2.0.0/0003/_0003.yaml")
    with host_build("second") as built:
        importer = pypesto.petab.PetabImporter(petab.v2.Problem.from_yaml(yaml), built, "second")
        problem, ours = importer.create_problem(verbose=False), load_petab(yaml)
    assert isinstance(model_for(problem, Route()), FastModel)
    found, expected = (
        ESSOptimizer(max_evals=300, seed=0).minimize(p).fval for p in (problem, ours)
    )
    assert found == pytest.approx(expected, abs=1e-4) and found < ours.objective(nominal(ours))


def test_the_result_starts_pypesto_sample(pinene, pinene_fit):
    np.random.seed(0)
    sampler = pypesto.sample.AdaptiveMetropolisSampler({"show_progress": False})
    result = pypesto.sample.sample(pinene, 50, sampler, result=copy.deepcopy(pinene_fit))
    np.testing.assert_array_equal(
        result.sample_result.trace_x[0, 0], pinene_fit.optimize_result[0].x
    )


def test_identifiability_takes_a_result_of_fides(pinene, pinene_fit):
    result = pypesto.Result(pinene)
    result.optimize_result.append(
        pypesto.optimize.FidesOptimizer(verbose=50).minimize(pinene, nominal(pinene), id="0")
    )
    theirs, ours = (
        identifiability(pinene, r).to_dataframe()["std_error"] for r in (result, pinene_fit)
    )
    np.testing.assert_allclose(theirs, ours, rtol=1e-2)


def test_serves_pypesto_select(tmp_path):
    import petab_select
    import pypesto.select

    yaml = find_yaml(copy_of("alpha_pinene", tmp_path / "problem"))
    (tmp_path / "space.tsv").write_text(
        f"model_subspace_id\tmodel_subspace_petab_yaml\tp4\nall\t{yaml}\t1e-8;estimate\n"
    )
    (tmp_path / "select.yaml").write_text(
        "format_version: 1.0.0\ncriterion: AIC\nmethod: brute_force\nmodel_space_files: "
        "[space.tsv]\n"
    )
    selection = pypesto.select.Problem(petab_select.Problem.from_yaml(tmp_path / "select.yaml"))
    options = {
        "optimizer": ESSOptimizer(max_evals=300, seed=0),
        "n_starts": 1,
        "progress_bar": False,
    }
    with host_build("select_pinene") as built, inside(built):
        best, _ = selection.select(model_problem_options={"minimize_options": options})
    assert best.get_criterion(petab_select.Criterion.AIC) == pytest.approx(
        2 * PINENE_FVAL + 10, abs=1e-2
    )


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_what_a_users_prior_raises_reaches_the_user(pinene, error):
    calls = []

    def density(x):
        calls.append(x)
        if len(calls) == 60:
            raise error
        return -(x**2)

    own = {
        "index": 0,
        "density_fun": density,
        "density_dx": lambda x: -2 * x,
        "density_ddx": lambda x: -2,
    }
    prior = pypesto.objective.NegLogParameterPriors([own])
    objective = pypesto.objective.AggregatedObjective([pinene.objective, prior])
    problem = pypesto.Problem(objective, pinene.lb, pinene.ub, x_scales=pinene.x_scales)
    with pytest.raises(error):
        ESSOptimizer(max_evals=5000, seed=0).minimize(problem)


def test_a_ctrl_c_before_the_first_value_is_no_fault_of_the_model():
    def interrupted(x):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit(problem_of(interrupted), seed=0)
