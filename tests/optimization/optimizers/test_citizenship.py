"""Every method must behave as a pyPESTO optimizer should."""

import time

import numpy as np
import pypesto
import pypesto.optimize
import pypesto.profile
import pypesto.store
import pypesto.visualize
import pytest
from helpers import CENTRE, PINENE_FVAL, SERIAL, Counted, bowl, linear_model, problem_of, rugged
from pypesto.engine import MultiProcessEngine, MultiThreadEngine
from pypesto.objective import AggregatedObjective, NegLogParameterPriors, get_parameter_prior_dict

from pypesto_global import OPTIMIZERS, ESSOptimizer, InputError, RunError, SaCeSSOptimizer

every_method = pytest.mark.parametrize("method", OPTIMIZERS.values())
serial_methods = pytest.mark.parametrize("method", [OPTIMIZERS[name] for name in SERIAL])
both_presets = pytest.mark.parametrize("preset", ["default", "paper"])


def minimize(problem, optimizer, n_starts=1, **options):
    return pypesto.optimize.minimize(problem, optimizer, n_starts, progress_bar=False, **options)


def best(problem, optimizer):
    return minimize(problem, optimizer).optimize_result[0]


OBJECTIVES = {
    "value": {"fun": bowl},
    "gradient": {"fun": bowl, "grad": lambda x: 2 * (x - CENTRE)},
    "residuals": {"res": lambda x: x - CENTRE},
    "jacobian": {"res": lambda x: x - CENTRE, "sres": lambda x: np.eye(3)},
    "all": {
        "fun": lambda x: bowl(x) / 50 + 7,
        "res": lambda x: x - CENTRE,
        "sres": lambda x: np.eye(3),
    },
}


@every_method
@pytest.mark.parametrize("kind", OBJECTIVES)
def test_finds_the_minimum_of_any_objective(method, kind):
    result = best(
        problem_of(objective=pypesto.Objective(**OBJECTIVES[kind])), method(max_evals=4000, seed=0)
    )
    np.testing.assert_allclose(result.x, CENTRE, atol=2e-3)
    assert result.fval == pytest.approx(7 * (kind == "all"), abs=1e-5)


@every_method
def test_a_prior_pulls_the_fit(method):
    prior = NegLogParameterPriors([get_parameter_prior_dict(0, "normal", [0.0, 0.5**0.5])])
    objective = AggregatedObjective([pypesto.Objective(**OBJECTIVES["gradient"]), prior])
    result = best(problem_of(objective=objective), method(max_evals=2000, seed=0))
    np.testing.assert_allclose(result.x, CENTRE * (0.5, 1, 1), atol=1e-3)


@every_method
def test_fits_real_data_and_reports_the_users_own_value(method, pinene):
    result = best(pinene, method(max_evals=3000, seed=1))
    assert result.fval == pytest.approx(PINENE_FVAL, abs=1e-3)
    assert result.fval == pinene.objective(result.x)
    assert 0 < result.n_grad < result.n_fval <= 3000


@serial_methods
@both_presets
@pytest.mark.parametrize("budget", [1, 2, 7, 33, 250, 1500])
def test_the_budget_holds_and_the_best_point_seen_is_returned(method, preset, budget):
    function = Counted(rugged)
    result = best(problem_of(function), method(max_evals=budget, seed=0, preset=preset))
    assert result.n_fval == result.history.n_fval == len(function.values) <= budget
    assert result.fval == min(function.values) == rugged(result.x)


@every_method
@pytest.mark.parametrize("budget", [1, 9, 10, 25, 70])
def test_a_tiny_budget_on_the_fast_path(method, budget, pinene):
    result = best(pinene, method(max_evals=budget, seed=0))
    assert result.n_fval <= budget
    assert result.fval == pytest.approx(pinene.objective(result.x), rel=1e-6)


@serial_methods
def test_no_evaluation_starts_after_max_time(method):
    starts = []

    def slow(x):
        starts.append(time.monotonic())
        time.sleep(0.002)
        return rugged(x)

    result = best(problem_of(slow, dim=8), method(max_time=0.4, seed=0))
    assert result.stop_reason == "max_time"
    assert sum(start > starts[0] + 0.4 for start in starts) <= 1


@serial_methods
@both_presets
def test_a_seed_fixes_the_result_and_starts_differ(method, preset):
    def values(seed):
        result = minimize(
            problem_of(rugged, dim=6), method(max_evals=300, seed=seed, preset=preset), 3
        )
        return result.optimize_result.fval

    assert values(1) == values(1) != values(2)
    assert len(set(values(1))) == 3


@every_method
def test_fixed_parameters_stay_and_the_vector_is_whole(method):
    problem = problem_of(bowl, x_fixed_indices=[1], x_fixed_vals=[3.0])
    result = best(problem, method(max_evals=2000, seed=0))
    np.testing.assert_allclose(result.x, [CENTRE[0], 3.0, CENTRE[2]], atol=1e-2)


@every_method
def test_guesses_and_given_starts_are_used(method):
    def needle(x):
        return -100.0 if np.allclose(x, 4.0) else bowl(x)

    optimizer = method(max_evals=60, seed=0)
    assert best(problem_of(needle, x_guesses=[[0, 0, 0], [4, 4, 4]]), optimizer).fval == -100
    assert optimizer.minimize(problem_of(needle), np.full(3, 4.0)).fval == -100
    chosen = problem_of(needle, startpoint_method=lambda n_starts, **_: np.full((n_starts, 3), 4.0))
    assert best(chosen, optimizer).fval == -100


@every_method
@both_presets
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_failures_never_win_or_end_the_run(method, preset, bad):
    problem = problem_of(lambda x: bad if x[0] < 1.0 else bowl(x))
    result = best(problem, method(max_evals=3000, seed=0, preset=preset))
    assert 0 <= result.fval < 0.1
    assert result.n_failures > 0


@every_method
@pytest.mark.parametrize("budget", [{"max_evals": 300}, {}])
def test_says_why_nothing_could_be_evaluated(method, budget):
    with pytest.raises(RunError, match="the objective gave nan"):
        best(problem_of(lambda x: np.nan), method(seed=0, **budget))


@every_method
def test_a_bug_in_the_objective_is_raised(method):
    def buggy(x):
        return bowl(x) if bowl(x) > 1e-3 else {}["typo"]

    with pytest.raises(KeyError, match="typo"):
        best(problem_of(buggy), method(max_evals=5000, seed=0))


@every_method
def test_infinite_bounds_are_named(method):
    problem = pypesto.Problem(
        pypesto.Objective(bowl), [0, -np.inf, 0], [1, 1, np.inf], x_names=list("abc")
    )
    with pytest.raises(InputError, match="b, c are infinite"):
        method(max_evals=10).minimize(problem)


@every_method
def test_stops_at_the_target_or_by_itself(method):
    assert best(problem_of(bowl), method(target=0.01, seed=0)).stop_reason == "target"
    result = best(problem_of(bowl), method(seed=0))
    assert result.stop_reason == "converged" and result.fval < 1e-8


@every_method
def test_results_are_stored_and_drawn(method, pinene, tmp_path):
    options = pypesto.HistoryOptions(trace_record=True)
    result = minimize(pinene, method(max_evals=300, seed=0), 2, history_options=options)
    for start in result.optimize_result.list:
        assert np.nanmin(start.history.get_fval_trace()) == start.fval
    pypesto.store.write_result(result, tmp_path / "result.h5", optimize=True)
    stored = pypesto.store.read_result(tmp_path / "result.h5", optimize=True)
    assert stored.optimize_result.fval == result.optimize_result.fval
    for draw in ("waterfall", "parameters", "optimizer_history"):
        assert getattr(pypesto.visualize, draw)(result).has_data()


@pytest.mark.parametrize("name", ["history.h5", "history_{id}.csv"])
def test_history_in_a_file(name, tmp_path):
    options = pypesto.HistoryOptions(trace_record=True, storage_file=str(tmp_path / name))
    start = minimize(
        problem_of(bowl), ESSOptimizer(max_evals=30), history_options=options
    ).optimize_result[0]
    assert len(start.history) == start.n_fval == start.history.n_fval


@pytest.mark.parametrize("engine", [MultiProcessEngine(2), MultiThreadEngine(2)])
def test_pypestos_engines_give_the_serial_result(engine, pinene):
    optimizer = ESSOptimizer(max_evals=150, seed=3)
    expected = minimize(pinene, optimizer, 2).optimize_result.fval
    assert minimize(pinene, optimizer, 2, engine=engine).optimize_result.fval == expected


@every_method
def test_serves_parameter_profile(method):
    problem, design, data = linear_model()
    result = minimize(problem, ESSOptimizer(max_evals=200, seed=0))
    problem.objective.fun = lambda x: 0.5 * np.sum((design @ x - data) ** 2)
    pypesto.profile.parameter_profile(
        problem, result, method(), profile_index=[1], progress_bar=False
    )
    path, start = result.profile_result.list[0][1], result.optimize_result[0]
    expected = (path.x_path[1] - start.x[1]) ** 2 / 2 / np.linalg.inv(design.T @ design)[1, 1]
    np.testing.assert_allclose(path.fval_path - start.fval, expected, atol=1e-4)
    assert path.fval_path.max() > start.fval + 1.9


@serial_methods
def test_pypestos_limit_setters(method):
    optimizer = method(seed=0)
    optimizer.set_maxiter(2)
    assert best(problem_of(rugged), optimizer).stop_reason == "max_iter"
    optimizer.set_maxeval(12)
    assert best(problem_of(rugged), optimizer).n_fval == 12
    with pytest.raises(InputError):
        optimizer.set_maxtime(-1)


@every_method
@pytest.mark.parametrize(
    "options, words",
    [
        ({"max_eval": 5}, "Did you mean 'max_evals'.*local_solver"),
        ({"max_evals": 0}, "whole number"),
        ({"max_evals": 2.5}, "whole number"),
        ({"max_time": float("nan")}, "positive number"),
        ({"seed": -1}, "seed"),
        ({"preset": "fast"}, "'default' or 'paper'"),
        ({"local_solver": "newton"}, "'gauss-newton'"),
        ({"constraints": lambda x: x}, "NonlinearConstraint"),
        ({"resume": True}, "checkpoint"),
    ],
)
def test_wrong_options_fail_at_construction(method, options, words):
    with pytest.raises(InputError, match=words):
        method(**options)


def test_a_methods_own_options_are_checked():
    with pytest.raises(InputError, match="'async', 'sync', 'none'"):
        SaCeSSOptimizer(cooperation="yes")
    with pytest.raises(InputError, match="from 0 to 1"):
        ESSOptimizer(balance=2)


@serial_methods
def test_parallel_batches_and_threads_do_not_change_the_result(method, pinene):
    alone = best(pinene, method(max_evals=400, seed=2))
    together = best(pinene, method(max_evals=400, seed=2, batch_workers=2, threads=2))
    assert (together.fval, together.n_fval) == (alone.fval, alone.n_fval)
    np.testing.assert_array_equal(together.x, alone.x)
