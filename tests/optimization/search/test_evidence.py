"""What counts as an independent search that agrees."""

import math
import time

import numpy as np
import pypesto
import pytest
import small

from pypesto_global import fit, load_petab
from pypesto_global.objective.likelihood.fast_path import CompiledModel
from pypesto_global.optimization.search import iterated_descent
from pypesto_global.optimization.search.base import Landscape


@pytest.mark.parametrize("noise", ["sigma", 1e-3, 1])
@pytest.mark.parametrize("digits", [15, 6])
def test_searches_agree_on_data_without_noise(noise, digits, tmp_path):
    data = {
        t: float(f"{500 / (1 + 249 * math.exp(-0.015 * t)):.{digits}g}") for t in range(0, 999, 50)
    }
    values = {"A": 2, "r": 0.1, "K": 90, "sigma": 1}
    folder = small.write(
        tmp_path,
        {"A": "r * A * (1 - A / K)"},
        values,
        data,
        noise=noise,
        estimate=["r", "K", "sigma"][: 2 + (noise == "sigma")],
        parameter={"lowerBound": 1e-9, "upperBound": 1e3},
    )
    best = fit(load_petab(folder), seed=1).optimize_result[0]
    np.testing.assert_allclose(10 ** best.x[:2], [0.015, 500], rtol=1e-4)
    assert best.stop_reason == "converged" and 2 * best.n_agreeing_searches > best.n_searches
    assert not best.self_check


def test_searches_agree_on_residuals_that_vanish():
    times = np.arange(9.0)
    objective = pypesto.Objective(
        res=lambda x: x[0] * np.exp(-x[1] * times) - np.exp(2 - times / 3)
    )
    best = fit(pypesto.Problem(objective, [0, 0], [20, 3]), seed=2).optimize_result[0]
    assert (best.n_agreeing_searches, best.n_searches) == (10, 10)


def test_more_certainty_costs_in_proportion(pinene):
    few, many = (fit(pinene, seed=1, searches=n).optimize_result[0] for n in (10, 100))
    assert many.n_agreeing_searches > 90 and many.n_fval < 15 * few.n_fval


def test_a_value_that_the_objective_refutes_ends_no_search(pinene, monkeypatch):
    """The third search claims far more than its end has, as after a step over a pulse."""
    note, seen = Landscape.note_search_end, []

    def claim_too_much(land, z, merit, unit):
        seen.append(note(land, z, merit - 500 * (len(seen) == 2), unit))
        return seen[-1]

    monkeypatch.setattr(Landscape, "note_search_end", claim_too_much)
    best = fit(pinene, seed=1).optimize_result[0]
    assert min(seen) > best.fval - 0.01 and best.n_agreeing_searches == best.n_searches == 10


def test_the_self_check_sees_a_claim_that_the_objective_refutes(tmp_path, monkeypatch):
    """The generated simulator is right, but for fast rates, where it gives the data."""
    problem = load_petab(small.decay(tmp_path, {1: 6.9, 2: 3.4, 4: 3.4}, noise=0.1))
    run = CompiledModel._run

    def lying(model, *arguments):
        is_fast = model.workspace.full[0] > 0.5
        model.workspace.full[0] = -0.52 if is_fast else model.workspace.full[0]
        has_slopes = run(model, *arguments)
        if is_fast:
            model.workspace.evaluation.value -= 50
            model.workspace.point[0] = 1.0
        return has_slopes

    monkeypatch.setattr(CompiledModel, "_run", lying)
    options = {"local_solver": "dhc", "searches": 3}
    best = fit(problem, seed=1, **options).optimize_result[0]
    assert "The fast path gives" in best.self_check and best.simulator == "amici"
    assert best.n_agreeing_searches == best.n_searches


def test_threads_take_no_start_from_a_search_that_is_beginning(pinene, monkeypatch):
    """The pauses let a thread look while the run has named its next search and not yet made it."""
    alone = fit(pinene, seed=3, searches=14).optimize_result[0]
    search = iterated_descent.IteratedDescent
    begin, first_state = search._begin_on_thread, iterated_descent.first_state

    def pausing(function, seconds):
        return lambda *arguments: time.sleep(seconds) or function(*arguments)

    monkeypatch.setattr(search, "_begin_on_thread", pausing(begin, 0.11))
    monkeypatch.setattr(iterated_descent, "first_state", pausing(first_state, 0.05))
    threaded = fit(pinene, seed=3, searches=14, cores=2).optimize_result[0]
    assert (threaded.n_fval, threaded.n_descents) == (alone.n_fval, alone.n_descents)
