import numpy as np
import pypesto

from pypesto_global.commands.check import compare_gradient


def test_a_wrong_gradient_is_named():
    objective = pypesto.Objective(fun=lambda x: x @ x, grad=lambda x: x * (2, 0, 2))
    problem = pypesto.Problem(objective, [-5] * 3, [5] * 3, x_names=list("abc"))
    assert compare_gradient(problem, np.ones(3)) == {
        "failed": False,
        "n_compared": 3,
        "disagree": ["b"],
    }
