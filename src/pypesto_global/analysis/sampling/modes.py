"""Finds the posterior's modes, and weighs those between which no chain moves."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pypesto
from scipy import stats
from scipy.special import expit, logsumexp

from ...arrays import Array, Indices
from ...errors import RunError
from ...objective.likelihood.routes import Route, Trust, model_for
from ...objective.setup import box_of
from ..refit import refit
from .density import PosteriorDensity

MOST_MODES = 8
_DESCENTS = 24  # from random points, since the search lists only one of two equal optima
_HEIGHT, _MASS = 20.0, 7.0  # How much lower than the best a mode may be, in logarithms.
_BARRIER = 2.0
_PROPOSALS = 4000
_CLIMBS = 20


@dataclass
class Mode:
    centre: Array
    covariance: Array
    height: float

    @property
    def log_mass(self) -> float:
        return self.height + float(np.linalg.slogdet(self.covariance)[1]) / 2


def find_modes(
    density: PosteriorDensity,
    result: pypesto.Result,
    trust: Trust,
    rng: np.random.Generator,
    has_time: Callable[[], bool],
) -> list[Mode]:
    """Heaviest first."""
    prepared = density.prepared
    free, starts = (
        prepared.x_free_indices,
        [s for s in result.optimize_result.list if np.isfinite(s.fval)],
    )
    found = [(start.fval, start.x[free]) for start in starts]
    model = model_for(prepared, Route(), trust)
    box, good = box_of(prepared, model.searched), list(starts[0].get("good_points", ()))
    random = density.to_x(
        density.box.lower + density.box.width * rng.random((_DESCENTS, prepared.dim))
    )
    for x in [*good[:: 1 + len(good) // _DESCENTS], *random]:
        if has_time() and not model.is_slow:
            end = refit(model, box, x, 1e-2).verified
            found.append((end.value, end.x))
    found.sort(key=lambda pair: pair[0])
    modes: list[Mode] = []
    for value, x in found:
        if (
            value <= found[0][0] + _HEIGHT
            and len(modes) < 4 * MOST_MODES
            and (has_time() or not modes)
        ):
            z = density.box.inward(x)
            if math.isfinite(density.value(z)) and all(
                _is_apart(density, z, m.centre) for m in modes
            ):
                mode = _climbed(density, z)
                if all(_is_apart(density, mode.centre, other.centre) for other in modes):
                    modes.append(mode)
    if not modes:
        raise RunError("The posterior is zero at the fit. Fit the problem again.")
    modes.sort(key=lambda mode: -mode.log_mass)
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass - _MASS]


def _climbed(density: PosteriorDensity, z: Array) -> Mode:
    """The priors' scales can put the density's peak far from the objective's. By Newton's steps."""
    box, mode = density.box, Mode(z, density.covariance(z), density.value(z))
    for _ in range(_CLIMBS):
        slopes = density.with_gradient(z := mode.centre, density.accuracy)[1]
        slopes[np.where(slopes > 0, z >= box.upper, z <= box.lower)] = 0.0
        trials = np.clip(
            z + np.outer([1, 0.3, 0.1], mode.covariance @ slopes), box.lower, box.upper
        )
        heights = list(map(density.value, trials))
        if not max(heights) > mode.height + 0.1:
            break
        mode = Mode(top := trials[np.argmax(heights)], density.covariance(top), max(heights))
    return mode


def _is_apart(density: PosteriorDensity, one: Array, other: Array) -> bool:
    heights = [density.value(one + share * (other - one)) for share in np.linspace(0, 1, 9)]
    return bool(min(heights) < min(heights[0], heights[-1]) - _BARRIER)


def cells_of(modes: list[Mode], points: Array) -> Indices:
    """The nearest mode of each point, along the last axis."""
    distances = [
        np.sum(np.square((points - m.centre) @ np.linalg.cholesky(np.linalg.inv(m.covariance))), -1)
        for m in modes
    ]
    return np.argmin(distances, axis=0)


def log_mass(
    density: PosteriorDensity,
    modes: list[Mode],
    cell: int,
    draws: Array,
    heights: Array,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Of one cell, and its standard error, by the bridge sampling of Meng and Wong (1996)."""
    fitted, kept = np.array_split(draws, 2)
    shape = np.atleast_2d(np.cov(fitted.T)) + 1e-3 * modes[cell].covariance
    proposal = stats.multivariate_t(fitted.mean(0), shape, df=7, seed=rng, allow_singular=True)
    new = proposal.rvs(_PROPOSALS).reshape(_PROPOSALS, -1)
    values = np.where(cells_of(modes, new) == cell, list(map(density.value, new)), -np.inf)
    of_new, of_kept = values - proposal.logpdf(new), heights[len(fitted) :] - proposal.logpdf(kept)
    mass = float(logsumexp(of_new)) - math.log(_PROPOSALS)
    for _ in range(100):
        above, below = expit(of_new - mass), expit(mass - of_kept)
        mass += math.log(max(above.mean(), 1e-300) / max(below.mean(), 1e-300))
    # A chain's draws count for about a third of independent ones.
    variance = (above.var() / above.mean() ** 2) / len(above) + 3 * (
        below.var() / below.mean() ** 2
    ) / len(below)
    return mass, math.sqrt(variance)
