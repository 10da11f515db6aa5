import numpy as np
import pypesto
import pytest
from helpers import CENTRE, bowl, problem_of
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

from pypesto_global import OPTIMIZERS, ESSOptimizer, InputError

# Each with the nearest feasible point to the bowl's centre, in closed form.
CASES = {
    "half-space": (LinearConstraint(np.ones(3), ub=0), CENTRE - CENTRE.mean()),
    "plane": (LinearConstraint(np.ones(3), 6, 6), CENTRE - CENTRE.mean() + 2),
    "ball": (NonlinearConstraint(lambda x: x @ x, 0, 1), CENTRE / np.linalg.norm(CENTRE)),
    "sphere": (NonlinearConstraint(lambda x: x @ x, 16, 16), 4 * CENTRE / np.linalg.norm(CENTRE)),
}


@pytest.mark.parametrize("method", OPTIMIZERS.values())
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("preset", ["default", "paper"])
def test_finds_the_constrained_minimum(method, case, preset):
    constraint, expected = CASES[case]
    result = method(max_evals=1500, seed=0, constraints=[constraint], preset=preset).minimize(
        problem_of(bowl)
    )
    assert result.feasible and result.fval == bowl(result.x)
    assert result.fval == pytest.approx(bowl(expected), abs=1e-4 if preset == "default" else 0.05)


@pytest.mark.parametrize("solver", ["gauss-newton", "l-bfgs-b", "dhc", "powell"])
def test_every_local_solver_ends_feasible(solver):
    constraint, expected = CASES["ball"]
    problem = problem_of(objective=pypesto.Objective(res=lambda x: x - CENTRE))
    result = ESSOptimizer(
        max_evals=1000, seed=0, constraints=constraint, local_solver=solver
    ).minimize(problem)
    np.testing.assert_allclose(result.x, expected, atol=1e-3)


@pytest.mark.parametrize("method", OPTIMIZERS.values())
def test_an_infeasible_result_says_so(method):
    impossible = LinearConstraint(np.ones(3), lb=20)
    result = method(max_evals=300, seed=0, constraints=impossible).minimize(problem_of(bowl))
    assert not result.feasible and "infeasible" in result.message
    assert result.constraint_violation == pytest.approx(5)
    assert result.fval == bowl(result.x)


def test_constraints_see_the_full_vector():
    problem = problem_of(bowl, x_fixed_indices=[0], x_fixed_vals=[2.0])
    equal = NonlinearConstraint(lambda x: x[0] - x[1], 0, 0)
    result = ESSOptimizer(max_evals=500, seed=0, constraints=equal).minimize(problem)
    np.testing.assert_allclose(result.x, [2, 2, CENTRE[2]], atol=1e-4)
    with pytest.raises(InputError, match="5 columns"):
        ESSOptimizer(constraints=LinearConstraint(np.ones(5), 0, 1)).minimize(problem)


def test_a_real_model_agrees_with_scipy(pinene, pinene_fit):
    equal = LinearConstraint([1, -1, 0, 0, 0], 0, 0)
    result = ESSOptimizer(max_evals=1500, seed=0, constraints=equal).minimize(pinene)
    start = pinene_fit.optimize_result[0].x
    expected = minimize(
        lambda x: pinene.objective(x, (0, 1)),
        start,
        jac=True,
        method="trust-constr",
        constraints=equal,
    )
    assert result.feasible and result.fval == pytest.approx(expected.fun, abs=1e-2)
