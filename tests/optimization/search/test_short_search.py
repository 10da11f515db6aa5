from unittest.mock import patch

import numpy as np
import pypesto
import pytest
from helpers import problem_of
from hypothesis import given
from hypothesis import strategies as st

from pypesto_global.objective.accounting.budget import Budget
from pypesto_global.objective.likelihood.routes import Route
from pypesto_global.objective.setup import cost_for
from pypesto_global.optimization.search.base import Landscape
from pypesto_global.optimization.search.ess import ESSOptions
from pypesto_global.optimization.search.iterated_descent import IteratedDescent, luby
from pypesto_global.optimization.search.short_search import ShortSearch


def search_of(problem, seed):
    land = Landscape(cost_for(problem, Route(), Budget()), "auto", True)
    return ShortSearch(land, ESSOptions(), np.random.default_rng(seed))


def hidden(x):
    """x2 acts only from 6 on. There it removes a misfit, if x0 follows it from 1 to -3."""
    on = 1 / (1 + np.exp(-8 * (x[2] - 6.5)))
    return np.array([5 * (x[0] - 1 + 4 * on), 5 * (x[1] - 2), 3 * (1 - on)])


def stalled_on(residuals, seed):
    search = search_of(problem_of(bound=10.0, objective=pypesto.Objective(res=residuals)), seed)
    search._admit(search.descend(np.zeros(3), True))
    assert search.best_value == pytest.approx(4.5, abs=1e-2)
    return search


@given(st.integers(0, 2**32))
def test_one_sweep_of_jumps_finds_a_parameter_that_acts_only_near_its_bound(seed):
    search = stalled_on(hidden, seed)
    search._jump()
    while search.jumps:
        search._jump()
    assert search.here_value < 0.01
    np.testing.assert_allclose(search.here[:2], [-3, 2], atol=0.1)


@given(st.integers(0, 2**32))
def test_a_jump_that_cannot_be_simulated_goes_half_the_way(seed):
    search = stalled_on(lambda x: hidden(x) if x[2] < 6 else np.full(3, np.nan), seed)
    search.jumps = [5]  # the last parameter, upward
    with patch.object(search, "descend") as descend:
        search._jump()
    np.testing.assert_allclose(descend.call_args.args[0], [1, 2, 4.25], atol=0.76)


@pytest.mark.parametrize(
    ("last_gain", "most", "in_vain"), [(1, 100, 14), (10, 100, 41), (10, 25, 26), (10, 0, 11)]
)
def test_a_late_gain_earns_as_many_further_moves_as_are_affordable(last_gain, most, in_vain):
    search = stalled_on(hidden, 0)
    search.patience, search.most_patience, search.moves = 10, most, last_gain
    search.until_refining = np.inf
    with patch.multiple(search, **dict.fromkeys(["_fresh", "_slide", "_jump"], lambda: (None, 1))):
        while not search.is_over:
            search.step()
    assert search.moves == last_gain + in_vain


def test_lubys_lengths_are_those_of_his_paper():
    assert [luby(n) for n in range(1, 16)] == [1, 1, 2, 1, 1, 2, 4, 1, 1, 2, 1, 1, 2, 4, 8]


@pytest.mark.parametrize("is_true", [True, False])
def test_an_island_visits_anothers_fit_once_and_stays_only_if_it_gains(is_true):
    def two_valleys(x):
        is_deep = np.abs(x - 9.95).max() < 0.05
        return np.r_[100 * (x - 9.95), np.zeros(100)] if is_deep else np.r_[x + 5, np.ones(100)]

    land = search_of(problem_of(bound=10.0, objective=pypesto.Objective(res=two_valleys)), 0).land
    search, kinds = IteratedDescent(land, ESSOptions(), np.random.default_rng(0)), []
    search.step()
    search.receive(np.full(3, 9.96 if is_true else -5.0), 1.5)
    while len(kinds) < 5:
        is_between = not search.kind
        search.step()
        kinds += [search.kind] * is_between
    assert kinds.count("visit") == 1
    assert search.best_value == pytest.approx(0 if is_true else 50, abs=0.1)
