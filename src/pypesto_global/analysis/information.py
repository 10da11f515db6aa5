"""The Fisher information at a point, by the best means that the objective offers."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pypesto

from ..arrays import Array
from ..errors import RunError
from ..objective.domain.constraints import has_constraints
from ..objective.likelihood.evaluation import Model, Quantity
from ..objective.likelihood.fast_path import FastModel, Prediction
from ..objective.likelihood.objective_model import ObjectiveModel
from ..objective.likelihood.prepared import PreparedProblem
from ..objective.likelihood.routes import transparent_models
from ..problem.noise import figures_of
from ..simulation.interface import Accuracy, SimulationFailed
from .goodness import noise_doubts, rows_of
from .simulated_fit import SimulatedFit, is_same_value, predicted, starts_of, tight_models

_GENERATED = "the generated simulator's sensitivities"
_ERROR_ALONE = 5.0  # times its size, by which a slope is off at a hundredfold tolerance


@dataclass
class Information:
    root: Array  # The information is root.T @ root, on the parameters' own scales.
    source: str
    noise: str  # what the problem suggests: "known", "estimated" or "residuals"
    residuals: Array | None = None
    resolution: float = 1e-6  # Smaller singular values, of unit columns, are rounding error.
    is_normal: bool = True
    value_per_square: float = 0.5  # how the objective follows the sum of squared residuals
    moves_mean: Any = True  # per parameter; the others can only be noise parameters
    doubts: tuple[str, ...] = ()  # about the kind of noise


def natural_sizes(problem: pypesto.Problem, x: Array) -> Array:
    """A change of each parameter that would be a large one."""
    is_linear = np.array(problem.x_scales)[problem.x_free_indices] == "lin"
    width = np.nan_to_num(np.array(problem.ub - problem.lb, dtype=float), posinf=1.0)
    least = np.where(problem.lb > 0, 0.0, 1e-3 * width)
    return np.where(is_linear, np.maximum(np.abs(x), least), 1.0)


def information_at(fit: SimulatedFit, x: Array) -> Information:
    """That of a sum is the sum of its parts', each found by the best means that it offers."""
    problem = fit.problem
    is_whole = problem.parts or (len(problem.likelihoods) == 1 and not problem.prior_objectives)
    likelihoods = (
        [problem] if is_whole else [PreparedProblem(problem, own) for own in problem.likelihoods]
    )
    parts = [_of_likelihood(likelihood, x, fit) for likelihood in likelihoods]
    curvature, full = np.zeros(problem.dim_full), np.array(problem.get_full_vector(x))
    for prior in (prior for summand in problem.prior_objectives for prior in summand.prior_list):
        curvature[prior["index"]] -= prior["density_ddx"](full[prior["index"]])
    curvature = np.maximum(curvature[problem.x_free_indices], 0.0)
    if len(parts) == 1 and not curvature.any():
        return parts[0]
    kinds = {part.noise for part in parts} | ({"known"} if curvature.any() else set())
    residuals = [part.residuals for part in parts if part.residuals is not None]
    roots = [part.root * math.sqrt(2 * part.value_per_square) for part in parts]
    return Information(
        np.vstack([*roots, np.diag(np.sqrt(curvature))]),
        " and ".join(dict.fromkeys(part.source for part in parts)) or "the priors",
        next(
            kind
            for kind in ("estimated", "known", "residuals")
            if kind in kinds or kind == "residuals"
        ),
        np.concatenate(residuals) if residuals and len(residuals) == len(parts) else None,
        max((part.resolution for part in parts), default=1e-6),
        all(part.is_normal for part in parts),
        moves_mean=np.any([part.moves_mean for part in parts], axis=0) if parts else False,
        doubts=tuple(doubt for part in parts for doubt in part.doubts),
    )


def _of_likelihood(problem: PreparedProblem, x: Array, fit: SimulatedFit) -> Information:
    if problem.has_model and not fit.is_on_amici and (found := _on_generated_code(problem, x, fit)):
        return found
    if fast := transparent_models(problem):
        if agrees_with_objective(fast[0], x):
            return _from_sensitivities(problem, fast[0], x)
        if problem.parts and fast[0].priors:
            problem = PreparedProblem(problem, problem.amici)
    model = ObjectiveModel(problem)
    if model.has_residuals:
        return _from_residuals(problem, model, x)
    return _from_curvature(problem, model, x)


def agrees_with_objective(model: Model, x: Array) -> bool:
    return is_same_value(model.verify(x).value, model.value_at(x, Accuracy.FULL))


def _differences(
    problem: pypesto.Problem, function: Callable[[Array], Array], x: Array, share: float
) -> Array:
    """Central differences that stay within the bounds, one column per parameter."""
    columns = []
    for index, step in enumerate(share * natural_sizes(problem, x)):
        low, high = x.copy(), x.copy()
        low[index] = max(x[index] - step, problem.lb[index])
        high[index] = min(x[index] + step, problem.ub[index])
        columns.append((function(high) - function(low)) / (high[index] - low[index] or 1.0))
    return np.array(columns).T


def _some_direction(problem: pypesto.Problem, x: Array, step: float) -> Array:
    """A step of that length along it, either way, stays within the bounds."""
    sizes = natural_sizes(problem, x) * np.cos(1.0 + 2.4 * np.arange(len(x)))
    has_room = (x - step * np.abs(sizes) >= problem.lb) & (x + step * np.abs(sizes) <= problem.ub)
    return np.where(has_room, sizes, 0.0)


def _check_slopes(
    problem: pypesto.Problem, outputs: Callable[[Array], Array], x: Array, mean: Array
) -> None:
    """AMICI's are wrong for some models, such as one with an estimated boundary species."""
    direction = _some_direction(problem, x, 1e-3)
    expected = mean @ direction
    for step in (1e-3, 1e-5):
        found = (outputs(x + step * direction) - outputs(x - step * direction))[: len(mean)] / (
            2 * step
        )
        if not np.linalg.norm(found - expected) > 0.02 * np.linalg.norm(found):
            return
    raise SimulationFailed


def _from_sensitivities(problem: pypesto.Problem, model: FastModel, x: Array) -> Information:
    def outputs(point: Array) -> Array:
        prediction = model.predict(point)
        return np.r_[prediction.deviations, np.log(prediction.sd)]

    source, resolution = "AMICI's forward sensitivities", 1e-6
    with np.errstate(all="ignore"):
        try:
            prediction = model.predict(x, with_slopes=True)
            mean = np.asarray(prediction.mean_slopes)
            if not np.isfinite(mean).all():
                raise SimulationFailed
            _check_slopes(problem, outputs, x, mean)
        except SimulationFailed:
            source, resolution = "differences, since AMICI's sensitivities fail", 1e-4
            try:
                prediction = model.predict(x)
                slopes = _differences(problem, outputs, x, 1e-3)
                prediction.mean_slopes, prediction.noise_slopes = np.split(slopes, 2)
            except SimulationFailed as error:
                raise RunError(f"No Fisher information: near the fit, {error}.") from None
    return _of_prediction(model, prediction, source, resolution)


def _on_generated_code(problem: PreparedProblem, x: Array, fit: SimulatedFit) -> Information | None:
    is_checked = problem is fit.problem and fit.checked
    for model in [fit.checked[0][0]] if is_checked else tight_models(problem, x):
        with contextlib.suppress(SimulationFailed):
            looser, found = (predicted(model, x, a, True) for a in (Accuracy.FINE, Accuracy.FULL))
            for slopes, other in zip(_slopes_in(found), _slopes_in(looser), strict=True):
                if not np.isfinite(sizes := np.linalg.norm(slopes, axis=0)).all():
                    return None
                # Those of a parameter that cancels out are the integrator's error, and shrink.
                slopes[:, np.linalg.norm(other - slopes, axis=0) > _ERROR_ALONE * sizes] = 0.0
            points = [] if fit.is_vouched_for else [x, x + 1e-2 * _some_direction(problem, x, 1e-2)]
            if all(agrees_with_objective(model, point) for point in points):
                return _of_prediction(model, found, _GENERATED, 1e-6)
    return None


def _slopes_in(prediction: Prediction) -> list[Array]:
    return [np.asarray(prediction.mean_slopes), np.asarray(prediction.noise_slopes)]


def _of_prediction(
    model: FastModel, prediction: Prediction, source: str, resolution: float
) -> Information:
    mean, noise = np.asarray(prediction.mean_slopes), np.asarray(prediction.noise_slopes)
    kinds, censored = model.design.distribution, model.design.censored
    of_mean, weights = (np.sqrt(figures_of(kinds, f"{n}_information")) for n in ("mean", "scale"))
    of_mean[censored] = 1.0
    blocks = [mean * (of_mean / prediction.sd)[:, None]]
    if censored.size:  # The observed information of these, by the mean alone.
        blocks[0][censored] *= np.sqrt(model.censored_terms(prediction).curvature)[:, None]
        weights[censored] = 0.0
    if is_estimated := bool(noise.any()):
        blocks.append(noise * weights[:, None])
    is_normal = bool(figures_of(kinds, "is_least_squares").all()) and not censored.size
    is_unweighted = is_normal and (prediction.sd == 1).all()
    kind = "estimated" if is_estimated else "residuals" if is_unweighted else "known"
    residuals = np.delete(prediction.deviations / prediction.sd, censored)
    return Information(
        np.vstack(blocks),
        source,
        kind,
        residuals,
        resolution,
        is_normal,
        moves_mean=mean.any(0),
        doubts=tuple(text for text, _ in noise_doubts(rows_of(model.design, prediction)).values()),
    )


def _from_residuals(problem: pypesto.Problem, model: ObjectiveModel, x: Array) -> Information:
    def residuals(point: Array) -> Array:
        if (found := model.evaluate(point, Quantity.RESIDUALS, Accuracy.FULL).deviations) is None:
            raise RunError("No Fisher information: the residuals are not finite near the fit.")
        return found

    evaluation = model.evaluate(
        x, Quantity.JACOBIAN if model.has_jacobian else Quantity.RESIDUALS, Accuracy.FULL
    )
    root, source = evaluation.jacobian, "the residuals' sensitivities"
    if root is None:
        root, source = _differences(problem, residuals, x, 1e-5), "differences of the residuals"
    information = Information(root, source, "residuals", residuals(x))
    if evaluation.squares is not None:
        nearby = np.clip(x + 0.01 * natural_sizes(problem, x), problem.lb, problem.ub)
        other = model.evaluate(nearby, Quantity.RESIDUALS, Accuracy.FULL)
        if other.squares is not None and other.squares != evaluation.squares:
            slope = (other.value - evaluation.value) / (other.squares - evaluation.squares)
            information.value_per_square = abs(slope) / 2
    return information


def _from_curvature(problem: pypesto.Problem, model: ObjectiveModel, x: Array) -> Information:
    """The objective is taken for a negative log-likelihood."""

    def value(point: Array) -> Array:
        return np.array([model.verify(point).value])

    def gradient(point: Array) -> Array:
        if not model.has_gradient:
            return _differences(problem, value, point, 1e-4)[0]
        found = model.evaluate(point, Quantity.GRADIENT, Accuracy.FULL).gradient
        return np.full(len(x), np.nan) if found is None else found

    margin = np.minimum(2.5e-4 * natural_sizes(problem, x), (problem.ub - problem.lb) / 2)
    with np.errstate(invalid="ignore"):
        hessian = _differences(
            problem, gradient, np.clip(x, problem.lb + margin, problem.ub - margin), 1e-4
        )
    if not np.isfinite(hessian).all():
        raise RunError("No Fisher information: the objective is not finite near the fit.")
    sizes = np.sqrt(np.maximum(np.diag(hessian), 0.0))
    safe = np.where(sizes > 0, sizes, np.inf)
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2 / np.outer(safe, safe))
    root = np.sqrt(np.maximum(curvatures, 0.0))[:, None] * axes.T * sizes
    source = f"differences of the {'gradient' if model.has_gradient else 'objective'}"
    return Information(root, source, "known", resolution=2e-3)


def has_limits(result: Any) -> bool:
    return has_constraints(result) or any(start.get("limits") for start in starts_of(result))
