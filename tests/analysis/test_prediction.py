"""A(t) = start + speed t is linear in its parameters, so all has a closed form."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import small
from helpers import copy_of, plain_problem, shared
from scipy import stats

from pypesto_global import (
    OPTIMIZERS,
    InputError,
    compare,
    fit,
    identifiability,
    load_petab,
    predict,
    profile,
)

TIMES, SIGMA, Z = np.arange(1.0, 9), 0.5, 1.959964
DATA = 3 + 2 * TIMES + SIGMA * np.random.default_rng(1).standard_normal(len(TIMES))
DESIGN = np.c_[np.ones(len(TIMES)), TIMES]
BEST = np.linalg.lstsq(DESIGN, DATA)[0]
COVARIANCE = SIGMA**2 * np.linalg.inv(DESIGN.T @ DESIGN)


def line(folder, estimate=("start", "speed"), data=DATA, gain=1):
    return small.load(
        folder,
        {"A": "speed * gain * dose"},
        {"A": 0, "start": 3.1, "speed": 1, "gain": gain, "dose": 1},
        dict(zip(TIMES, data, strict=True)),
        initial={"A": "start"},
        estimate=list(estimate),
        noise=SIGMA,
        parameter={"parameterScale": "lin", "lowerBound": 0.01, "upperBound": 50},
    )


def rows(times, observable="y", condition="main", **columns):
    return pd.DataFrame(
        {"observableId": observable, "simulationConditionId": condition, "time": times, **columns}
    )


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    problem = line(tmp_path_factory.mktemp("line"))
    return problem, fit(problem, max_evals=300, seed=0)


def assert_closed_form(table, factors):
    half_widths = Z * np.sqrt(np.sum(factors @ COVARIANCE * factors, axis=1))
    np.testing.assert_allclose(table["simulation"], factors @ BEST, rtol=1e-4)
    np.testing.assert_allclose(table["upper"] - table["simulation"], half_widths, rtol=5e-3)
    np.testing.assert_allclose(table["simulation"] - table["lower"], half_widths, rtol=5e-3)
    assert (table["note"] == "").all()


@pytest.mark.parametrize("workers", [1, 2])
def test_intervals_are_those_of_linear_regression(fitted, workers):
    table = predict(*fitted, rows([20, 0, 4.5]), intervals=True, workers=workers)
    assert_closed_form(table, np.array([[1, 20], [1, 0], [1, 4.5]]))


def test_new_conditions_and_observables(fitted):
    table = predict(
        *fitted,
        rows([2], "twice", "high"),
        intervals=True,
        conditions=pd.DataFrame({"conditionId": ["main", "high"], "dose": [None, 3]}),
        observables=pd.DataFrame(
            {"observableId": ["twice"], "observableFormula": "2 * A", "noiseFormula": 1}
        ),
    )
    assert_closed_form(table, np.array([[2, 12]]))


def test_intervals_hold_where_only_a_product_is_determined(tmp_path):
    problem = line(tmp_path, ("start", "speed", "gain"))
    result = fit(problem, max_evals=400, seed=0)
    new = pd.DataFrame({"observableId": ["alone"], "observableFormula": "speed", "noiseFormula": 1})
    table = predict(problem, result, rows([12, 1], ["y", "alone"]), observables=new, intervals=True)
    assert_closed_form(table[:1], np.array([[1, 12]]))
    assert table["note"][1].count("not bounded by the data") == 2
    assert table["lower"][1] < 0.05 and table["upper"][1] > 49


def test_without_a_table_come_time_courses_of_observables_and_species(fitted):
    table = predict(*fitted)
    assert table.groupby("observableId").size().to_dict() == {"A": 100, "y": 100}
    np.testing.assert_allclose(table["simulation"], BEST[0] + BEST[1] * table["time"], rtol=1e-4)


def test_measurements_are_validation_data(fitted):
    shifts = np.array([0, 1, -2, 6, np.nan]) * SIGMA
    found = predict(*fitted, rows([1] * 5, measurement=BEST.sum() + shifts)).attrs["validation"]
    assert found == pytest.approx({"n": 4, "chi2": 41, "share_inside": 0.75}, rel=1e-3)


def test_a_bad_row_is_named_with_its_file_and_line(fitted, tmp_path):
    rows([1, "soon"], ["y", "z"]).to_csv(tmp_path / "new.csv", index=False)
    with pytest.raises(
        InputError, match=r"(?s)new.csv, row 3, column observableId.*row 3, column time"
    ):
        predict(*fitted, tmp_path / "new.csv")


def test_a_problem_from_pypestos_importer(pinene, pinene_fit):
    ours = predict(pinene, pinene_fit)
    np.testing.assert_allclose(
        predict(plain_problem("alpha_pinene"), pinene_fit)["simulation"], ours["simulation"]
    )


def test_zhaos_held_out_data(tmp_path):
    folder = shared("petab-collection/Zhao_QuantBiol2020")
    problem, held_out = load_petab(folder), next(folder.glob("measurementData_test*"))
    result = fit(problem, max_evals=3000, seed=0)
    copied = copy_of(folder, tmp_path / "problem")
    shutil.copyfile(held_out, next(copied.glob("measurementData_training*")))
    other = load_petab(copied / f"{folder.name}.yaml")
    rdatas = other.objective(result.optimize_result[0].x[other.x_free_indices], return_dict=True)[
        "rdatas"
    ]
    found = predict(problem, result, held_out).attrs["validation"]
    assert found["chi2"] == pytest.approx(sum(rdata.chi2 for rdata in rdatas), rel=1e-5)


def limited_fit(limit):
    """The least squares on the line where A(10) is at the limit."""
    factor = np.array([1, 10])
    return BEST - COVARIANCE @ factor * (factor @ BEST - limit) / (factor @ COVARIANCE @ factor)


@pytest.mark.parametrize(
    "method, options",
    [
        *((name, {}) for name in OPTIMIZERS),
        ("ess", {"simulator": "amici"}),
        ("dops", {"preset": "paper"}),
    ],
)
def test_every_method_honours_limits(fitted, method, options):
    limits = rows([10, 1], ["A", "y"], lower=[None, 0], upper=[20, None])
    best = fit(fitted[0], method, limits=limits, max_evals=1500, seed=0, **options).optimize_result[
        0
    ]
    np.testing.assert_allclose(best.x, limited_fit(20), rtol=1e-3)
    assert best.x @ [1, 10] <= 20 and best.feasible and best.fval == fitted[0].objective(best.x)


def test_limits_are_reported_resumed_and_respected(fitted, tmp_path):
    problem, limits = fitted[0], rows([10, 1], upper=[20, 99])
    fit(problem, limits=limits, max_evals=300, seed=0, out=tmp_path)
    result = fit(problem, max_evals=600, out=tmp_path, resume=True)
    states = json.loads((tmp_path / "summary.json").read_text())["limits"]
    assert [row["state"] for row in states] == ["active", "inactive"]
    assert "hold the fit back: the limits, row 2" in (tmp_path / "report.html").read_text()
    assert "do not respect" in identifiability(problem, result).warnings[-1]
    fval = result.optimize_result[0].fval
    profile(problem, result)
    for path in result.profile_result.list[-1]:
        assert ([1, 10] @ path.x_path <= 20 + 1e-4).all() and path.fval_path.min() > fval - 1e-2
    assert predict(problem, result, rows([10]), intervals=True)["upper"][0] == pytest.approx(
        20, abs=1e-3
    )


def test_limits_that_cannot_be_met_give_the_closest_point(fitted, caplog):
    limits = rows([2, 2, 1], lower=[11, None, 0], upper=[None, 9, None])
    best = fit(fitted[0], limits=limits, max_evals=1500, seed=0).optimize_result[0]
    closest = (11 / 11**2 + 9 / 9**2) / (1 / 11**2 + 1 / 9**2)
    assert not best.feasible and best.x @ [1, 2] == pytest.approx(closest, rel=1e-3)
    assert "row 2" in best.message and "row 3" in caplog.text and "row 4" not in best.message


def test_a_comparison_has_the_textbooks_criteria_and_test(fitted, tmp_path):
    smaller = line(tmp_path, ["speed"])
    table = compare({"full": fitted, "reduced": (smaller, fit(smaller, max_evals=200, seed=0))})
    chi2 = np.sum((DESIGN @ BEST - DATA) ** 2) / SIGMA**2
    deviance = chi2 + 8 * np.log(2 * np.pi * SIGMA**2)
    expected = [deviance + 4, deviance + 4 + 12 / 5, deviance + 2 * np.log(8)]
    assert table.loc["full", ["aic", "aicc", "bic"]].tolist() == pytest.approx(expected, abs=1e-4)
    statistic = (BEST[0] - 3.1) ** 2 / COVARIANCE[0, 0]
    assert list(table.index) == ["reduced", "full"] and table["aic_weight"].sum() == pytest.approx(
        1
    )
    assert table.loc["reduced", "nested_in"] == "full"
    assert table.loc["reduced", "p_value"] == pytest.approx(stats.chi2.sf(statistic, 1), abs=1e-3)


def test_a_comparison_notices_a_short_search_another_model_and_other_data(fitted, tmp_path, caplog):
    def solved(problem):
        return problem, fit(problem, max_evals=200, seed=0)

    poor = fitted[0], fit(fitted[0], max_evals=1, seed=0)
    compare({"full": poor, "reduced": solved(line(tmp_path / "a", ["speed"]))})
    assert "'full' contains 'reduced' but fits worse" in caplog.text
    other = solved(
        small.load(
            tmp_path / "b",
            {"A": "speed * A"},
            {"A": 4, "speed": 1},
            dict(zip(TIMES, DATA, strict=True)),
            noise=SIGMA,
        )
    )
    assert compare({"full": fitted, "other": other})["nested_in"].isna().all()
    with pytest.raises(InputError, match=r"different data.*lacks 1, such as y = .* at time 3"):
        compare({"full": fitted, "changed": solved(line(tmp_path / "c", data=DATA + (TIMES == 3)))})
