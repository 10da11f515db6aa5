"""Builds pyPESTO's prior objective, with the distributions that pyPESTO itself lacks."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import petab.v1 as petab
from pypesto.objective import NegLogParameterPriors
from pypesto.objective.priors import get_parameter_prior_dict
from scipy import stats

from ..reading.study import Parameter

LOG_OF_BASE = {"lin": 0.0, "log": 1.0, "log10": math.log(10.0)}
_DISTRIBUTIONS: dict[str, Callable[..., Any]] = {
    "uniform": lambda low, high: stats.uniform(low, high - low),
    "normal": stats.norm,
    "laplace": stats.laplace,
    "cauchy": stats.cauchy,
    "chisquare": stats.chi2,
    "exponential": lambda scale: stats.expon(scale=scale),
    "gamma": lambda shape, scale: stats.gamma(shape, scale=scale),
    "rayleigh": lambda scale: stats.rayleigh(scale=scale),
    "log-normal": lambda mean, sigma: stats.lognorm(sigma, scale=math.exp(mean)),
    "log-laplace": lambda mean, scale: stats.loglaplace(1 / scale, scale=math.exp(mean)),
    "log-uniform": stats.loguniform,
}


# The first and second derivative of the log-density at x, given the distribution's parameters.
_SLOPES: dict[str, Callable[..., tuple[float, float]]] = {
    "uniform": lambda x, low, high: (0.0, 0.0),
    "normal": lambda x, mean, sd: ((mean - x) / sd**2, -1 / sd**2),
    "laplace": lambda x, mean, scale: (-np.sign(x - mean) / scale, 0.0),
    "cauchy": lambda x, at, scale: (
        2 * (at - x) / (scale**2 + (x - at) ** 2),
        2 * ((x - at) ** 2 - scale**2) / (scale**2 + (x - at) ** 2) ** 2,
    ),
    "chisquare": lambda x, dof: ((dof / 2 - 1) / x - 0.5, (1 - dof / 2) / x**2),
    "exponential": lambda x, scale: (-1 / scale, 0.0),
    "gamma": lambda x, shape, scale: ((shape - 1) / x - 1 / scale, (1 - shape) / x**2),
    "rayleigh": lambda x, scale: (1 / x - x / scale**2, -1 / x**2 - 1 / scale**2),
    "log-normal": lambda x, mean, sd: (
        -(1 + (np.log(x) - mean) / sd**2) / x,
        (1 + (np.log(x) - mean - 1) / sd**2) / x**2,
    ),
    "log-laplace": lambda x, mean, scale: (
        -(1 + np.sign(np.log(x) - mean) / scale) / x,
        (1 + np.sign(np.log(x) - mean) / scale) / x**2,
    ),
    "log-uniform": lambda x, low, high: (-1 / x, 1 / x**2),
}


def prior_objective(parameters: Iterable[Parameter], version: int) -> NegLogParameterPriors | None:
    entries, log_volume = [], 0.0
    for index, parameter in enumerate(parameters):
        prior, width = parameter.prior, parameter.upper - parameter.lower
        if prior is None:
            if parameter.estimate and version == 2 and 0 < width < math.inf:
                log_volume += math.log(width)
        elif version == 2:
            if parameter.estimate:
                entries.append(_from_scipy(index, parameter, prior.kind, truncated=True))
        elif prior.kind == "logLaplace":
            entries.append(_from_scipy(index, parameter, "log-laplace", truncated=False))
        elif prior.kind == "parameterScaleUniform":
            entries += _range_on_scale(index, parameter, *prior.arguments)
        else:
            arguments = list(prior.arguments)
            entries.append(get_parameter_prior_dict(index, prior.kind, arguments, parameter.scale))
    if entries and log_volume:  # In PEtab 2, the others then have a uniform prior.
        density = entries[0]["density_fun"]
        entries[0]["density_fun"] = lambda x: density(x) - log_volume
    return NegLogParameterPriors(entries) if entries else None


def support(prior: dict[str, Any]) -> tuple[float, float]:
    """The range outside which the density is zero, on the parameter's scale."""
    if "support" in prior:
        return prior["support"]
    kind = prior.get("type")
    if kind == "parameterScaleUniform":
        return tuple(prior["parameters"])
    if kind == "uniform":
        low, high = _on_scale(prior["parameters"], prior["scale"])
        margin = 0.0 if prior["scale"] == "lin" else 1e-14  # against the rounding of 10**x
        return low + margin * max(1, min(abs(low), 1e3)), high - margin * max(1, abs(high))
    return (1e-300 if kind == "logNormal" and prior["scale"] == "lin" else -math.inf), math.inf


def _on_scale(ends: Iterable[float], scale: str) -> list[float]:
    with np.errstate(divide="ignore"):
        return [float(petab.scale(end if scale == "lin" else max(end, 0.0), scale)) for end in ends]


def _range_on_scale(
    index: int, parameter: Parameter, low: float, high: float
) -> list[dict[str, Any]]:
    """With no constant, as in pyPESTO, which leaves out this prior altogether."""
    lower, upper = _on_scale((parameter.lower, parameter.upper), parameter.scale)
    if not parameter.estimate or (low <= lower + 1e-12 and upper - 1e-12 <= high):
        return []
    entry = get_parameter_prior_dict(index, "parameterScaleUniform", [low, high], parameter.scale)
    return [entry | {"density_fun": lambda x: 0.0 if low <= x <= high else -math.inf}]


def _from_scipy(index: int, parameter: Parameter, kind: str, truncated: bool) -> dict[str, Any]:
    """PEtab 2 truncates a prior at the bounds; in PEtab 1 we follow pyPESTO, which does not."""
    assert parameter.prior
    arguments, log_of_base = parameter.prior.arguments, LOG_OF_BASE[parameter.scale]
    distribution = _DISTRIBUTIONS[kind](*arguments)
    mass = max(
        distribution.cdf(parameter.upper) - distribution.cdf(parameter.lower),
        distribution.sf(parameter.lower) - distribution.sf(parameter.upper),
    )
    log_mass = math.log(mass) if truncated and mass > 0 else 0.0

    def derivatives(x: float) -> tuple[float, float]:
        value = np.float64(petab.unscale(x, parameter.scale))
        with np.errstate(all="ignore"):
            first, second = np.nan_to_num(_SLOPES[kind](value, *arguments), posinf=0, neginf=0)
        if not log_of_base:
            return first, second
        slope = log_of_base * value
        return first * slope, second * slope**2 + first * slope * log_of_base

    return {
        "index": index,
        "density_fun": lambda x: distribution.logpdf(petab.unscale(x, parameter.scale)) - log_mass,
        "density_dx": lambda x: derivatives(x)[0],
        "density_ddx": lambda x: derivatives(x)[1],
        "support": tuple(_on_scale(distribution.support(), parameter.scale)),
    }
