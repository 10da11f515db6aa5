import copy

import numpy as np
import pypesto
import pypesto.optimize
import pypesto.visualize
import pytest
from helpers import Counted, linear_model, result_at
from scipy import stats

from pypesto_global import (
    InputError,
    bootstrap,
    fit,
    identifiability,
    prediction_bands,
    profile,
    search_ensemble,
)


def closed_form(design, data):
    estimate, (squares,), *_ = np.linalg.lstsq(design, data)
    dof = len(data) - 2
    half = stats.t.ppf(0.975, dof) * np.sqrt(
        squares / dof * np.diag(np.linalg.inv(design.T @ design))
    )
    return np.c_[estimate - half, estimate + half]


def test_three_ways_agree_with_the_closed_form_of_a_linear_model():
    problem, design, data = linear_model()
    result, expected = fit(problem, max_evals=200, seed=0), closed_form(design, data)
    np.testing.assert_allclose(
        identifiability(problem, result).to_dataframe()[["lower", "upper"]], expected, atol=1e-5
    )
    np.testing.assert_allclose(
        profile(problem, result, workers=2)[["lower", "upper"]], expected, atol=1e-3
    )
    resampled = bootstrap(problem, result, n_samples=2000, seed=0, workers=2)
    np.testing.assert_allclose(resampled.intervals[["lower", "upper"]], expected, atol=0.02)
    assert pypesto.visualize.profiles(result)[0].has_data()


def likelihood(function, lower, upper, x):
    problem = pypesto.Problem(pypesto.Objective(function), lower, upper)
    return problem, result_at(problem, x, function(np.array(x, dtype=float)))


def test_verdicts_with_lopsided_bounds():
    problem, result = likelihood(
        lambda x: x[0] ** 2 / 2 + np.exp(-x[1]), [-2.5, -5, 0], [900, 20, 1], [0, 20, 0.5]
    )
    table = profile(problem, result)
    assert table["verdict"].tolist() == ["identifiable", "open on one side", "flat"]
    expected = [[-1.96, 1.96], [-np.log(1.9207), np.inf], [0, np.inf]]
    np.testing.assert_allclose(table[["lower", "upper"]], expected, atol=0.01)


def test_failed_steps_leave_that_side_open():
    problem, result = likelihood(
        lambda x: x @ x / 2 if x[0] < 1 else np.nan, [-9, -9], [9, 9], [0, 0]
    )
    row = profile(problem, result).iloc[0]
    assert row["lower"] == pytest.approx(-1.96, abs=0.01) and row["upper"] == np.inf
    assert "simulations fail beyond" in row["note"]


def test_a_better_optimum_is_told_and_kept(caplog):
    problem, result = likelihood(
        lambda x: min(x[0] ** 2, (x[0] - 2) ** 2 - 3) + x[1] ** 2, [-9, -9], [9, 9], [0, 0]
    )
    table = profile(problem, result)
    assert "found a better optimum" in caplog.text
    assert result.optimize_result[0].fval == pytest.approx(-3, abs=1e-4)
    assert table["upper"].iloc[0] == pytest.approx(2 + 1.9207**0.5, abs=0.01)


def test_finished_profiles_are_not_computed_again(tmp_path):
    function = Counted(lambda x: x @ x / 2)
    problem, result = likelihood(function, [-9, -9], [9, 9], [0, 0])
    problem.objective.fun = function
    profile(problem, result, parameters=["x0"], checkpoint=tmp_path / "p")
    whole = profile(problem, result, checkpoint=tmp_path / "p")
    function.values.clear()
    assert profile(problem, result, checkpoint=tmp_path / "p").equals(whole)
    assert max(function.values) < 1e-3
    with pytest.raises(InputError, match="Did you mean 'x1'"):
        profile(problem, result, parameters=["x_1"])


def test_noise_parameters_of_boehm_against_pypesto_with_fides(boehm):
    import pypesto.profile

    result, index = (
        fit(boehm, target=138.2221, max_evals=20_000, seed=0),
        boehm.x_names.index("sd_rSTAT5A_rel"),
    )
    reference = copy.deepcopy(result)
    fides = pypesto.optimize.FidesOptimizer(verbose=50)
    pypesto.profile.parameter_profile(
        boehm, reference, fides, profile_index=[index], progress_bar=False
    )
    path = reference.profile_result.list[0][index]
    expected = pypesto.profile.calculate_approximate_ci(
        path.x_path[index], path.ratio_path, np.exp(-1.9207)
    )
    ends = profile(boehm, result, parameters=["sd_rSTAT5A_rel"])[["lower", "upper"]].iloc[0]
    np.testing.assert_allclose(np.log10(ends), expected, rtol=0.02)


def test_a_bootstrap_of_an_ode_model_is_near_the_textbook(pinene, pinene_fit):
    resampled = bootstrap(pinene, pinene_fit, n_samples=200, seed=0)
    np.testing.assert_allclose(
        resampled.intervals["std_error"][:3], [5.07e-07, 4.91e-07, 3.10e-06], rtol=0.2
    )
    assert resampled.ensemble.n_vectors == 200


def test_the_search_ensemble_fits_well_and_its_bands_hold_the_exact_curve(pinene, pinene_fit):
    ensemble, best = search_ensemble(pinene, pinene_fit, cutoff=2.0), pinene_fit.optimize_result[0]
    assert isinstance(ensemble, pypesto.ensemble.Ensemble) and ensemble.n_vectors > 5
    assert max(pinene.objective(x) for x in ensemble.x_vectors.T) <= best.fval + 2
    band = prediction_bands(pinene, ensemble).query("observable == 'alpha_pinene_percent'")
    curves = 100 * np.exp(-np.outer((10 ** ensemble.x_vectors[:2]).sum(0), band["time"]))
    np.testing.assert_allclose(
        band[["lower", "upper"]].T, [curves.min(0), curves.max(0)], rtol=1e-5
    )


def test_each_end_has_the_threshold_when_plain_pypesto_fits_the_rest(pinene):
    result = fit(pinene, max_evals=500, seed=1)
    best, table = (
        result.optimize_result[0],
        profile(pinene, result, parameters=["p2"], noise="known"),
    )
    for end in table.loc["p2", ["lower", "upper"]]:
        held = copy.deepcopy(pinene)
        held.fix_parameters(1, np.log10(end))
        held.set_x_guesses([best.x])
        optimizer = pypesto.optimize.FidesOptimizer(verbose=50)
        found = pypesto.optimize.minimize(held, optimizer, n_starts=1, progress_bar=False)
        assert found.optimize_result[0].fval - best.fval == pytest.approx(1.9207, abs=0.02)


def test_an_end_at_a_jump_is_found():
    problem, result = likelihood(lambda x: x[0] ** 2 / 2 + 2.1 * (x[0] > 0.3), [-5], [5], [0])
    assert profile(problem, result)["upper"].item() == pytest.approx(0.3, abs=2e-3)
