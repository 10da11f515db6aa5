"""Whatever its budget, a run ends within it, and is charged for its search alone."""

import time

import pandas as pd
import pytest
import small
from scipy.optimize import NonlinearConstraint

from pypesto_global import OPTIMIZERS, fit, load_petab, sample
from pypesto_global.simulation.generated import simulator as generated_simulator

LIMIT = {"observableId": ["y"], "simulationConditionId": "main", "time": 2, "upper": 4}
BINDINGS = {
    "limits": pd.DataFrame(LIMIT),
    "constraints": NonlinearConstraint(lambda x: x[0] + x[1], -0.4, 3),
}


@pytest.fixture(scope="module")
def problem(tmp_path_factory):
    values, data = {"A": 8, "k": 0.3, "n": 1}, {1: 5.9, 2: 4.4, 4: 2.4, 6: 1.3}
    keywords = {"formula": "n * A", "noise": 0.2, "estimate": ["k", "n"]}
    return load_petab(
        small.write(tmp_path_factory.mktemp("decay"), {"A": "-k * A"}, values, data, **keywords)
    )


@pytest.mark.parametrize("binding", BINDINGS)
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_every_small_budget_ends_and_holds(name, binding, problem):
    alone = {"workers": 1} if name == "sacess" else {}
    optimizer = OPTIMIZERS[name](seed=0, **alone, **{binding: BINDINGS[binding]})
    for budget in range(1, 201):
        optimizer.set_maxeval(budget)
        found = optimizer.minimize(problem)
        assert found.n_fval <= budget
        assert found.fval == pytest.approx(problem.objective(found.x), rel=1e-5), budget


def test_a_build_is_not_charged_to_the_time_limit(problem, monkeypatch):
    result, build = fit(problem, seed=0), generated_simulator.generated_model
    now, spent = time.monotonic, [0.0]

    def slow_build(*arguments):
        spent[0] = 1000.0
        return build(*arguments)

    monkeypatch.setattr(generated_simulator, "generated_model", slow_build)
    monkeypatch.setattr(time, "monotonic", lambda: now() + spent[0])
    found = fit(problem, seed=0, max_time=500, searches=10).optimize_result[0]
    assert found.stop_reason == "converged" and found.time < 500
    spent[0] = 0.0
    drawn = sample(problem, result, draws=20, seed=0, max_time=500).sample_result
    assert drawn.trace_x.shape[1] == 20
