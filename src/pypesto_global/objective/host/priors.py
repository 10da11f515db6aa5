"""Builds pyPESTO's prior objective, with the distributions that pyPESTO itself lacks."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import petab.v1 as petab
from pypesto.objective import NegLogParameterPriors
from pypesto.objective.priors import get_parameter_prior_dict
from scipy import stats

from ...kernel.binding import ffi, lib
from ...problem.reading.study import Parameter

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


# The kernel's kind and its two numbers, from PEtab's.
_IN_KERNEL: dict[str, Callable[..., tuple[int, float, float]]] = {
    "uniform": lambda low, high: (lib.UNIFORM_PRIOR, low, high),
    "normal": lambda mean, sd: (lib.NORMAL_PRIOR, mean, sd),
    "laplace": lambda mean, scale: (lib.LAPLACE_PRIOR, mean, scale),
    "cauchy": lambda at, scale: (lib.CAUCHY_PRIOR, at, scale),
    "chisquare": lambda dof: (lib.GAMMA_PRIOR, dof / 2, 2.0),
    "exponential": lambda scale: (lib.GAMMA_PRIOR, 1.0, scale),
    "gamma": lambda shape, scale: (lib.GAMMA_PRIOR, shape, scale),
    "rayleigh": lambda scale: (lib.RAYLEIGH_PRIOR, scale, 0.0),
    "log-normal": lambda mean, sd: (lib.LOG_NORMAL_PRIOR, mean, sd),
    "log-laplace": lambda mean, scale: (lib.LOG_LAPLACE_PRIOR, mean, scale),
    "log-uniform": lambda low, high: (lib.LOG_UNIFORM_PRIOR, low, high),
}
_ON_SCALE = "parameterScale"


@dataclass(frozen=True)
class PriorDensity:
    """A prior as the kernel knows it. Its methods are of the log-density, as pyPESTO's are."""

    kind: int
    a: float
    b: float
    log_of_base: float
    low: float
    high: float
    constant: float = 0.0

    def _term(self, x: float) -> Any:
        return lib.prior_term(ffi.new("Prior *", vars(self)), x)

    def value(self, x: float) -> float:
        return -float(self._term(x).value)

    def slope(self, x: float) -> float:
        return -float(np.nan_to_num(self._term(x).slope, posinf=0, neginf=0))

    def curvature(self, x: float) -> float:
        return -float(np.nan_to_num(self._term(x).curvature, posinf=0, neginf=0))

    def through(self, x: float, value: float) -> PriorDensity:
        return replace(self, constant=self.constant + self.value(x) - value)


def is_on_parameter_scale(prior: dict[str, Any]) -> bool:
    """Else it is a density of the linear value. One without a type is the user's own function."""
    return str(prior.get("type", _ON_SCALE)).startswith(_ON_SCALE)


def density_of(prior: dict[str, Any], lower: float, upper: float) -> PriorDensity | None:
    """None unless the kernel has a density that equals this prior of pyPESTO's in the bounds."""
    kind = str(prior.get("type")).removeprefix(_ON_SCALE).lower().replace("lognormal", "log-normal")
    if kind not in _IN_KERNEL or not math.isfinite(upper - lower):
        return None
    log_of_base = 0.0 if is_on_parameter_scale(prior) else LOG_OF_BASE[prior["scale"]]
    density = PriorDensity(*_IN_KERNEL[kind](*prior["parameters"]), log_of_base, *support(prior))
    grid = np.linspace(max(lower, density.low), min(upper, density.high), 11)[1:-1].tolist()
    with np.errstate(all="ignore"):
        values = np.array([prior["density_fun"](x) for x in grid], dtype=float)
        density = density.through(grid[values.argmax()], values.max())
        agrees = np.allclose(list(map(density.value, grid)), values, rtol=1e-10, atol=1e-10)
    return density if agrees and math.isfinite(density.constant) else None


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

    ends = _on_scale(distribution.support(), parameter.scale)
    density, median = (
        PriorDensity(*_IN_KERNEL[kind](*arguments), log_of_base, *ends),
        distribution.median(),
    )
    density = density.through(
        petab.scale(median, parameter.scale), distribution.logpdf(median) - log_mass
    )
    return {
        "index": index,
        "density_fun": density.value,
        "density_dx": density.slope,
        "density_ddx": density.curvature,
        "support": tuple(ends),
        "type": kind,
        "parameters": list(arguments),
        "scale": parameter.scale,
    }
