"""Each route through the kernel, on a model with an event, a pre-equilibration and a prior."""

import os

import numpy as np
import pytest
import small
from helpers import nominal

from pypesto_global import fit
from pypesto_global.kernel.binding import lib
from pypesto_global.objective.likelihood import routes
from pypesto_global.objective.likelihood.routes import Route, model_for
from pypesto_global.simulation.building import libraries
from pypesto_global.simulation.generated import library, linear_algebra
from pypesto_global.simulation.generated import simulator as generated_simulator
from pypesto_global.simulation.interface import Accuracy


@pytest.fixture(scope="module")
def problem(tmp_path_factory):
    return small.load(
        tmp_path_factory.mktemp("problem"),
        {"A": "supply * k - A * B", "B": "n - B"},
        {"A": 1, "B": 2, "k": 1.2, "n": 0.8, "supply": 3, "when": 1.5, "scale": 2, "sd": 0.5},
        {0: 1, 1: 4, 2: 3, 4: 6, 30: 8, np.inf: 9},
        estimate=["k", "n", "when", "scale", "sd"],
        formula="scale * A",
        noise="sd",
        events=[("time > when && supply > 2", "A", "A / 2 + n")],
        before={"supply": 0.5},
    )


@pytest.mark.parametrize(
    ("wanted", "is_backward", "tape"),
    [
        (lib.WITH_HESSIAN, False, 0),
        (lib.WITH_HESSIAN, True, 10**6),
        (lib.WITH_HESSIAN, True, 100),
        (lib.BY_ADJOINTS, False, 100),
    ],
)
def test_the_gradient_is_that_of_amicis_differences(
    problem, wanted, is_backward, tape, monkeypatch
):
    monkeypatch.setattr(generated_simulator, "goes_backward", lambda *_: [is_backward])
    monkeypatch.setattr(generated_simulator, "TAPE_SIZE", tape)
    x, model = (
        nominal(problem),
        model_for(problem, Route(simulator="generated", closed_forms=False)),
    )
    steps = 1e-4 * np.eye(len(x))
    expected = [(problem.objective(x + h) - problem.objective(x - h)) / 2e-4 for h in steps]
    np.testing.assert_allclose(
        model.evaluate_as(x, wanted, Accuracy.FULL).gradient, expected, rtol=2e-3, atol=2e-3
    )


def test_the_two_loops_of_the_descent_reach_one_fit(problem):
    ours, amicis = (
        fit(problem, seed=0, max_evals=5000, **how).optimize_result[0]
        for how in ({"cores": 2}, {"simulator": "amici"})
    )
    assert (ours.simulator, amicis.simulator) == ("generated", "amici")
    assert ours.fval == pytest.approx(amicis.fval, abs=0.02)


def test_a_descent_without_matrices_reaches_the_same_fit(problem, monkeypatch):
    usual = fit(problem, seed=0).optimize_result[0]
    monkeypatch.setattr(routes, "MEMORY_SHARE", 0)
    free = fit(problem, seed=0, max_evals=5000, target=usual.fval + 0.01).optimize_result[0]
    assert (free.route, free.simulator, free.self_check) == ("adjoint", "generated", "")
    assert free.fval == pytest.approx(usual.fval, abs=0.02)


@pytest.mark.parametrize("unrolled", [0, 3000])
def test_runs_side_by_side_follow_the_closed_form(unrolled, tmp_path, monkeypatch):
    """A goes from 0.3 / k toward s / k after a pre-equilibration. Each run has its own end."""
    monkeypatch.setattr(library, "MANY_STATES", 0)
    monkeypatch.setattr(linear_algebra, "_UNROLLED", unrolled)
    monkeypatch.setenv(
        libraries.FLAGS_VARIABLE,
        f"{os.environ.get(libraries.FLAGS_VARIABLE, '')} -DCASE={unrolled}",
    )
    supplies, times = np.arange(2.0, 9), np.array([0.1, 30, 1, np.inf, 0, 3, np.inf])
    rows = [
        {"simulationConditionId": f"c{n}", "time": t, "measurement": 1} for n, t in enumerate(times)
    ]
    conditions = {f"c{n}": {"s": s} for n, s in enumerate(supplies)}
    problem = small.load(
        tmp_path,
        {"A": "s - k * A"},
        {"A": 5, "k": 0.7, "s": 1},
        rows,
        conditions=conditions,
        before={"s": 0.3},
    )

    def expected(k):
        left = np.exp(-k * times)
        return np.sum((supplies / k * (1 - left) + 0.3 / k * left - 1) ** 2 + np.log(2 * np.pi)) / 2

    slope = (expected(0.7 * 10**1e-6) - expected(0.7 / 10**1e-6)) / 2e-6
    for wanted, tape in (
        (lib.WITH_HESSIAN, 10**6),
        (lib.BY_ADJOINTS, 10**6),
        (lib.BY_ADJOINTS, 200),
    ):
        monkeypatch.setattr(generated_simulator, "TAPE_SIZE", tape)
        found = model_for(problem, Route(simulator="generated")).evaluate_as(
            np.log10([0.7]), wanted, Accuracy.FULL
        )
        assert found.value == pytest.approx(expected(0.7), rel=1e-6)
        assert found.gradient == pytest.approx([slope], rel=1e-3)
