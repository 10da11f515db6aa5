import time

import numpy as np
import pytest
from helpers import nominal

from pypesto_global import load_petab
from pypesto_global.objective.likelihood.evaluation import Quantity
from pypesto_global.objective.likelihood.fast_path import FastModel
from pypesto_global.objective.likelihood.prepared import take_apart
from pypesto_global.simulation.interface import Accuracy


def test_threads_do_not_change_a_reading():
    problem = load_petab("three_step_pathway")
    one, two = (
        FastModel(take_apart(problem), take_apart(problem).parts, True, True, n).evaluate(
            nominal(problem) + 0.1, Quantity.JACOBIAN, Accuracy.ROUGH
        )
        for n in (1, 2)
    )
    assert one.value == two.value
    np.testing.assert_array_equal(one.gradient, two.gradient)


@pytest.mark.parametrize("accuracy", [Accuracy.ROUGH, Accuracy.FINE])
def test_looser_sensitivities_keep_the_value_whatever_came_before(accuracy):
    problem = load_petab("three_step_pathway")
    x, model = (
        nominal(problem) + 0.1,
        FastModel(take_apart(problem), take_apart(problem).parts, True, True),
    )
    first = model.evaluate(x, Quantity.JACOBIAN, accuracy)
    assert model.evaluate(x, Quantity.VALUE, accuracy).value == first.value
    for shift in range(6):
        model.evaluate(x + 0.01 * shift, Quantity.VALUE, Accuracy(shift % 2))
        np.testing.assert_array_equal(
            model.evaluate(x, Quantity.JACOBIAN, accuracy).gradient, first.gradient
        )
    expected = problem.objective(x, (1,))
    np.testing.assert_allclose(first.gradient, expected, atol=1e-2 * np.abs(expected).max())


def test_sensitivities_that_run_away_are_given_up_at_the_deadline():
    problem = load_petab("alpha_pinene")
    problem.objective.amici_solver.set_max_step_size(1e-5)  # billions of steps
    problem.objective.amici_solver.set_max_steps(10**8)
    model = FastModel(take_apart(problem), take_apart(problem).parts, False, False)
    model.deadline = time.monotonic()
    evaluation = model.evaluate(nominal(problem), Quantity.JACOBIAN, Accuracy.FULL)
    assert evaluation.value == np.inf and "MAX_TIME" in evaluation.failure
