import numpy as np
import pypesto
import pytest
from helpers import PINENE_FVAL, Counted, bowl, copy_of, edit, problem_of, rugged

from pypesto_global import OPTIMIZERS, DOPSOptimizer, SSmOptimizer, load_petab
from pypesto_global.objective.accounting.budget import Budget
from pypesto_global.objective.likelihood.routes import Route
from pypesto_global.objective.setup import cost_for
from pypesto_global.optimization.search import options
from pypesto_global.optimization.search.base import Landscape
from pypesto_global.optimization.search.dops import DOPS, DOPSOptions
from pypesto_global.optimization.search.ess import ESS, ESSOptions, island_settings
from pypesto_global.optimization.search.ieacop import IEACOP, IEACOPOptions
from pypesto_global.optimization.search.ssm import SSm, SSmOptions


def published(kind, option_kind, problem, solver="auto", **given):
    land = Landscape(cost_for(problem, Route(shortcuts=False), Budget()), solver, False)
    return kind(land, options.build(option_kind, "paper", given), np.random.default_rng(0))


def advance(search, steps=1):
    for _ in range(steps):
        search.step()
        search.iteration += 1


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_the_defaults_find_the_global_minimum_among_many(name):
    assert (
        OPTIMIZERS[name](max_evals=60_000, target=1e-3, seed=0)
        .minimize(problem_of(rugged, dim=4))
        .fval
        <= 1e-3
    )


def test_ess_replaces_close_and_stuck_members():
    search = published(ESS, ESSOptions, problem_of(lambda x: 1.0), None, n_change=2)
    advance(search)
    search.members[1] = search.members[0] + 1e-4
    advance(search)
    assert np.abs(search.members[1] - search.members[0]).max() > 0.01
    before = search.members.copy()
    advance(search)
    np.testing.assert_array_equal(search.members, before)
    advance(search)
    assert (search.members != before).all()


def test_ess_descends_every_local_n2_generations():
    search = published(ESS, ESSOptions, problem_of(rugged), local_n2=4)
    advance(search, 11)
    assert search.land._cost.record.n_descents == 3  # after the generations 1, 5 and 9


def test_received_solutions_share_one_slot():
    search = published(ESS, ESSOptions, problem_of(bowl), None)
    advance(search)
    for value in (-1.0, -2.0, -3.0):
        search.receive(np.full(3, value), value)
    assert search.values[search.values < 0].tolist() == [-3.0]


def test_islands_range_from_aggressive_to_conservative():
    settings = sorted(
        (island_settings(n, 100, False) for n in range(10)), key=lambda s: s["local_n2"]
    )
    for name in ("dim_refset", "local_n2", "balance"):
        values = [island[name] for island in settings]
        assert values == sorted(values) and values[0] < values[-1]


def test_ssm_fills_the_subranges_evenly_and_spans_decades():
    problem = pypesto.Problem(pypesto.Objective(bowl), [-1, 1e-12, 0], [1, 1e6, 1])
    points = published(SSm, SSmOptions, problem).diverse(400)
    assert np.digitize(points[:4, 0], [-0.5, 0, 0.5]).tolist() == [0, 1, 2, 3]
    for values, ends in (
        (points[:, 0], (-1, 1)),
        (np.log10(points[:, 1]), (-12, 6)),
        (np.log10(points[:, 2]), (-8, 0)),
    ):
        assert np.histogram(values, 4, ends)[0].min() > 80


@pytest.mark.parametrize(("scale", "base"), [("log10", 10.0), ("log", np.e)])
def test_ssm_combines_values_and_not_their_logarithms(scale, base):
    """Eq. 26: from 1 and 1001, the children of types 2 and 3 lie up to 500 beyond each."""
    problem = pypesto.Problem(pypesto.Objective(bowl), [-9], [9], x_scales=[scale])
    search = published(SSm, SSmOptions, problem)
    search.members = np.log([[1.0]] * 5 + [[1001.0]] * 5) / np.log(base)
    search.is_new = np.ones(10, dtype=bool)
    children = base ** search._combine().ravel()
    between = children[(children > 1.001) & (children < 1000)]
    assert len(between) == 25 and between.max() <= 501 and np.median(between) > 100
    assert 1300 < children.max() <= 1501 and children.min() == pytest.approx(base**-9)


def test_ssms_second_reference_set_costs_only_its_members():
    function = Counted(bowl)
    search = published(SSm, SSmOptions, problem_of(function), initial_refset="distance")
    advance(search)
    assert len(function.values) == 10
    assert {(-5.0,) * 3, (0.0,) * 3, (5.0,) * 3} <= set(map(tuple, search.members))


def test_ssm_combines_a_pair_once_and_regenerates_on_a_plateau():
    search = published(SSm, SSmOptions, problem_of(lambda x: 1.0), None)
    advance(search)
    before = search.members.copy()
    assert len(search._combine()) == 10 * 4 + 25 * 3 + 10 * 2
    advance(search)
    np.testing.assert_array_equal(search.members[:5], before[:5])
    assert (search.members[5:] != before[5:]).all()
    assert len(search._combine()) == 25 * 3 + 10 * 2


def test_ssm_reproduces_the_alpha_pinene_case(tmp_path):
    folder = copy_of("alpha_pinene", tmp_path / "problem")
    edit(
        folder / "parameters.tsv",
        lambda t: t.assign(parameterScale="lin", lowerBound=0, upperBound=1),
    )
    result = SSmOptimizer(preset="paper", seed=0, max_evals=3000).minimize(
        load_petab(folder), np.full(5, 0.5)
    )
    assert result.fval == pytest.approx(PINENE_FVAL, abs=2e-4)
    np.testing.assert_allclose(result.x, [5.93e-5, 2.96e-5, 2.05e-5, 27.5e-5, 4.00e-5], rtol=1e-2)


@pytest.mark.parametrize("variant, first_descent", [("ieacop", 21), ("beacop", 1)])
def test_ieacop_waits_for_a_stall_before_it_descends(variant, first_descent):
    search = published(IEACOP, IEACOPOptions, problem_of(lambda x: 1.0), variant=variant)
    advance(search, first_descent)
    assert not len(search.archive)
    advance(search)
    assert len(search.archive)


def test_beacop_goes_on_from_the_best_point_while_its_local_search_gains():
    search = published(IEACOP, IEACOPOptions, problem_of(rugged, dim=6), variant="beacop")
    advance(search)
    descend, from_best, gained = search._descend, [], []

    def watched(start, solver):
        from_best.append((start == search.best).all())
        gained.append((end := descend(start, solver)).merit < search.best_value)
        return end

    search._descend = watched
    advance(search, 12)
    assert gained[0] and not all(from_best)
    assert all(after for before, after in zip(gained, from_best[1:], strict=False) if before)


def test_ieacop_switches_to_the_solver_that_does_better():
    search = published(IEACOP, IEACOPOptions, problem_of(rugged))
    search.solvers = ["l-bfgs-b", "powell"]
    advance(search)
    search.best_value = -1.0
    search._search_from(np.full(3, -3.9))  # Only Powell's long chords leave this basin.
    assert search.solvers == ["powell", "l-bfgs-b"]


def test_dops_switches_to_dds_after_five_stalls():
    search = published(DOPS, DOPSOptions, problem_of(lambda x: 1.0))
    advance(search, 5)
    assert search.phase == "swarm" and np.bincount(search.swarm_of).tolist() == [8] * 5
    advance(search)
    assert search.phase == "dds" and search.dds_length == 4000 - 6 * 40


def test_published_dops_is_drawn_to_the_origin():
    def value(shift, seed):
        problem = problem_of(lambda x: rugged(x + 1.1 - shift), dim=300, bound=5.12)
        return DOPSOptimizer(preset="paper", max_evals=4000, seed=seed).minimize(problem).fval

    assert max(value(0.0, seed) for seed in range(8)) < 1e-6 and value(2.5, 0) > 500
