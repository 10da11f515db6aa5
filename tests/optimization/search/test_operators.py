import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pypesto_global.optimization.search import operators
from pypesto_global.optimization.search.ssm import combination_types

seeds, dims = st.integers(0, 2**32), st.integers(1, 12)


def box(seed, dim):
    rng = np.random.default_rng(seed)
    lower = rng.normal(0, 100, dim)
    return rng, lower, lower + 10 ** rng.uniform(-6, 3, dim)


@given(seeds, dims, st.integers(3, 12))
def test_children_lie_in_the_papers_hyper_rectangles(seed, dim, size):
    rng, lower, upper = box(seed, dim)
    members = rng.uniform(lower, upper, (size, dim))
    children = operators.combine(rng, members, lower, upper)
    for i in range(size):
        for child, j in zip(children[i], [j for j in range(size) if j != i], strict=True):
            bias, half = (
                (1 if i < j else -1) * (abs(j - i) - 1) / (size - 2),
                (members[j] - members[i]) / 2,
            )
            corners = np.clip(
                [members[i] - half * (1 + bias), members[i] + half * (1 - bias)], lower, upper
            )
            assert (corners.min(0) - 1e-9 <= child).all() and (child <= corners.max(0) + 1e-9).all()


@given(seeds, dims)
def test_go_beyond_follows_a_slope_to_the_bound(seed, dim):
    rng, lower, upper = box(seed, dim)
    parent, child = (lower + share * (upper - lower) for share in (0.9, 0.8))
    point, value = operators.go_beyond(
        rng, np.sum, (parent, parent.sum()), (child, child.sum()), lower, upper
    )
    assert value == point.sum() < child.sum()
    assert (lower <= point).all() and (point <= child).all()


@given(seeds, dims)
def test_reflection_mirrors_and_stays_inside(seed, dim):
    rng, lower, upper = box(seed, dim)
    step = rng.random(dim) * (upper - lower)
    np.testing.assert_allclose(
        operators.reflect(lower - step, lower, upper), lower + step, atol=1e-9
    )
    np.testing.assert_allclose(
        operators.reflect(upper + step, lower, upper), upper - step, atol=1e-9
    )
    np.testing.assert_array_equal(
        operators.reflect(lower - 3 * (upper - lower), lower, upper), upper
    )


@given(seeds, dims, st.integers(1, 40))
def test_a_latin_hypercube_fills_every_stratum(seed, dim, count):
    strata = (operators.latin_hypercube(np.random.default_rng(seed), count, dim) * count).astype(
        int
    )
    assert (np.sort(strata, axis=0) == np.arange(count)[:, None]).all()


@given(seeds, st.integers(2, 12))
def test_no_two_members_that_stay_are_close(seed, size):
    positions = np.random.default_rng(seed).integers(0, 8, size)
    close = np.abs(positions[:, None] - positions) <= 1
    staying = np.setdiff1d(np.arange(size), operators.later_duplicates(close))
    assert staying[0] == 0 and close[np.ix_(staying, staying)].sum() == len(staying)


@pytest.mark.parametrize("balance, expected", [(0.0, 0), (1.0, 2)])
def test_the_balance_weighs_value_against_distance(balance, expected):
    points, values = np.array([[0.1], [0.5], [0.9], [1.0]]), np.array([1.0, 2.0, 3.0, np.inf])
    assert operators.balanced_choice(points, values, np.zeros((1, 1)), balance) == expected


def test_the_population_has_18_members_in_30_dimensions():
    assert operators.population_size(30) == 18


def test_ssm_gives_better_pairs_more_children():
    assert combination_types(0, 4, 5, 0.0) == (1, 2, 2, 3)
    assert combination_types(4, 5, 5, 0.0) == (1, 2, 3)
    assert {combination_types(5, 6, 5, coin) for coin in (0.1, 0.9)} == {(2, 1), (2, 3)}


@given(seeds)
def test_dds_changes_ever_fewer_coordinates(seed):
    moves = operators.dds_moves(
        np.random.default_rng(seed), np.array([1, 10, 100]), 100, np.ones(2000)
    )
    everything, half, one = (moves != 0).sum(1)
    assert everything == 2000 and 880 < half < 1120 and one == 1
