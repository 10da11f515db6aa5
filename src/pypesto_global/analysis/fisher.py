"""Standard errors, intervals and correlations from the Fisher information F.

The covariance is F^-1, times chi2 / dof where the variance is taken from the residuals. It is
computed from the singular values of the sensitivities, each column scaled to unit length, so that
neither units nor squaring hide a direction that the data leave open.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pypesto
from scipy import special
from scipy.sparse.csgraph import connected_components

from ..arrays import Array
from ..errors import InputError, RunError
from ..objective.host.qualitative import require_likelihood
from ..objective.likelihood.prepared import take_apart
from ..optimization.search.options import is_number
from .held_ends import WIDER
from .hierarchical import on_all_parameters
from .information import Information, has_limits, information_at, natural_sizes
from .scales import free_names, linear_slopes, to_linear
from .simulated_fit import SimulatedFit, starts_of
from .verdicts import (
    DETERMINED,
    HIGH_CORRELATION,
    NOISE_MODELS,
    SEVERAL,
    Identifiability,
)

IGNORES_LIMITS = "these intervals do not respect the fit's limits or constraints; profiles do."
CONDITIONAL = (
    "these intervals take the reduction for granted, although the same data chose it, so they are "
    "too narrow. Those of the full model do not."
)
_MOST_RIVALS = 4
_LEANING = 3.0  # the factor by which wider bounds of others must widen an interval, to count


def is_reduced(result: Any) -> bool:
    return any(start.get("reduction") for start in starts_of(result))


@on_all_parameters
def identifiability(
    problem: pypesto.Problem,
    result: pypesto.Result,
    *,
    noise: str = "auto",
    confidence: float = 0.95,
) -> Identifiability:
    """Which parameters the data determine at the best fit, in the linear approximation.

    `noise` is "known" or "residuals". With "auto", sigmas that are estimated count as such, and
    sigmas that are all 1, or bare residuals, are read as unweighted least squares.
    """
    if not (is_number(confidence) and 0 < confidence < 1):
        raise InputError(f"confidence must lie between 0 and 1, not {confidence!r}.")
    require_likelihood(problem, "An interval")
    return identifiability_of(SimulatedFit(problem, result), noise, confidence)


def identifiability_of(
    fit: SimulatedFit, noise: str = "auto", confidence: float = 0.95
) -> Identifiability:
    result = fit.result
    found = _at(fit, fit.x, noise, confidence)
    found.warnings += [IGNORES_LIMITS] * has_limits(result) + [CONDITIONAL] * is_reduced(result)
    if hasattr(result, "optimize_result"):
        _cover_other_fits(found, fit, noise)
    return found


def _cover_other_fits(found: Identifiability, fit: SimulatedFit, noise: str) -> None:
    """Each reaches as far as is left of the threshold above its own value."""
    problem, result = fit.problem, fit.result
    starts = [s for s in result.optimize_result.list if s.x is not None and np.isfinite(s.fval)]
    table, differences = found._table, dict[str, list[float]]()
    spans = [table[["lower", "upper"]].to_numpy().T.copy()]
    for start in starts[1:]:
        x, left = (
            np.array(start.x)[problem.x_free_indices],
            1 - (start.fval - starts[0].fval) / found._rise,
        )
        values = to_linear(problem, x)
        is_near = np.isclose(values, table["value"], rtol=1e-3, atol=0)
        is_known = any(
            (is_near | ((low <= values) & (values <= high))).all() for low, high in spans
        )
        if is_known or not (left > 0 and start.get("feasible", True)) or len(spans) > _MOST_RIVALS:
            continue
        try:
            own = _at(fit, x, noise, found.confidence)
            reach, whitening = own._table["half_width"].to_numpy(), own._whitening
        except (RunError, InputError):
            reach, whitening = np.zeros(len(x)), None
        found._rival_whitenings.append(whitening)
        spans.append(
            np.array(_ends(problem, x, math.sqrt(min(left, 1)) * reach / linear_slopes(problem, x)))
        )
        found._rivals.append((x, float(start.fval)))
        is_apart = (spans[-1][0] > spans[0][1]) | (spans[-1][1] < spans[0][0])
        for name, value in zip(table.index[is_apart], values[is_apart], strict=True):
            differences.setdefault(name, [table["value"][name]]).append(value)
    if not found._rivals:
        return
    table["lower"], table["upper"] = np.min(spans, axis=0)[0], np.max(spans, axis=0)[1]
    has_grown = (spans[0] != table[["lower", "upper"]].to_numpy().T).any(0)
    table.loc[has_grown, "half_width"] = np.maximum(
        table["half_width"], (table["upper"] - table["lower"]) / 2
    )
    is_wide = has_grown & (table["half_width"] >= table["value"].abs())
    table.loc[is_wide & (table["verdict"] == DETERMINED), "verdict"] = "poorly determined"
    table.loc[list(differences), "verdict"] = SEVERAL
    listed = "; ".join(
        f"{name} is {' or '.join(dict.fromkeys(f'{value:.3g}' for value in own))}"
        for name, own in list(differences.items())[:4]
    )
    found._about_rivals = (
        f"The data allow {len(spans)} distinct fits{f' ({listed})' * bool(listed)}, and the "
        "intervals cover them all."
    )


def _at(fit: SimulatedFit, x: Array, noise: str, confidence: float) -> Identifiability:
    names = free_names(problem := fit.problem)
    information = information_at(fit, x)
    noise = _noise_model(information, noise)
    if len(information.root) > len(x):  # A square root is enough, and all that follows is faster.
        information.root = np.linalg.qr(information.root, mode="r")
    residuals = information.residuals
    chi2 = None if residuals is None else float(residuals @ residuals)
    sizes = np.linalg.norm(information.root, axis=0)
    effects = sizes * natural_sizes(problem, x)
    has_effect = effects > 1e-11 * effects.max(initial=0.0)
    inverse, null_space = _inverse(information, np.where(has_effect, sizes, np.inf))
    is_open = (np.diag(null_space) > 1e-6) | ~has_effect
    rank = len(x) - round(np.trace(null_space))
    dof = None if residuals is None else len(residuals) - rank
    variance, factor = _variance_and_factor(information, noise, chi2, dof, confidence)

    spreads = np.sqrt(np.diag(inverse))
    correlation = np.clip(inverse / np.outer(spreads, spreads), -1, 1)
    correlation[~has_effect] = correlation[:, ~has_effect] = np.nan
    at_bound = _at_bound(problem, x)
    leaning: list[str] = []
    if (is_held := np.array(at_bound) != "").any():
        # A parameter that rests on its bound cannot move to make up for the others.
        given, _ = _inverse(information, np.where(has_effect & ~is_held, sizes, np.inf))
        reach = np.where(is_held, math.log(WIDER) * _per_log(problem, x), np.inf)
        loose = _within(
            information, np.where(has_effect, sizes, np.inf), reach / (factor * math.sqrt(variance))
        )
        if (leans := ~is_held & ~is_open & (np.diag(loose) > _LEANING**2 * np.diag(given))).any():
            leaning = [
                f"the intervals of {', '.join(np.array(names)[leans])} would be far narrower "
                f"if the bounds of {', '.join(np.array(names)[is_held])} were sure. Those "
                "bounds hold the fit, so widen them."
            ]
            given = loose
        spreads = np.where(is_held, spreads, np.sqrt(np.diag(given)))
        linked = np.where(
            is_held | is_held[:, None], np.eye(len(x)), given / np.outer(spreads, spreads)
        )
    else:
        linked = correlation
    slopes, values = linear_slopes(problem, x), to_linear(problem, x)
    with np.errstate(all="ignore"):
        errors = np.where(is_open, np.inf, math.sqrt(variance) * spreads * slopes / sizes)
        covariance = linked * np.outer(errors, errors)
        fisher = information.root.T @ information.root / np.outer(slopes, slopes) / variance
        half_widths = np.nan_to_num(factor * errors, nan=np.inf, posinf=np.inf)
        # An open direction has the capped inverse, and so gives a huge error.
        per_unit = np.where(has_effect, slopes / sizes, 1e100)
        curvatures, axes = np.linalg.eigh(inverse)
        whitening = (
            factor * math.sqrt(variance) * np.sqrt(np.abs(curvatures))[:, None] * axes.T * per_unit
        )
    np.fill_diagonal(covariance, errors**2)
    table = pd.DataFrame(
        {"value": values, "std_error": errors, "half_width": half_widths},
        index=pd.Index(names, name="parameterId"),
    )
    table["lower"], table["upper"] = _ends(problem, x, half_widths / slopes)
    table["at_bound"] = at_bound
    table["verdict"] = _verdicts(problem, table, has_effect, is_open)
    trading = np.flatnonzero(is_open & has_effect)
    _, labels = connected_components(np.abs(null_space[np.ix_(trading, trading)]) > 1e-6)
    high = np.argwhere(np.triu(np.abs(correlation) > HIGH_CORRELATION, 1))
    pairs = [(names[i], names[j], float(correlation[i, j])) for i, j in high]
    quantile = factor if noise == "residuals" else special.ndtri((1 + confidence) / 2)
    return Identifiability(
        table,
        covariance=pd.DataFrame(covariance, names, names),
        correlation=pd.DataFrame(correlation, names, names),
        fisher_information=pd.DataFrame(fisher, names, names),
        correlated_pairs=sorted(pairs, key=lambda pair: -abs(pair[2])),
        no_effect=[name for name, effect in zip(names, has_effect, strict=True) if not effect],
        trade_offs=[[names[i] for i in trading[labels == label]] for label in np.unique(labels)],
        noise=noise,
        source=information.source,
        confidence=confidence,
        chi2=chi2,
        dof=dof,
        warnings=[*leaning, *information.doubts[:3], *_warnings(information, noise, chi2, dof)],
        _whitening=whitening,
        _rise=information.value_per_square * variance * quantile**2,
    )


def _ends(problem: pypesto.Problem, x: Array, half_widths: Array) -> tuple[Array, Array]:
    """Formed on each parameter's own scale, and cut at its bounds. An open interval stays open."""
    lower, upper = take_apart(problem).bounds
    low, high = (
        to_linear(problem, np.clip(x + side * half_widths, lower, upper)) for side in (-1, 1)
    )
    is_open = np.isinf(half_widths)
    return np.where(is_open, open_lower_ends(problem), low), np.where(is_open, np.inf, high)


def open_lower_ends(problem: pypesto.Problem) -> Array:
    """Where the data give none: 0 for a parameter that cannot be negative."""
    return np.where(to_linear(problem, take_apart(problem).bounds[0]) >= 0, 0.0, -np.inf)


def _noise_model(information: Information, asked: str) -> str:
    if asked not in ("auto", *NOISE_MODELS):
        raise InputError(
            f"noise must be 'auto', 'known', 'estimated' or 'residuals', not {asked!r}."
        )
    if asked == "auto":
        return information.noise
    if (asked == "estimated") != (information.noise == "estimated"):
        has = "has" if information.noise == "estimated" else "has no"
        raise InputError(f"noise={asked!r} does not fit: the problem {has} estimated sigmas.")
    if asked == "residuals" and (information.residuals is None or not information.is_normal):
        raise InputError("noise='residuals' needs an objective with normal residuals.")
    return asked


def _inverse(information: Information, sizes: Array) -> tuple[Array, Array]:
    """The inverse for unit columns, with open directions capped, and the projector onto those."""
    root, dim = information.root / sizes, len(sizes)
    if not np.isfinite(root).all():
        raise InputError("The sensitivities at the fit are not finite.")
    padded = np.vstack([root, np.zeros((max(dim - len(root), 0), dim))])
    _, singular, axes = np.linalg.svd(padded, full_matrices=False)
    null = axes[singular < information.resolution]
    scaled = axes / np.maximum(singular, information.resolution)[:, None]
    return scaled.T @ scaled, null.T @ null


def _per_log(problem: pypesto.Problem, x: Array) -> Array:
    """The change of each parameter, on its own scale, for one of its logarithm."""
    return np.abs(to_linear(problem, x)) / linear_slopes(problem, x)


def _within(information: Information, sizes: Array, spreads: Array) -> Array:
    """The inverse, where each parameter is also known to within these."""
    with np.errstate(divide="ignore", invalid="ignore"):
        rows = np.diag(np.where(spreads > 0, 1 / spreads, 0.0))
    known = replace(information, root=np.vstack([information.root, rows]))
    return _inverse(known, np.where(spreads > 0, sizes, np.inf))[0]


def _variance_and_factor(
    information: Information, noise: str, chi2: float | None, dof: int | None, confidence: float
) -> tuple[float, float]:
    """The factor on the covariance, and the half-width in standard errors."""
    level = (1 + confidence) / 2
    if noise == "known" or chi2 is None or dof is None or information.residuals is None:
        return 1.0, float(special.ndtri(level))
    if noise == "estimated":
        # A maximum-likelihood sigma is too small by the degrees of freedom that the fit took.
        dof += _n_noise_parameters(information)
        bias = math.sqrt(len(information.residuals) / dof) if dof > 0 else math.inf
        return 1.0, float(special.stdtrit(max(dof, 1), level)) * bias
    return (chi2 / dof, float(special.stdtrit(dof, level))) if dof > 0 else (math.inf, math.inf)


def _n_noise_parameters(information: Information) -> int:
    return int((information.root.any(0) & ~np.asarray(information.moves_mean)).sum())


def _at_bound(problem: pypesto.Problem, x: Array) -> list[str]:
    lower, upper = take_apart(problem).bounds
    near = np.minimum(1e-2 * natural_sizes(problem, x), 1e-3 * (upper - lower))
    sides = np.where(x - lower <= near, "lower", np.where(upper - x <= near, "upper", ""))
    return sides.tolist()


def _verdicts(
    problem: pypesto.Problem, table: pd.DataFrame, has_effect: np.ndarray, is_open: np.ndarray
) -> list[str]:
    lower, upper = to_linear(problem, problem.lb), to_linear(problem, problem.ub)
    # For a parameter of either sign, a value near zero is no yardstick.
    span = np.where(lower < 0, np.nan_to_num(upper - lower, posinf=0.0) / 10, 0.0)
    is_narrow = table["half_width"] < np.maximum(table["value"].abs(), span)
    conditions = [~has_effect, is_open, is_narrow]
    words = np.select(
        conditions, ["no effect", "not identifiable", "determined"], "poorly determined"
    )
    return [
        (f"at {side} bound" if "determined" in word else f"{word}, at {side} bound")
        if side
        else str(word)
        for word, side in zip(words, table["at_bound"], strict=True)
    ]


def _warnings(
    information: Information, noise: str, chi2: float | None, dof: int | None
) -> list[str]:
    if chi2 is None or dof is None or information.residuals is None:
        return []
    if dof <= 0:
        return ["there are no more data points than parameters, so the fit cannot be tested."]
    expected = len(information.residuals) if noise == "estimated" else dof
    if not information.is_normal or 1e-3 < special.chdtr(expected, chi2) < 1 - 1e-3:
        return []
    fault = "too small, or the model does not fit" if chi2 > expected else "too large"
    effect = "do not rely on them" if noise == "residuals" else "are off by about that factor"
    return [
        f"chi2 is {chi2:.4g}, where about {expected} is expected: the sigmas are {fault}. The "
        f"residuals are {math.sqrt(chi2 / expected):.3g} times their size, and the "
        f"intervals {effect}."
    ]
