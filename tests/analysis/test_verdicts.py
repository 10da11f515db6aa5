"""No end that a bound holds, no forgotten optimum, and no forgotten constraint."""

import math

import numpy as np
import pandas as pd
import pypesto
import pytest
from helpers import problem_of
from scipy.optimize import LinearConstraint, NonlinearConstraint
from studies import TIMES, blot_files, oral_files, written

from pypesto_global import InputError, fit, identifiability, load_petab, predict, profile, sample
from pypesto_global.commands.main import main


def rows_of(name, time):
    return pd.DataFrame({"observableId": [name], "simulationConditionId": "data", "time": time})


def test_a_partners_bound_ends_no_interval(tmp_path):
    problem = load_petab(blot_files(tmp_path))
    problem.lb_full[0], problem.ub_full[0] = -1, 2  # of the scale
    result = fit(problem, seed=0)
    assert len(result.optimize_result) == 1  # A ridge is one fit.
    table = profile(problem, result)
    assert list(table["verdict"]) == ["flat", "flat", "identifiable"]
    assert table.loc["k", "upper"] == math.inf and "bounds of scale" in table.loc["k", "note"]
    notes = [
        predict(problem, result, rows_of(n, 3), intervals=True)["note"][0] for n in ("obs_y", "A")
    ]
    assert not notes[0] and "not bounded by the data; the bounds of scale" in notes[1]


@pytest.mark.parametrize("seed", [0, 1])
def test_both_of_two_equal_fits_are_kept_and_covered(seed, tmp_path):
    problem = load_petab(oral_files(tmp_path))
    result = fit(problem, seed=seed)
    best = [s for s in result.optimize_result.list if s.fval < result.optimize_result[0].fval + 1]
    assert sorted(10 ** s.x[0] for s in best) == pytest.approx([0.2, 1.3], rel=0.1)
    assert all(start.n_hits > 0 for start in best)
    for table in (identifiability(problem, result).to_dataframe(), profile(problem, result)):
        assert set(table["verdict"]) == {"several values"}
        assert table.loc["V", "lower"] < 3.85 and 25 < table.loc["V", "upper"] < 30
    body = predict(problem, result, rows_of("C", 2), intervals=True).iloc[0]
    assert body["upper"] > 5 * body["lower"]


def test_equal_optima_of_any_objective_are_told_from_a_curved_ridge():
    def optima(residuals):
        objective = pypesto.Objective(res=residuals)
        found = fit(problem_of(dim=2, bound=3.0, objective=objective), seed=0).optimize_result
        return [start.x for start in found.list if start.fval < 0.01]

    wells = optima(lambda x: np.array([3 * (x[0] ** 2 - 1), 3 * x[1], 1e-2]))
    assert sorted(x[0] for x in wells) == pytest.approx([-1, 1], abs=1e-3)
    assert len(optima(lambda x: np.array([3 * (x[1] - np.sin(x[0])), 1e-2]))) == 1


def test_the_report_says_one_thing(tmp_path, capsys):
    out = str(tmp_path / "fit")
    assert main(["fit", str(oral_files(tmp_path / "p")), "--seed", "0", "--out", out]) == 0
    assert main(["profile", out, "--parameters", "ka"]) == 0
    page, text = (tmp_path / "fit/report.html").read_text(), capsys.readouterr().out
    assert "It is not the only one" in page and "2 distinct fits" in page and "2 distinct" in text
    row = pd.read_csv(tmp_path / "fit/identifiability.tsv", sep="\t", index_col=0).loc["ka"]
    assert row["half_width"] == pytest.approx((row["upper"] - row["lower"]) / 2)
    assert "independent ones" not in page and "log10(" not in page


def bowl(x):
    return 2 * float(np.sum((x - 1) ** 2))


def test_a_profile_keeps_a_linear_constraint(tmp_path):
    """Along x0, the constrained minimum is 4 + 4 x0^2."""
    problem = problem_of(bowl, dim=2)
    fit(problem, max_evals=400, seed=0, constraints=LinearConstraint([[1, 1]], ub=0), out=tmp_path)
    result = pypesto.store.read_result(tmp_path / "result.hdf5")
    row = profile(problem, result, parameters=["x0"]).iloc[0]
    assert [row["lower"], row["upper"]] == pytest.approx([-0.693, 0.693], abs=0.01)
    assert result.optimize_result[0].x.sum() < 1e-4
    assert "constraints" in identifiability(problem, result).warnings[0]
    with pytest.raises(InputError, match="would ignore the fit's constraints"):
        sample(problem, result)


def test_a_constraint_that_cannot_be_stored_is_not_forgotten():
    problem = problem_of(bowl, dim=2)
    result = fit(problem, max_evals=200, seed=0, constraints=NonlinearConstraint(np.sum, -9, 0))
    with pytest.raises(InputError, match="nonlinear constraints"):
        profile(problem, result)


def test_a_partner_on_its_bound_determines_nothing(tmp_path):
    """The data are of a plain decay, so K runs to its bound, and only v / K is known."""
    table = {"time": TIMES} | {"y": 10 * np.exp(-0.5 * TIMES), "y_sd": 0.1}
    model = "A -> ; v * A / (K + A); A = 10; v = 1; K = 1"
    problem = load_petab(written(tmp_path, model, table, observe={"y": "A"}))
    found = identifiability(problem, fit(problem, seed=0))
    assert list(found.to_dataframe()["verdict"]) == ["poorly determined", "at upper bound"]
    assert "bounds of K" in found.warnings[0]
