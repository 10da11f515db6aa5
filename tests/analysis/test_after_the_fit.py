"""Comparisons, what-if predictions and bootstraps, on A(t) = 8 exp(-k t) and its closed form."""

import numpy as np
import pandas as pd
import pytest
import small
from helpers import result_at
from scipy import stats

from pypesto_global import InputError, bootstrap, compare, fit, load_petab, predict, profile
from pypesto_global.commands.main import main

DATA = {1: 6.1, 2: 4.0, 3: 3.5, 5: 1.6, 8: 0.9}
ROWS = [{"time": time, "measurement": value} for time, value in DATA.items()]
CENSORED = [
    {"time": t, "measurement": 1, "measurementType": "left-censored", "censoringBounds": "1"}
    for t in (6, 9)
]
PRIOR = {"objectivePriorType": "parameterScaleNormal", "objectivePriorParameters": "-0.7;0.05"}


@pytest.mark.parametrize(
    "keywords",
    [
        {"data": ROWS, "noise": 0.5, "parameter": PRIOR},
        {"data": ROWS},
        {"data": ROWS + CENSORED, "noise": 0.5},
    ],
    ids=["a prior", "an unknown variance", "censored data"],
)
def test_at_the_end_of_a_profile_the_p_value_is_5_percent(keywords, tmp_path):
    problem, nested = (load_petab(small.decay(tmp_path, **keywords)) for _ in range(2))
    result = fit(problem, seed=0)
    nested.fix_parameters(0, np.log10(profile(problem, result).loc["k", "upper"]))
    fits = {
        "free": (problem, result),
        "fixed": (nested, result_at(nested, [], nested.objective(np.empty(0)))),
    }
    assert compare(fits).loc["fixed", "p_value"] == pytest.approx(0.05, abs=2e-3)


def test_a_new_condition_sets_or_scales_a_fitted_parameter(tmp_path):
    problem = load_petab(small.decay(tmp_path, DATA, noise=0.5))
    result = fit(problem, seed=0)
    k = profile(problem, result).loc["k", ["value", "upper", "lower"]].to_numpy(float)
    conditions = pd.DataFrame({"conditionId": ["down", "set"], "k": ["0.1 * k", "0.5"]})
    rows = pd.DataFrame(
        {"observableId": "y", "simulationConditionId": ["down", "set", "main"], "time": 4}
    )
    found = predict(problem, result, rows, conditions=conditions, intervals=True)
    expected = 8 * np.exp(-4 * np.array([0.1 * k, [0.5] * 3, k]))
    np.testing.assert_allclose(found[["simulation", "lower", "upper"]], expected, rtol=2e-3)


def test_a_bootstrap_of_censored_data_spreads_as_the_profile_does(tmp_path):
    problem = load_petab(small.decay(tmp_path, ROWS + CENSORED, noise=0.5))
    result = fit(problem, seed=0)
    ends = profile(problem, result).loc["k", ["lower", "upper"]].to_numpy(float)
    found = bootstrap(problem, result, n_samples=300, seed=0, cores=2).intervals
    np.testing.assert_allclose(
        found.loc["k", ["lower", "upper"]].to_numpy(float), ends, atol=0.25 * np.ptp(ends)
    )


def test_an_unweighted_comparison_is_the_f_test(tmp_path):
    problem, nested = (load_petab(small.decay(tmp_path, DATA)) for _ in range(2))
    nested.fix_parameters(0, np.log10(0.25))
    result, times, data = fit(problem, seed=0), np.array([*DATA]), np.array([*DATA.values()])
    free, fixed = (
        np.sum((8 * np.exp(-k * times) - data) ** 2)
        for k in (10 ** result.optimize_result[0].x[0], 0.25)
    )
    table = compare({"free": (problem, result), "fixed": (nested, fit(nested))})
    assert table.loc["fixed", "p_value"] == pytest.approx(
        stats.f.sf((fixed - free) / (free / 4), 1, 4), rel=1e-3
    )


def test_where_there_are_profiles_they_decide(boehm, tmp_path):
    fit(boehm, seed=0, out=tmp_path)
    assert main(["profile", str(tmp_path)]) == 0
    profiles, intervals = (
        pd.read_csv(tmp_path / f"{n}.tsv", sep="\t") for n in ("profiles", "identifiability")
    )
    count = (profiles["verdict"] == "identifiable").sum()
    assert (
        count == (intervals["verdict"] == "determined").sum() < 9 and profiles["lower"].min() == 0
    )
    assert f"{count} of 9" in (tmp_path / "report.html").read_text()


def test_a_log_uniform_prior_needs_its_parameters(tmp_path):
    cells = {"priorDistribution": "log-uniform", "priorParameters": ""}
    with pytest.raises(InputError, match="priorParameters"):
        load_petab(small.decay(tmp_path, DATA, periods={0: {}}, parameter=cells))
