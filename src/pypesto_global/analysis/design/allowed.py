"""The fits that the data allow, each with the model made linear around it."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...arrays import Array
from ...errors import InputError, RunError
from ...objective.accounting.budget import Budget
from ...objective.cost import Cost
from ...objective.likelihood.evaluation import Quantity
from ...objective.likelihood.fast_path import FastModel
from ...objective.likelihood.prepared import PreparedProblem
from ...objective.likelihood.routes import Route, Trust, model_for
from ...objective.setup import box_of
from ...problem.noise import figures_of
from ...simulation.interface import Accuracy, SimulationFailed
from ..distant_fits import distant_fits
from .candidates import SHARE_OF_PEAK, Candidates
from .choice import Fits
from .targets import Targets

_MOST_FITS = 8


class Member(NamedTuple):
    """A point that the data allow. From `y` on, its arrays are by the candidates."""

    x: Array
    rise: float
    gradient: Array
    information: Array
    y: Array
    predictions: Array
    sigmas: Array
    slopes: Array


def allowed_fits(
    problem: PreparedProblem,
    model: FastModel,
    candidates: Candidates,
    optima: list[Array],
    rise: float,
    rng: np.random.Generator,
    trust: Trust,
) -> list[Member]:
    """The distinct fits, and then the allowed points that lie farthest from those so far."""
    fitted = model_for(problem, Route(closed_forms=False), trust)
    box, best = box_of(problem, fitted.searched), fitted.value_at(optima[0], Accuracy.FULL)
    order = np.argsort(model.design.measurement_numbers)[candidates.extension.first :]
    per_scale = np.sqrt(figures_of(model.design.distribution, "mean_information"))[order]

    def points() -> Iterator[Array]:
        yield from (taken := list(optima))
        others = list(distant_fits(Cost(fitted, box, Budget()), optima[0], best, rise, rng))
        while others:
            gaps = [
                min(math.dist(*(box.unit(box.inward(p)) for p in (x, y))) for y in taken)
                for x in others
            ]
            if max(gaps) < 0.05:
                return
            taken.append(others.pop(int(np.argmax(gaps))))
            yield taken[-1]

    members = []
    for x in points():
        at = fitted.evaluate(x, Quantity.GRADIENT, Accuracy.FULL)
        with contextlib.suppress(SimulationFailed), np.errstate(all="ignore"):
            seen = model.predict(x, with_slopes=True)
            if at.value < best + rise and at.gradient is not None and at.hessian is not None:
                parts = seen.y, seen.deviations, seen.sd, np.asarray(seen.mean_slopes)
                y, deviations, sd, slopes = (part[order] for part in parts)
                members.append(
                    Member(
                        x,
                        at.value - best,
                        at.gradient,
                        at.hessian,
                        y,
                        deviations,
                        sd / per_scale,
                        slopes,
                    )
                )
        if not members:
            raise RunError(
                "The candidates, or their sensitivities, cannot be simulated at the fit."
            )
        if len(members) >= max(_MOST_FITS, len(optima)):
            break
    return members


def linearized(
    problem: PreparedProblem,
    members: list[Member],
    n_optima: int,
    targets: Targets,
    candidates: Candidates,
    variance: float,
    rise: float,
) -> tuple[Fits, np.ndarray]:
    """And which candidates its rows are. Where the data say nothing, the bounds are the prior."""
    x, rises, gradients, informations, y, predictions, sigmas, slopes = map(
        np.array, zip(*members, strict=True)
    )
    names = candidates.extension.rows["observableId"].to_numpy()
    peaks = pd.Series(np.abs(y[0])).groupby(names).transform("max").to_numpy()
    sigmas = np.where(candidates.is_fitted_noise, math.sqrt(variance), 1.0) * sigmas
    sigmas = np.where(candidates.is_bare, SHARE_OF_PEAK * peaks, sigmas)
    is_sound = np.isfinite(predictions + slopes.sum(-1)) & (sigmas > 0)
    is_resolved = (candidates.resolved[0] < y[0]) & (y[0] < candidates.resolved[1])
    usable = np.flatnonzero(is_sound.all(0) & is_resolved)
    box = box_of(problem, np.arange(problem.dim))
    spans = np.array([box.safe_width * np.where(box.is_log, math.log(10) * own, 1.0) for own in x])
    precisions = informations / variance * spans[:, None] * spans[..., None] + 12 * np.eye(
        problem.dim
    )
    covariances = np.linalg.inv(precisions) * spans[:, None] * spans[..., None]
    unit = np.array([box.unit(box.inward(own)) for own in x])
    is_pressed = ((unit < 1e-3) & (gradients > 0)) | ((unit > 1 - 1e-3) & (gradients < 0))
    gradients = np.where(
        is_pressed | (np.arange(len(x)) < n_optima)[:, None], 0.0, gradients / variance
    )
    shifts = -np.einsum("fpq,fq->fp", covariances, gradients)
    costs = np.maximum(rises / variance + 0.5 * np.sum(gradients * shifts, axis=1), 0.0)
    values, target_slopes = map(np.array, zip(*map(targets.at, x), strict=True))
    if not np.isfinite(target_slopes).all():
        raise InputError("A target has no finite value at a fit that the data allow.")
    logs = targets.are_positive()
    target_slopes[:, logs] /= values[:, logs, None]
    values[:, logs] = np.log(values[:, logs])
    weights = np.exp(-rises / variance) / np.where(
        np.arange(len(x)) < n_optima, 1, max(len(x) - n_optima, 1)
    )
    shifts, costs = (np.repeat(part[None], len(x), axis=0) for part in (shifts, costs))
    fits = Fits(
        weights / weights.sum(),
        predictions[:, usable],
        sigmas[:, usable],
        slopes[:, usable],
        values,
        target_slopes,
        covariances,
        shifts,
        costs,
        rise / variance,
    )
    return fits, usable
