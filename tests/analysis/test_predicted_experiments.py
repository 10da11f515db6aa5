"""A row to predict that names a fitted experiment means that experiment."""

import numpy as np
import pandas as pd
import pytest
import small
from helpers import edit

from pypesto_global import InputError, fit, load_petab, predict

DATA = {t: 8 * np.exp(-0.3 * t) for t in (1, 2, 4)}
ROWS = pd.DataFrame({"observableId": ["y"], "simulationConditionId": "main", "time": 0})


def washed_out(folder):
    values, conditions = {"A": 1, "k": 1, "u": 0}, {"main": {"u": 0}}
    return small.write(
        folder, {"A": "k * (u - A)"}, values, DATA, before={"u": 8}, conditions=conditions
    )


def fitted(folder, **options):
    problem = load_petab(folder)
    return problem, fit(problem, seed=0, max_evals=200, **options)


def test_the_fitted_preequilibration_is_meant(tmp_path, caplog):
    both = fitted(washed_out(tmp_path))
    (found,) = predict(*both, ROWS).to_dict("records")
    assert found["simulation"] == pytest.approx(8) and not caplog.text
    assert found["preequilibrationConditionId"] == "before"
    bare = predict(*both, ROWS.assign(preequilibrationConditionId=""))
    assert bare["simulation"][0] == 1 and "'main' have no pre-equilibration" in caplog.text


def test_so_it_is_for_a_limit(tmp_path):
    best = fitted(washed_out(tmp_path), limits=ROWS.assign(time=1, upper=5))[1].optimize_result[0]
    assert 10 ** best.x[0] == pytest.approx(np.log(8 / 5), rel=1e-3)


def test_a_new_condition_without_one_draws_a_warning(tmp_path, caplog):
    new = pd.DataFrame({"conditionId": ["high"], "u": 3})
    rows = ROWS.assign(simulationConditionId="high")
    assert predict(*fitted(washed_out(tmp_path)), rows, conditions=new)["simulation"][0] == 1
    assert "'high' have no pre-equilibration" in caplog.text


def test_a_condition_that_was_fitted_in_two_ways_must_be_named_whole(tmp_path):
    folder = washed_out(tmp_path)
    before = ["before", "before", ""]
    edit(folder / "measurement.tsv", lambda t: t.assign(preequilibrationConditionId=before))
    with pytest.raises(InputError, match="several pre-equilibrations: none and 'before'"):
        predict(*fitted(folder), ROWS)


@pytest.mark.parametrize(
    "new",
    [
        {"experimentId": ["main"], "time": 1, "conditionId": "c0"},
        {"conditionId": ["c0"], "targetId": "k", "targetValue": 0},
    ],
)
def test_a_new_table_cannot_change_a_fitted_experiment(new, tmp_path):
    both = fitted(small.decay(tmp_path, DATA, periods={0: {"A": 8}}))
    rows = pd.DataFrame({"observableId": ["y"], "experimentId": "main", "time": 2})
    with pytest.raises(InputError, match="part of the fitted problem"):
        predict(*both, rows, conditions=pd.DataFrame(new))
