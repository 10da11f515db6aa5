"""Test functions as pyPESTO problems, each with the minimum 0."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pypesto


def _problem(
    function: Callable[[np.ndarray], float],
    dim: int,
    low: float,
    high: float,
    shift_seed: int | None,
) -> pypesto.Problem:
    """With a seed, the minimum moves from the origin to a random place in the box."""
    shift = np.zeros(dim)
    if shift_seed is not None:
        shift = 0.8 * np.random.default_rng([shift_seed, 1]).uniform(low, high, dim)
    objective = pypesto.Objective(fun=lambda x: function(x - shift))
    return pypesto.Problem(objective, np.full(dim, low), np.full(dim, high))


def ackley(dim: int, shift_seed: int | None = None) -> pypesto.Problem:
    def value(x: np.ndarray) -> float:
        return (
            20
            + np.e
            - 20 * np.exp(-0.2 * np.sqrt(x @ x / dim))
            - np.exp(np.cos(2 * np.pi * x).sum() / dim)
        )

    return _problem(value, dim, -15.0, 30.0, shift_seed)


def rastrigin(dim: int, shift_seed: int | None = None) -> pypesto.Problem:
    def value(x: np.ndarray) -> float:
        return 10 * dim + x @ x - 10 * np.cos(2 * np.pi * x).sum()

    return _problem(value, dim, -5.12, 5.12, shift_seed)


def cec2017(number: int, dim: int) -> pypesto.Problem:
    """Numbered 1 to 29 as in the iEACOP paper, which skips the withdrawn official F2."""
    import minionpy

    official = number + (number > 1)
    function = minionpy.CEC2017Functions(function_number=official, dimension=dim)
    objective = pypesto.Objective(fun=lambda x: function([x.tolist()])[0] - 100 * official)
    return pypesto.Problem(
        objective, np.full(dim, -100.0), np.full(dim, 100.0), copy_objective=False
    )
