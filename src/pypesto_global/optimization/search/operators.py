"""Operators that the searches share."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ...arrays import Array, Indices

Generator = np.random.Generator


def population_size(dim: int) -> int:
    """The smallest even b whose b (b - 1) combinations number at least 10 per dimension."""
    size = math.ceil((1 + math.sqrt(1 + 40 * dim)) / 2)
    return size + size % 2


def between(rng: Generator, one: Array, other: Array, lower: Array, upper: Array) -> Array:
    """Uniform in the box with these two corners, which are first clipped to the bounds."""
    one = np.minimum(np.maximum(one, lower), upper)
    other = np.minimum(np.maximum(other, lower), upper)
    point = one + (other - one) * rng.random(one.shape)
    return np.minimum(np.maximum(point, lower), upper)  # against rounding


def combine(rng: Generator, members: Array, lower: Array, upper: Array) -> Array:
    """A child of each member i with each other member j, in shape (size, size - 1, dim).

    The members are sorted, best first. The child's hyper-rectangle lies around member i, and is
    shifted away from a worse partner or toward a better one, the more the further their ranks.
    """
    size = len(members)
    i = np.arange(size)[:, None]
    j = np.arange(size - 1) + (np.arange(size - 1) >= i)
    bias = (np.sign(j - i) * (np.abs(j - i) - 1) / max(size - 2, 1))[..., None]
    half = (members[j] - members[i]) / 2
    return between(
        rng, members[i] - half * (1 + bias), members[i] + half * (1 - bias), lower, upper
    )


def go_beyond(
    rng: Generator,
    value: Callable[[Array], float],
    parent: tuple[Array, float],
    child: tuple[Array, float],
    lower: Array,
    upper: Array,
) -> tuple[Array, float]:
    """Keep going the way from parent to child while that improves, in growing strides."""
    shrink, improvements = 1.0, 1
    while child[1] < parent[1]:
        point = between(rng, child[0] + (child[0] - parent[0]) / shrink, child[0], lower, upper)
        parent, child = child, (point, value(point))
        improvements += 1
        if improvements == 2:
            shrink, improvements = shrink / 2, 0
    return parent


def distances(points: Array, others: Array) -> Array:
    """From each point to the nearest of the others."""
    squares = (points**2).sum(1)[:, None] - 2 * points @ others.T + (others**2).sum(1)
    return np.sqrt(np.maximum(squares.min(1), 0.0))


def balanced_choice(points: Array, values: Array, optima: Array, balance: float) -> int:
    """The best by a mix of its rank in value and its rank in distance from the known optima."""
    by_value = values.argsort(kind="stable").argsort()
    by_distance = (-distances(points, optima)).argsort(kind="stable").argsort()
    score = (1 - balance) * by_value + balance * by_distance
    return int(np.where(values < np.inf, score, np.inf).argmin())


def later_duplicates(close: np.ndarray) -> Indices:
    """The members that are close to an earlier one that stays, from a matrix of all pairs."""
    close = np.triu(close, 1)
    replaced = np.zeros(len(close), dtype=bool)
    for i in np.flatnonzero(close.any(1)):
        if not replaced[i]:
            replaced |= close[i]
    return np.flatnonzero(replaced)


def reflect(points: Array, lower: Array, upper: Array) -> Array:
    """Mirror at the violated bound, and clip what is still outside."""
    mirrored = np.where(points < lower, 2 * lower - points, np.minimum(points, 2 * upper - points))
    return np.minimum(np.maximum(mirrored, lower), upper)


def latin_hypercube(rng: Generator, count: int, dim: int) -> Array:
    strata = rng.permuted(np.tile(np.arange(count), (dim, 1)), axis=1).T
    return (strata + rng.random((count, dim))) / count


def dds_moves(rng: Generator, numbers: np.ndarray, length: int, sigma: Array) -> Array:
    """DOPS eq. 5-7: move i changes a coordinate with chance 1 - ln(i) / ln(length), or one."""
    shape = len(numbers), len(sigma)
    chosen = rng.random(shape) < (1 - np.log(numbers) / math.log(length))[:, None]
    none = np.flatnonzero(~chosen.any(1))
    chosen[none, rng.integers(len(sigma), size=len(none))] = True
    return chosen * sigma * rng.standard_normal(shape)


def dds(
    value: Callable[[Array], float],
    start: tuple[Array, float],
    moves: Array,
    lower: Array,
    upper: Array,
) -> tuple[Array, float]:
    """Make each move from the best point so far, and keep it if it gains."""
    for move in moves:
        trial = reflect(start[0] + move, lower, upper)
        if (found := value(trial)) < start[1]:
            start = trial, found
    return start
