import copy
import pickle

import numpy as np
import pypesto
import pypesto.engine
import pypesto.optimize
import pypesto.profile
import pypesto.sample
import pytest
from helpers import PINENE_FVAL, bowl, nominal, problem_of, shared

from pypesto_global import InputError, accelerate, load_petab


def near(problem):
    return np.clip(nominal(problem) + 0.003, problem.lb, problem.ub)


@pytest.mark.parametrize(
    "name",
    [
        "petab-collection/Boehm_JProteomeRes2014",
        "petab-collection/Bachmann_MSB2011",
        "petab-collection/Zheng_PNAS2012",
        "case-studies/lynx_hare",
    ],
)
def test_values_and_gradients_are_the_originals(name):
    problem = load_petab(shared(name))
    quick, x = accelerate(problem), near(problem)
    value, gradient = problem.objective(x, (0, 1))
    for own in (quick, copy.deepcopy(quick), pickle.loads(pickle.dumps(quick))):
        assert type(own) is pypesto.Problem and own.x_free_indices == problem.x_free_indices
        assert own.objective(x) == pytest.approx(value, abs=1e-3, rel=1e-6)
        np.testing.assert_allclose(
            own.objective(x, (1,)), gradient, rtol=1e-3, atol=1e-4 * np.abs(gradient).max()
        )


def test_residuals_and_the_fisher_matrix_are_the_originals(pinene):
    quick, x = accelerate(pinene), near(pinene)
    for name in ("get_res", "get_sres", "get_hess"):
        expected = getattr(pinene.objective, name)(x)
        found = getattr(quick.objective, name)(x)
        np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())
    assert quick.objective._cells is not None


def test_it_follows_parameters_that_are_fixed_and_freed():
    problem = load_petab("alpha_pinene")
    problem.fix_parameters([1], [-4.0])
    quick = accelerate(problem)
    for change in (
        lambda p: p.fix_parameters([1, 3], [-4.2, -3.7]),
        lambda p: p.unfix_parameters([1]),
    ):
        change(problem), change(quick)
        x = np.full(problem.dim, -4.4)
        assert quick.objective(x) == pytest.approx(problem.objective(x), rel=1e-5)
        np.testing.assert_allclose(quick.objective(x, (1,)), problem.objective(x, (1,)), rtol=1e-3)


def test_pypestos_tools_run_on_it(pinene):
    quick, optimizer = accelerate(pinene), pypesto.optimize.FidesOptimizer(verbose=50)
    quick.set_x_guesses([nominal(pinene) + 0.1, nominal(pinene) - 0.1])
    result = pypesto.optimize.minimize(
        quick,
        optimizer,
        n_starts=2,
        engine=pypesto.engine.MultiProcessEngine(2),
        history_options=pypesto.HistoryOptions(trace_record=True),
        progress_bar=False,
    )
    assert result.optimize_result[0].fval == pytest.approx(PINENE_FVAL, abs=1e-2)
    assert len(result.optimize_result[0].history.get_fval_trace()) > 2
    pypesto.profile.parameter_profile(
        quick, result, optimizer, profile_index=[0], progress_bar=False
    )
    assert result.profile_result.list[0][0].ratio_path.min() < 0.2
    sampler = pypesto.sample.AdaptiveMetropolisSampler({"show_progress": False})
    pypesto.sample.sample(quick, 300, sampler, result=result)
    assert result.sample_result.trace_x.shape == (1, 301, 5)


def test_a_problem_that_cannot_be_accelerated_says_why():
    with pytest.raises(InputError, match="not one of AMICI's"):
        accelerate(problem_of(bowl))
