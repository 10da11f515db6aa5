"""One call from a fit to draws from its posterior."""

from __future__ import annotations

import logging
import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pypesto
from pypesto.result import McmcPtResult

from ...arrays import Array
from ...errors import InputError
from ...objective.domain.constraints import refuse_constraints
from ...objective.host.qualitative import require_likelihood
from ...objective.likelihood.prepared import take_apart
from ...objective.setup import checked_bounds, require_own_bounds
from ...optimization.driver import signals
from ...optimization.search.options import is_count
from ...simulation.amici.quiet import lean_host
from ...simulation.interface import Accuracy
from ..information import has_limits
from ..scales import free_names, to_linear
from ..sharing import checked_run
from ..simulated_fit import SimulatedFit
from .chains import Chain
from .density import PosteriorDensity
from .diagnostics import EFFECTIVE_DRAWS, R_HAT, Sample, load_arviz
from .modes import MOST_MODES, Mode, find_modes
from .rounds import Rounds, duration

logger = logging.getLogger(__name__)
MOST_DRAWS = 20_000  # per chain, unless the user sets a budget
_CHAINS = 4
_FOR_MODES = 0.2  # the most of a limited time that goes into finding the modes
_CHECKED = 40  # draws at which the user's own objective is compared
_HARMLESS = 0.02  # the spread of errors in the log-density; about the shift of a mean, in sds
_QUANTILES = (5, 25, 50, 75, 95)


@dataclass
class Posterior:
    table: pd.DataFrame  # on the linear scale
    has_converged: bool
    notes: list[str]  # The first is the verdict.
    seed: int


def sample(
    problem: pypesto.Problem,
    result: pypesto.Result,
    *,
    draws: int | None = None,
    chains: int | None = None,
    seed: int | None = None,
    max_time: float | None = None,
    cores: int | str = 1,
    progress: bool = False,
) -> pypesto.Result:
    """Fill `result.sample_result` with draws from the posterior, and return the result.

    It runs until the chains have converged, or for `draws` per chain, or for `max_time` seconds.
    Its `message` says whether they have. Ctrl-C ends it early, and keeps the draws so far.
    """
    posterior_of(problem, result, draws, chains, seed, max_time, cores, progress)
    return result


def posterior_of(
    problem: pypesto.Problem,
    result: pypesto.Result,
    draws: int | None,
    n_chains: int | None,
    seed: int | None,
    max_time: float | None,
    cores: int | str,
    progress: bool,
) -> Posterior:
    for name, value in (("draws", draws), ("chains", n_chains)):
        if value is not None and not is_count(value):
            raise InputError(f"{name} must be a whole number from 1, not {value!r}.")
    n_cores = checked_run(max_time, seed, cores)
    require_likelihood(problem, "A posterior")
    refuse_constraints(result, "A posterior")
    prepared = take_apart(problem)
    fit = SimulatedFit(prepared, result)
    if not prepared.dim or (np.subtract(*checked_bounds(prepared)) == 0).any():
        raise InputError("Sampling needs free parameters, and a range for each. Fix those without.")
    require_own_bounds(prepared, np.arange(prepared.dim))
    load_arviz()
    seed = int(np.random.randint(2**31) if seed is None else seed)
    rng, cpu = np.random.default_rng(seed), time.process_time()
    with signals.deferred() as caught, lean_host():
        density = PosteriorDensity(prepared, trust := fit.trust)
        began = time.monotonic()  # after any build

        def has_time(share: float = 1.0) -> bool:
            return not caught.number and time.monotonic() - began < share * (max_time or math.inf)

        modes = find_modes(density, result, trust, rng, lambda: has_time(_FOR_MODES))
        _choose_accuracy(density, modes[0], rng)
        count = int(n_chains or max(_CHAINS, 2 * min(len(modes), MOST_MODES)))
        used = modes[: min(count, MOST_MODES)]
        chains = [
            Chain(density, used[n % len(used)], n % len(used), own)
            for n, own in enumerate(rng.spawn(count))
        ]
        limit = draws or (math.inf if max_time else MOST_DRAWS)
        n_cores = n_cores if density.is_safe_on_threads else 1
        rounds = Rounds(density, used, chains, n_cores, has_time, rng, progress)
        found = rounds.run(limit, draws is None, int(n_chains or _CHAINS))
        error = _error_at(density, found.draws.reshape(-1, prepared.dim), rng)
    notes = _notes(density, found, len(modes), rounds, error)
    notes += ["The limits of the fit are not part of the posterior."] * has_limits(result)
    has_converged = found.has_converged and error <= 5 * _HARMLESS
    points = density.to_x(found.draws)
    result.sample_result = _as_pypestos(
        density, found, points, " ".join(notes), time.process_time() - cpu
    )
    if not (has_converged or progress):
        logger.warning(notes[0])
    return Posterior(_table(density, found, points), has_converged, notes, seed)


def _choose_accuracy(density: PosteriorDensity, mode: Mode, rng: np.random.Generator) -> None:
    points = rng.multivariate_normal(mode.centre, mode.covariance, _CHECKED, method="cholesky")
    points = np.clip(points, density.box.lower, density.box.upper)
    points = points[np.argsort([-density.value(z) for z in points])[: _CHECKED // 4]]
    if _error_at(density, points, rng) > _HARMLESS / 2:
        density.accuracy = Accuracy.FULL


def _error_at(density: PosteriorDensity, points: Array, rng: np.random.Generator) -> float:
    """A constant error changes nothing, so this is the errors' standard deviation."""
    errors = [
        density.model.verify(density.to_x(z)).value + density.value(z) - density.log_factor(z)
        for z in rng.permutation(points)[:_CHECKED]
    ]
    finite = [error for error in errors if math.isfinite(error)]
    return float(np.std(finite)) if len(finite) >= 0.9 * len(errors) else math.inf


def _notes(
    density: PosteriorDensity, found: Sample, n_modes: int, rounds: Rounds, error: float
) -> list[str]:
    n_used, n_divergent = rounds.n_homes, sum(chain.n_divergent for chain in rounds.chains)
    n_chains, n_draws, _ = found.draws.shape
    figures = (
        f"{n_chains} chains of {n_draws} draws have R-hat up to {found.r_hat.max():.3f}, and at "
        f"least {found.ess.min():.0f} effective draws"
    )
    if rounds.is_in_warm_up:
        figures = f"the {n_chains} chains are still in their warm-up, with no R-hat and few draws"
    if found.has_converged:
        notes = [f"Converged: {figures}."]
    else:
        notes = [
            f"NOT CONVERGED, so do not rely on these draws: {figures}, where below {R_HAT} "
            f"and {EFFECTIVE_DRAWS} are needed. At this pace, that takes "
            f"{duration(rounds.seconds * found.lengthening)} or more, where the chains had "
            f"{duration(rounds.seconds)}."
        ]
    if error > _HARMLESS:
        notes.insert(
            int(error <= 5 * _HARMLESS),
            f"The sampled log-density differs from your objective by {error:.2g} at the "
            "draws, which may shift them by as many standard deviations. Tighten rtol.",
        )
    if found.weights:
        shares = ", ".join(f"{weight:.3f}" for weight in found.weights)
        notes.append(
            f"No chain moves between the {len(found.weights)} modes, so bridge sampling "
            f"gave their weights: {shares}, each within about {found.weight_error:.3f}."
        )
    if n_modes > n_used or (n_modes > 1 and not found.has_converged):
        notes.append(
            f"There are {n_modes} optima of similar mass, of which {n_used} had chains. "
            "Their weights may be wrong."
        )
    if n_divergent > 0.01 * found.heights.size:
        notes.append(
            f"{n_divergent} trajectories diverged, so a narrow region may be underrepresented."
        )
    for scale in dict.fromkeys(density.implied.values()):
        names = ", ".join(name for name, own in density.implied.items() if own == scale)
        notes.append(
            "With no prior given, these are uniform between their bounds on the "
            f"{scale.replace('lin', 'linear')} scale: {names}."
        )
    return notes


def _table(density: PosteriorDensity, found: Sample, points: Array) -> pd.DataFrame:
    prepared = density.prepared
    values, names = to_linear(prepared, points.reshape(-1, prepared.dim)), free_names(prepared)
    columns: dict[str, Any] = {"mean": values.mean(0), "sd": values.std(0, ddof=1)}
    columns |= {f"q{q:02}": np.percentile(values, q, axis=0) for q in _QUANTILES}
    places = density.box.unit(found.draws.reshape(-1, prepared.dim))
    near = 0.1 * np.ptp(np.percentile(places, (5, 95), axis=0), axis=0)
    sides = zip((places < near).mean(0) > 0.02, (places > 1 - near).mean(0) > 0.02, strict=True)
    held = [("no", "lower", "upper", "both")[int(low) + 2 * int(high)] for low, high in sides]
    columns |= {"ess": found.ess, "r_hat": found.r_hat, "held_by_bound": held}
    return pd.DataFrame(columns, pd.Index(names, name="parameterId"))


def _as_pypestos(
    density: PosteriorDensity, found: Sample, points: Array, message: str, seconds: float
) -> McmcPtResult:
    prepared, of_priors = density.prepared, np.zeros(found.heights.shape)
    for prior in prepared.priors:
        if prior["index"] in prepared.x_free_indices:
            column = points[..., list(prepared.x_free_indices).index(prior["index"])]
            of_priors -= np.vectorize(prior["density_fun"], otypes=[float])(column)
    return McmcPtResult(
        trace_x=points,
        trace_neglogpost=density.log_factor(found.draws) - found.heights,
        trace_neglogprior=of_priors,
        betas=np.ones(len(points)),
        burn_in=0,
        time=seconds,
        effective_sample_size=float(found.ess.min()),
        message=message,
    )
