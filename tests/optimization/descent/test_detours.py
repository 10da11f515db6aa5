import math

import numpy as np
import pytest
import small
from helpers import shared

from pypesto_global import load_petab
from pypesto_global.objective.accounting.budget import Budget
from pypesto_global.objective.likelihood.routes import Route
from pypesto_global.objective.setup import cost_for
from pypesto_global.optimization.descent.detours import lifted, reweighed
from pypesto_global.optimization.search.base import Landscape
from pypesto_global.optimization.search.ess import ESSOptions
from pypesto_global.optimization.search.iterated_descent import TEMPERATURE
from pypesto_global.optimization.search.short_search import ShortSearch
from pypesto_global.simulation.interface import Accuracy


def landscape(problem):
    return Landscape(cost_for(problem, Route(), Budget()), "auto", True)


def test_lifting_leaves_a_plateau_that_a_descent_cannot(tmp_path):
    """The data are A(t) = 2^6 t, where k = 0.002 gives 1e-16."""
    problem = small.load(tmp_path, {"A": "k^6"}, {"A": 0, "k": 1}, {t: 64 * t for t in (1, 2, 3)})
    land, start = landscape(problem), np.log10([0.002])
    assert land.descend(start.copy()).z[0] < -2
    assert land.descend(lifted(land._cost, start)).z == pytest.approx(np.log10([2]), abs=0.01)
    assert lifted(land._cost, near := np.log10([1.5])) is near


def test_lifting_hears_one_silent_condition_beside_a_loud_one(tmp_path):
    """The data are A(t) = 64 t in both, which need a = b = 2."""
    rows = [
        {"simulationConditionId": name, "time": t, "measurement": 64 * t}
        for name in ("one", "other")
        for t in (1, 2, 3)
    ]
    problem = small.load(
        tmp_path,
        {"A": "s * a^6 + (1 - s) * b^6"},
        {"A": 0, "a": 1, "b": 1, "s": 1},
        rows,
        estimate=["a", "b"],
        conditions={"one": {"s": 1}, "other": {"s": 0}},
    )
    land, start = landscape(problem), np.log10([2, 0.002])
    assert land.descend(start.copy()).z[1] < -2
    assert 10 ** land.descend(lifted(land._cost, start)).z == pytest.approx([2, 2], abs=0.02)


def test_no_value_of_a_distorted_fit_is_recorded(tmp_path):
    land = landscape(load_petab(small.decay(tmp_path, {1: 9, 2: 1, 3: 6, 4: 0.5})))
    rng, best = np.random.default_rng(0), land.descend(np.zeros(1))
    before = land._cost.record.best
    ends = [reweighed(land._cost, best.z, rng)[0] for _ in range(20)]
    assert np.ptp(ends) > 0.1 and land._cost.record.best is before
    assert land.value(best.z) == pytest.approx(best.merit, abs=0.01)


def test_a_walk_finds_an_oscillation_where_descents_find_a_flat_line():
    land = landscape(load_petab(shared("petab-collection/Borghans_BiophysChem1997")))
    land._cost.verifier.verifies, flat = False, -54.3
    ends = []
    for seed in range(3):
        walk = ShortSearch(land, ESSOptions(), np.random.default_rng(seed))
        walk.patience, walk.temperature = math.inf, TEMPERATURE
        for _ in range(400):
            walk.step()
        ends.append(walk.optimum_value)
        assert land._cost.value(walk.here, accuracy=Accuracy.FULL) <= walk.here_value
    assert min(ends) < flat - 25
