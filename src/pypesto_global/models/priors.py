"""Builds pyPESTO's prior objective, with the distributions that pyPESTO itself lacks."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from petab.v1 import unscale
from pypesto.objective import NegLogParameterPriors
from pypesto.objective.priors import get_parameter_prior_dict
from scipy import stats

from ..reading.study import Parameter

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


def prior_objective(parameters: Iterable[Parameter], version: int) -> NegLogParameterPriors | None:
    entries, log_volume = [], 0.0
    for index, parameter in enumerate(parameters):
        prior, width = parameter.prior, parameter.upper - parameter.lower
        if prior is None and parameter.estimate and version == 2 and width < math.inf:
            log_volume += math.log(width)
        if prior is None or prior.kind == "parameterScaleUniform":
            continue
        if version == 2:
            if parameter.estimate:
                entries.append(_from_scipy(index, parameter, prior.kind, truncated=True))
        elif prior.kind == "logLaplace":
            entries.append(_from_scipy(index, parameter, "log-laplace", truncated=False))
        else:
            arguments = list(prior.arguments)
            entries.append(get_parameter_prior_dict(index, prior.kind, arguments, parameter.scale))
    if entries and log_volume:  # In PEtab 2, the others then have a uniform prior.
        density = entries[0]["density_fun"]
        entries[0]["density_fun"] = lambda x: density(x) - log_volume
    return NegLogParameterPriors(entries) if entries else None


def _from_scipy(index: int, parameter: Parameter, kind: str, truncated: bool) -> dict[str, Any]:
    """PEtab 2 truncates a prior at the bounds; in PEtab 1 we follow pyPESTO, which does not."""
    assert parameter.prior
    distribution = _DISTRIBUTIONS[kind](*parameter.prior.arguments)
    mass = distribution.cdf(parameter.upper) - distribution.cdf(parameter.lower)
    log_mass = math.log(mass) if truncated and mass > 0 else 0.0

    def log_density(x: Any) -> Any:
        return distribution.logpdf(unscale(x, parameter.scale)) - log_mass

    def derivative(x: float, order: int) -> float:
        step = 1e-5 * (abs(x) or 1.0)
        left, middle, right = log_density(x + step * np.array([-1.0, 0.0, 1.0]))
        if not np.isfinite([left, middle, right]).all():
            return 0.0  # the edge of the support
        return (right - left) / (2 * step) if order == 1 else (right - 2 * middle + left) / step**2

    return {
        "index": index,
        "density_fun": log_density,
        "density_dx": lambda x: derivative(x, 1),
        "density_ddx": lambda x: derivative(x, 2),
    }
