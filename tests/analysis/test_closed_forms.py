"""Statistics of problems that are linear in their parameter, against their closed forms."""

import numpy as np
import pypesto
import pytest
import small
from helpers import problem_of
from pypesto.objective import AggregatedObjective

from pypesto_global import fit, identifiability, load_petab, profile


def line(folder, data, **keywords):
    keywords.setdefault("parameter", {"parameterScale": "lin", "lowerBound": -50})
    return small.load(folder, {"A": "speed"}, {"A": 0, "speed": 1}, data, noise=3, **keywords)


def fisher_row(problem):
    return identifiability(problem, fit(problem, max_evals=300, seed=0)).to_dataframe().iloc[0]


def test_a_sum_of_objectives_has_the_information_of_all_data(tmp_path):
    first, second = line(tmp_path / "a", {1: 2, 2: 3}), line(tmp_path / "b", {4: 9})
    total = AggregatedObjective([first.objective, second.objective])
    row = fisher_row(pypesto.Problem(total, first.lb, first.ub, x_names=first.x_names))
    assert (row["value"], row["std_error"]) == pytest.approx((44 / 21, 3 / 21**0.5), rel=1e-4)


def test_a_prior_adds_its_curvature(tmp_path):
    prior = {"lowerBound": -50, "priorDistribution": "normal", "priorParameters": "1;2"}
    row = fisher_row(line(tmp_path, {3: 6}, periods={0: {}}, parameter=prior))
    assert (row["value"], row["std_error"]) == pytest.approx((1.8, 1.25**-0.5), rel=1e-4)


def test_a_uniform_prior_on_the_parameters_scale_holds(tmp_path):
    prior = {"objectivePriorType": "parameterScaleUniform", "objectivePriorParameters": "-3;-1"}
    result = fit(load_petab(small.decay(tmp_path, {2: 1}, parameter=prior)), max_evals=300, seed=0)
    assert result.optimize_result[0].x[0] == pytest.approx(-1, abs=1e-4)


def test_an_interval_stays_in_the_parameters_domain(tmp_path):
    row = fisher_row(load_petab(small.decay(tmp_path, {1: 6}, noise=3)))
    assert 1e-3 <= row["lower"] < row["value"] < row["upper"] <= 100


@pytest.mark.parametrize("dim", [1, 2])
def test_profiles_hold_pypestos_likelihood_ratio_at_any_confidence(dim):
    problem = problem_of(lambda x: 2.0 * float(x @ x), dim=dim)
    result = fit(problem, max_evals=400, seed=0)
    table = profile(problem, result, confidence=0.9, noise="known")
    assert table["upper"].iloc[0] == pytest.approx(1.6449 / 2, rel=1e-2)
    path = result.profile_result.list[-1][0]
    np.testing.assert_allclose(path.ratio_path, np.exp(-2 * path.x_path[0] ** 2), atol=1e-3)
