import numpy as np
import pypesto
import pypesto.optimize
import pytest
import scipy.optimize
from helpers import PINENE_FVAL, Counted, nominal, problem_of, rugged
from hypothesis import given
from hypothesis import strategies as st

from pypesto_global import ESSOptimizer, InputError
from pypesto_global.objective.accounting.budget import Budget
from pypesto_global.objective.likelihood.routes import Route
from pypesto_global.objective.setup import cost_for
from pypesto_global.optimization.descent.base import DescentObjective, DescentSettings
from pypesto_global.optimization.descent.gauss_newton import Regularizer, settle
from pypesto_global.optimization.descent.solvers import SOLVERS, descend


def rosenbrock(x):
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


@pytest.mark.parametrize("name", ["gauss-newton", "l-bfgs-b", "dhc", "slsqp"])
@pytest.mark.parametrize("upper, expected", [(2.0, [1, 1]), (0.5, [0.5, 0.25])])
def test_follows_a_curved_valley_to_its_end_or_the_bound(name, upper, expected):
    problem = pypesto.Problem(pypesto.Objective(res=rosenbrock), [-2, -2], [upper, 2])
    end, _ = SOLVERS[name](
        cost_for(problem, Route(), Budget()), np.array([-1.2, 1.0]), DescentSettings(polish=True)
    )
    np.testing.assert_allclose(end.x, expected, atol=5e-3)


def test_powell_takes_scipys_steps():
    ours, theirs, start = Counted(rugged), Counted(rugged), np.array([-3.0, 0.2, 4.0])
    SOLVERS["powell"](cost_for(problem_of(ours), Route(), Budget()), start, DescentSettings())
    scipy.optimize.minimize(theirs, start, method="Powell", bounds=[(-5, 5)] * 3)
    np.testing.assert_allclose(ours.values[:40], theirs.values[:40], rtol=1e-4, atol=1e-6)
    assert min(ours.values) == pytest.approx(min(theirs.values), abs=1e-6)


@pytest.mark.parametrize(
    "solver",
    [
        pypesto.optimize.FidesOptimizer(verbose=50),
        pypesto.optimize.ScipyOptimizer("L-BFGS-B"),
        pypesto.optimize.ScipyOptimizer("ls_trf"),
    ],
)
def test_any_pypesto_optimizer_descends_within_the_budget(solver, pinene):
    result = ESSOptimizer(max_evals=800, seed=0, local_solver=solver).minimize(pinene)
    assert result.fval == pytest.approx(PINENE_FVAL, abs=1e-2) and result.n_fval <= 800


def test_differences_take_over_from_derivatives_that_keep_failing():
    objective = pypesto.Objective(res=rosenbrock, sres=lambda x: np.full((2, 2), np.nan))
    assert (
        ESSOptimizer(max_evals=1500, seed=0).minimize(problem_of(dim=2, objective=objective)).fval
        < 1e-10
    )


def test_gauss_newton_needs_residuals():
    with pytest.raises(InputError, match="needs residuals"):
        ESSOptimizer(local_solver="gauss-newton").minimize(problem_of(rugged))


def saturated(x):
    """The data ask for 10^x0 = 1 and x1 = 4. From x0 = 8 or so on, x0 has no effect."""
    return np.array([1 / (1 + 10.0 ** -x[0]) - 0.5, 100 * (x[1] - 4)])


def cost_of(residuals):
    problem = problem_of(dim=2, bound=12.0, objective=pypesto.Objective(res=residuals))
    return cost_for(problem, Route(), Budget())


@given(st.floats(9.5, 11.9), st.floats(-3, 3), st.floats(-12, 12), st.floats(0.7, 4))
def test_a_regularizer_draws_a_parameter_off_its_plateau(start, anchor, other_anchor, strength):
    z, solver = np.array([start, 4.0]), SOLVERS["gauss-newton"]
    regularizer = Regularizer(np.array([anchor, other_anchor]), strength)
    assert descend(cost_of(saturated), z, solver, DescentSettings()).merit == pytest.approx(0.125)
    assert settle(cost_of(saturated), z, regularizer)[1] == pytest.approx(4, abs=1e-4)
    end = descend(cost_of(saturated), z, solver, DescentSettings(), regularizer=regularizer)
    np.testing.assert_allclose(end.z, [0, 4], atol=1e-3)


def crawling(x):
    """A long, narrow, winding valley under a large residual that no parameter changes."""
    return np.array([30 * (x[1] - np.sin(3 * x[0])), 0.05 * (x[0] - 10), 3.0])


def test_a_crawl_ends_when_its_patience_is_spent():
    def end(settings):
        cost = cost_of(crawling)
        found = descend(cost, np.array([-10.0, 1.0]), SOLVERS["gauss-newton"], settings)
        return found.z[0], cost.record.n_evals

    whole, short = end(DescentSettings(polish=True)), end(DescentSettings(polish=True, patience=3))
    assert whole[0] == pytest.approx(10, abs=0.2)
    assert short[0] < 5 and short[1] < whole[1] / 4


def test_a_descent_is_dropped_against_another_islands_best():
    def evaluations(best_elsewhere):
        cost = cost_of(lambda x: crawling(x) * (30, 30, 1))
        cost.verifier.best_elsewhere = best_elsewhere
        descend(cost, np.array([-10.0, 1.0]), SOLVERS["gauss-newton"], DescentSettings(), drop=True)
        return cost.record.n_evals

    assert evaluations(-1e6) < evaluations(np.inf) / 2


def test_the_published_l_bfgs_b_takes_scipys_differences():
    def cigar(x):
        return float((x[0] - 60) ** 2 + 1e6 * np.sum((x[1:] - 60) ** 2))

    cost = cost_for(problem_of(cigar, bound=100.0), Route(), Budget())
    start = np.array([-30.0, 20.0, 90.0])
    end, _ = SOLVERS["l-bfgs-b"](cost, start, DescentSettings(published=True))
    theirs = scipy.optimize.minimize(cigar, start, method="L-BFGS-B", bounds=[(-100, 100)] * 3)
    assert end.value < max(10 * theirs.fun, 1e-9)


def test_differences_of_an_integrated_model_step_over_its_noise(pinene):
    x = nominal(pinene) + 0.3
    expected = pinene.objective(x, (1,))
    cost = cost_for(pinene, Route(shortcuts=False), Budget())
    cost.record.failed_derivatives = 7
    asked, read = [], cost.read
    cost.read = lambda z, *rest: asked.append(z) or read(z, *rest)
    gradient = DescentObjective(cost, DescentSettings(published=True)).with_gradient(x)[1]
    assert cost.record.n_derivative_evals == 0
    assert np.abs(np.array(asked[1:]) - x).max(1).min() > 1e-6
    np.testing.assert_allclose(gradient, expected, atol=0.02 * np.abs(expected).max())


@given(st.floats(-11, 11), st.floats(-12, 12))
def test_a_held_parameter_stays_while_the_others_follow_the_data(held, other):
    def line(x):
        return np.array([x[0] + x[1], 0.1 * x[0], 0.5])

    start = np.array([held, other])
    z = settle(cost_of(line), start, Regularizer(start, 0.1, 0))
    assert z[0] == pytest.approx(held, abs=0.5) and abs(z.sum()) < 0.1
