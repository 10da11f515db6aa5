"""The course of a sampling: a warm-up, and then rounds until the chains have converged."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...errors import RunError
from ...waiting import say
from .chains import Chain, choose_steering, learn_axes, neighbours, run_round
from .density import PosteriorDensity
from .diagnostics import Sample, sample_of
from .modes import Mode

WARM_UP = 10, 15, 25, 40, 60, 100  # draws per round; after each, the axes can be a little wider
_SHORTEST_ROUND = 200  # draws, which four chains need to converge at the least
_GROWTH = 0.2  # of the draws so far; the last round is in vain for half of that
_LINE_SECONDS = 10.0


def duration(seconds: float) -> str:
    for unit, size in (("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{max(seconds, 2):.0f} seconds"


@dataclass
class Rounds:
    density: PosteriorDensity
    modes: list[Mode]
    chains: list[Chain]
    cores: int
    has_time: Callable[[], bool]
    rng: np.random.Generator
    shows_progress: bool
    seconds: float = 0.0  # that the chains have run
    is_in_warm_up: bool = True
    n_homes: int = 0  # the modes from which a chain of the sample set out
    _began: float = 0.0
    _next_line: float = 0.0

    def _round(self, n_draws: int, is_tuning: bool = True) -> None:
        began = time.monotonic()
        if self.has_time():
            run_round(self.chains, n_draws, is_tuning, self.cores, self._goes_on)
        self.seconds += time.monotonic() - began

    def _goes_on(self) -> bool:
        if self.is_in_warm_up and self.shows_progress and time.monotonic() > self._next_line:
            self._next_line, done = time.monotonic() + _LINE_SECONDS, len(self.chains[-1].draws)
            spent = time.monotonic() - self._began
            least = spent * ((sum(WARM_UP) + _SHORTEST_ROUND) / max(done, 1) - 1)
            say(f"  warming up, {done} draws per chain; {duration(least)} or more to go")
        return self.has_time()

    def _warm_up(self) -> Sample:
        """It stands only if nothing follows, and then never as converged."""
        self._began = time.monotonic()
        self._next_line = self._began + _LINE_SECONDS / 2
        for number, n_draws in enumerate(WARM_UP):
            self._round(n_draws)
            if number in (0, len(WARM_UP) - 2):
                choose_steering(self.chains, self._round)
            learn_axes(self.chains)
        self._round(WARM_UP[0])  # for the step that suits the last axes
        if not (begun := [chain for chain in self.chains if len(chain.draws) > 1]):
            raise RunError("The sampling ended before its first draw. Give it more time.")
        found = sample_of(begun, self.density, self.modes[:1], self.rng)
        found.r_hat[:], self.n_homes = math.inf, len({chain.home for chain in begun})
        return found

    def run(self, limit: float, ends_when_converged: bool, least_chains: int) -> Sample:
        chains, found = self.chains, self._warm_up()
        if all(len(neighbours(chain, chains)) == len(chains) for chain in chains):
            del chains[max(least_chains, self.n_homes) :]  # Fewer, longer ones converge sooner.
        for chain in chains:
            chain.forget()
        while (done := len(chains[0].draws)) < limit and self.has_time():
            self._round(int(min(max(_SHORTEST_ROUND, _GROWTH * done), limit - done)), False)
            if min(len(chain.draws) for chain in chains) <= done:
                break
            self.is_in_warm_up = False
            found = sample_of(chains, self.density, self.modes, self.rng)
            self._say(found, math.inf if ends_when_converged else limit)
            if ends_when_converged and found.has_converged:
                break
            learn_axes(chains)
        return found

    def _say(self, found: Sample, asked: float) -> None:
        n_draws = found.draws.shape[1]
        longer = asked / n_draws if asked < math.inf else found.lengthening
        left = f"; about {duration(self.seconds * (longer - 1))} to go" * (longer > 1)
        if self.shows_progress:
            say(
                f"  {n_draws} draws per chain: R-hat {found.r_hat.max():.3f}, "
                f"{found.ess.min():.0f} effective{left}"
            )
