"""An evaluation that is spread over threads has the same bits as one that is not."""

import numpy as np
import pytest
import small
from helpers import nominal

from pypesto_global import fit
from pypesto_global.kernel.binding import lib
from pypesto_global.objective.accounting.budget import Budget
from pypesto_global.objective.likelihood.routes import Route, model_for
from pypesto_global.objective.setup import cost_for
from pypesto_global.optimization.search import segments
from pypesto_global.simulation.generated import simulator as generated_simulator
from pypesto_global.simulation.interface import Accuracy

RATES = [f"k{n}" for n in range(70)]


def problem_with(n_conditions, folder):
    """A goes from 0.3 / K toward s / K, where K is the sum of all rates."""
    rows = [
        {"simulationConditionId": f"c{n}", "time": t, "measurement": 1 + np.sin(n + k)}
        for n in range(n_conditions)
        for k, t in enumerate([*np.linspace(0, 3, 300 // n_conditions), np.inf])
    ]
    return small.load(
        folder,
        {"A": f"s - ({' + '.join(RATES)}) * A", "B": "A - B"},
        {"A": 5, "B": 1, "s": 1, "shift": 0.5} | dict.fromkeys(RATES, 0.01),
        rows,
        estimate=[*RATES, "shift"],
        formula="A + shift^2",
        conditions={f"c{n}": {"s": 2.0 + n} for n in range(n_conditions)},
        before={"s": 0.3},
    )


@pytest.fixture(autouse=True)
def _any_size_is_worth_threads(monkeypatch):
    monkeypatch.setattr(generated_simulator, "SIZE_PER_THREAD", 1)


@pytest.mark.parametrize("n_conditions", [1, 70])
def test_derivatives_are_the_same_on_any_number_of_cores(n_conditions, tmp_path):
    problem = problem_with(n_conditions, tmp_path)
    model, x = model_for(problem, Route(closed_forms=False)), nominal(problem)
    ways = np.eye(len(x))[[0, 40, 69, 70]]
    slopes = [(problem.objective(x + h) - problem.objective(x - h)) / 2e-3 for h in 1e-3 * ways]
    for wanted in (lib.WITH_HESSIAN, lib.BY_ADJOINTS):
        for accuracy in (Accuracy.FINE, Accuracy.FULL):
            alone = model.evaluate_as(x, wanted, accuracy)
            np.testing.assert_allclose(ways @ alone.gradient, slopes, rtol=5e-3)
            for count in (2, 5):
                with model.on_threads(count):
                    assert lib.crew_size(model.crew) == count
                    shared = model.evaluate_as(x, wanted, accuracy)
                assert shared.value == alone.value
                np.testing.assert_array_equal(shared.gradient, alone.gradient)
                np.testing.assert_array_equal(shared.hessian, alone.hessian)


def test_a_slow_search_is_the_same_on_any_number_of_cores(tmp_path, monkeypatch):
    problem = problem_with(70, tmp_path)
    cost = cost_for(problem, Route(), Budget())
    assert [segments.threads_per_search(cost, n) for n in (1, 8, 64)] == [1, 1, 6]
    monkeypatch.setattr(segments, "_SLOW_SIZE", 1)
    assert segments.threads_per_search(cost, 3) == 3
    one, three = (fit(problem, seed=0, max_evals=150, cores=n).optimize_result[0] for n in (1, 3))
    assert (one.fval, one.n_fval, list(one.x)) == (three.fval, three.n_fval, list(three.x))
