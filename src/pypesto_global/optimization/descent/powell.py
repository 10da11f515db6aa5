"""Powell's conjugate directions within bounds, with Brent's search along each whole chord.

It takes the steps of scipy's bounded Powell method, which the iEACOP paper uses, with less
overhead per evaluation.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ...arrays import Array
from ...objective.accounting.record import Point
from ...objective.cost import Cost
from .base import DescentObjective, DescentSettings

_GOLDEN = (3 - math.sqrt(5)) / 2
_HUGE = 1e150  # stands in for a failure, so that the parabolas stay finite


def brent(
    value: Callable[[float], float], low: float, high: float, tolerance: float
) -> tuple[float, float]:
    """A minimum on the interval and its value, by parabolas where they behave, else golden cuts."""
    best = second = third = low + _GOLDEN * (high - low)
    at_best = at_second = at_third = value(best)
    step = earlier_step = 0.0
    for _ in range(499):
        middle, least = (low + high) / 2, 1.4832e-8 * abs(best) + tolerance / 3
        if abs(best - middle) <= 2 * least - (high - low) / 2:
            break
        left = (best - second) * (at_best - at_third)
        right = (best - third) * (at_best - at_second)
        jump = (
            ((best - second) * left - (best - third) * right) / (2 * (right - left))
            if right != left
            else math.inf
        )
        if (
            abs(earlier_step) > least
            and abs(jump) < abs(earlier_step) / 2
            and low < best + jump < high
        ):
            earlier_step, step = step, jump
            if min(best + step - low, high - best - step) < 2 * least:
                step = least if middle >= best else -least
        else:
            earlier_step = (low if best >= middle else high) - best
            step = _GOLDEN * earlier_step
        trial = best + math.copysign(max(abs(step), least), step)
        at_trial = value(trial)
        if at_trial <= at_best:
            low, high = (best, high) if trial >= best else (low, best)
            third, second, best = second, best, trial
            at_third, at_second, at_best = at_second, at_best, at_trial
            continue
        low, high = (trial, high) if trial < best else (low, trial)
        if at_trial <= at_second or second == best:
            third, second, at_third, at_second = second, trial, at_second, at_trial
        elif at_trial <= at_third or third in (best, second):
            third, at_third = trial, at_trial
    return best, at_best


def powell(cost: Cost, z: Array, settings: DescentSettings) -> tuple[Point, bool]:
    objective, lower, upper = DescentObjective(cost, settings), cost.box.lower, cost.box.upper
    step_tolerance, gain_tolerance = (1e-8, 1e-10) if settings.polish else (1e-4, 1e-4)

    def value(point: Array) -> float:
        return min(objective.value(np.minimum(np.maximum(point, lower), upper)), _HUGE)

    def chord(start: Array, direction: Array) -> tuple[float, float]:
        moving = direction != 0
        ends = (np.array([lower, upper]) - start)[:, moving] / direction[moving]
        low, high = float(ends.min(0).max()), float(ends.max(0).min())
        return (low, high) if low <= high else (0.0, 0.0)

    def along(start: Array, direction: Array) -> tuple[Array, float]:
        length, found = brent(
            lambda t: value(start + t * direction), *chord(start, direction), step_tolerance
        )
        return start + length * direction, found

    directions, here, anchor = list(np.eye(len(z))), value(z), z
    last_eval = objective.n_asked + 1000 * len(z)
    while objective.n_asked < last_eval:
        before, largest_gain, most_useful = here, 0.0, 0
        for number, direction in enumerate(directions):
            previous, (z, here) = here, along(z, direction)
            if previous - here > largest_gain:
                largest_gain, most_useful = previous - here, number
        drift, anchor = z - anchor, z
        if (
            2 * (before - here) <= gain_tolerance * (abs(before) + abs(here)) + 1e-20
            or not drift.any()
        ):
            break
        beyond = value(z + min(chord(z, drift)[1], 1.0) * drift)
        rest = before - here - largest_gain
        curved = 2 * (before + beyond - 2 * here) * rest * rest
        if beyond < before and curved < largest_gain * (before - beyond) * (before - beyond):
            start, (z, here) = z, along(z, drift)
            if (z != start).any():
                directions[most_useful], directions[-1] = directions[-1], z - start
    return objective.best, True
