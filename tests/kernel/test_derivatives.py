"""Each route through the kernel, on a model with an event, a pre-equilibration and a prior."""

import numpy as np
import pytest
import small
from helpers import nominal

from pypesto_global import fit
from pypesto_global.kernel.binding import lib
from pypesto_global.likelihood.routes import Route, model_for
from pypesto_global.simulation import generated_simulator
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
        fit(problem, seed=0, max_evals=1500, **how).optimize_result[0]
        for how in ({"cores": 2}, {"simulator": "amici"})
    )
    assert (ours.simulator, amicis.simulator) == ("generated", "amici")
    assert ours.fval == pytest.approx(amicis.fval, abs=0.02)
