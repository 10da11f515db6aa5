"""Makes one sample of the chains, and judges it with ArviZ."""

from __future__ import annotations

import importlib
import os
import tempfile
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import softmax

from ...arrays import Array, Indices
from ...errors import RunError
from .chains import Chain
from .density import PosteriorDensity
from .modes import Mode, cells_of, log_mass

R_HAT, EFFECTIVE_DRAWS = 1.01, 400
_TAILS = 0.05, 0.95
_STAYING = 0.98  # the share of a chain's draws at one mode, from which it counts as stuck there
_CACHE_HOME = "XDG_CACHE_HOME"


def _imported(name: str) -> Any:
    """ArviZ writes a date into the user's cache folder, and fails if it cannot."""
    try:
        return importlib.import_module(name)
    except OSError:
        before = os.environ.get(_CACHE_HOME, "")
        try:
            with tempfile.TemporaryDirectory() as os.environ[_CACHE_HOME]:
                return importlib.import_module(name)
        finally:
            os.environ[_CACHE_HOME] = before


def load_arviz() -> Any:
    try:
        return _imported("arviz")
    except ImportError as error:
        raise RunError(
            f"Sampling needs ArviZ, which cannot be imported ({error}). "
            "Install it with: pip install 'pypesto-global[sample]'"
        ) from None


@dataclass
class Sample:
    draws: Array  # by chain and draw, in the coordinates of the density
    heights: Array
    r_hat: Array
    ess: Array
    weights: list[float] = field(default_factory=list)  # of modes that were sampled apart
    weight_error: float = 0.0

    @property
    def has_converged(self) -> bool:
        return bool((self.r_hat < R_HAT).all() and (self.ess >= EFFECTIVE_DRAWS).all())

    @property
    def lengthening(self) -> float:
        """How many times as long the chains must be to converge, if they mix as they have."""
        disagreement = float(self.r_hat.max() - 1) / (R_HAT - 1)  # It falls as one over the length.
        by_size = EFFECTIVE_DRAWS / max(float(self.ess.min()), 1.0)
        return max(by_size, disagreement if disagreement < np.inf else 2.0, 1.0)


def _judged(draws: Array, heights: Array) -> Sample:
    """One chain is judged by its halves. Too few draws give an infinite R-hat."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        arviz, n = load_arviz(), draws.shape[1]
        if n < 8:
            return Sample(draws, heights, np.full(draws.shape[2], np.inf), np.zeros(draws.shape[2]))
        columns = np.moveaxis(
            draws if len(draws) > 1 else draws[0, : n // 2 * 2].reshape(2, n // 2, -1), 2, 0
        )
        r_hat = [arviz.rhat(column) for column in columns]
        ess = [
            min(arviz.ess(c, method="bulk"), arviz.ess(c, method="tail", prob=_TAILS))
            for c in columns
        ]
    return Sample(
        draws, heights, np.nan_to_num(r_hat, nan=np.inf, posinf=np.inf), np.nan_to_num(ess)
    )


def sample_of(
    chains: list[Chain], density: PosteriorDensity, modes: list[Mode], rng: np.random.Generator
) -> Sample:
    n = min(len(chain.draws) for chain in chains)
    draws, heights = (
        np.array([getattr(c, name)[:n] for c in chains]) for name in ("draws", "heights")
    )
    whole = _judged(draws, heights)
    if whole.has_converged or len(modes) == 1 or n < 50:
        return whole
    cells = cells_of(modes, draws)
    homes = np.array([np.bincount(own).argmax() for own in cells])
    if len(set(homes)) == 1 or (cells == homes[:, None]).mean(1).min() < _STAYING:
        return whole
    return _weighed(whole, homes, density, modes, rng)


def _weighed(
    whole: Sample,
    homes: Indices,
    density: PosteriorDensity,
    modes: list[Mode],
    rng: np.random.Generator,
) -> Sample:
    """Each draw comes from a mode that is picked by its mass, and is the next one of that mode."""
    cells, dim = sorted(set(homes)), whole.draws.shape[2]
    parts = [_judged(whole.draws[homes == cell], whole.heights[homes == cell]) for cell in cells]
    pools = [(part.draws.reshape(-1, dim), part.heights.ravel()) for part in parts]
    masses, errors = np.array(
        [
            log_mass(density, modes, cell, *pool, rng)
            for cell, pool in zip(cells, pools, strict=True)
        ]
    ).T
    weights = softmax(masses)
    picks = rng.choice(len(cells), whole.heights.size, p=weights)
    draws, heights = np.empty((len(picks), dim)), np.empty(len(picks))
    for number, (own, own_heights) in enumerate(pools):
        places = np.flatnonzero(picks == number)
        taken = np.arange(len(places)) * len(own) // max(len(places), 1)  # Some may repeat.
        draws[places], heights[places] = own[taken], own_heights[taken]
    mixed = _judged(draws.reshape(whole.draws.shape), heights.reshape(whole.heights.shape))
    # The picks are independent, which must not hide how well each mode is known.
    r_hat = np.max(
        [mixed.r_hat, *(p.r_hat for p, w in zip(parts, weights, strict=True) if w > 0.01)], axis=0
    )
    within = 1 / sum(w**2 / np.maximum(p.ess, 1e-9) for p, w in zip(parts, weights, strict=True))
    error = float(np.max(weights * (1 - weights)) * np.linalg.norm(errors[weights > 1e-4]))
    ess = np.minimum(np.minimum(mixed.ess, within), 0.25 / max(error, 1e-9) ** 2)
    return Sample(mixed.draws, mixed.heights, r_hat, ess, weights.tolist(), error)
