import dataclasses

import numpy as np
import pytest
import small

from pypesto_global import fit, load_petab
from pypesto_global.objective.host.objective import description_of
from pypesto_global.problem.reading.formulas import parse_formula

DATA = {1: 6.1, 2: 4.2, 4: 2.5}


def test_a_fast_path_that_disagrees_is_given_up(tmp_path, caplog):
    """The formula that the fast path analyses is no longer the one that was compiled."""
    folder = small.write(
        tmp_path,
        {"A": "-k * A"},
        {"A": 8, "k": 0.3, "s": 1},
        DATA,
        formula="s^2 * A",
        estimate=["k", "s"],
    )
    right = fit(load_petab(folder), max_evals=600, seed=0).optimize_result[0]
    problem = load_petab(folder)
    description = description_of(problem.objective)
    (channel,) = description.model.channels
    wrong = dataclasses.replace(channel, formula=parse_formula("s * A"))
    description.model = dataclasses.replace(description.model, channels=(wrong,))
    found = fit(problem, max_evals=600, seed=0).optimize_result[0]
    assert not right.self_check and "where the objective gives" in found.self_check
    assert caplog.text.count("The fast path gives") == 1 and found.route == "plain"
    assert found.fval == pytest.approx(right.fval, abs=1e-3)


def test_the_trace_holds_only_values_of_the_users_objective(boehm):
    best = fit(boehm, max_evals=1500, seed=0).optimize_result[0]
    assert best.trace[:, 3].min() == best.fval and (np.diff(best.trace[:, 3]) <= 0).all()
