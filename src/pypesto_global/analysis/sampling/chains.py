"""Runs the kernel's chains in rounds, in axes that earlier draws have whitened."""

from __future__ import annotations

import contextlib
import ctypes
import math
import queue
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ...arrays import Array
from ...interruptions import check_for_halt
from ...kernel.binding import ffi, lib, numbers_at, owned, pointer_to
from ...simulation.interface import Accuracy
from ...threads import run_on_threads
from .density import PosteriorDensity
from .modes import Mode

SEGMENTS, _DURATION = 3, 0.7  # from one draw to the next, which is the way across a normal law
_MEMORY = 5.0  # A longer one follows long ridges better, and changes the energy more slowly.
_WANTED = 0.9  # of first attempts; the later ones cost four and seventeen times as much
_ADAPTATION = 0.3  # of the step's logarithm per segment, so that a few draws can correct it tenfold
_NEAR = 4.0  # the mean square of a gap, in standard deviations; modes lie hundreds apart
_CONTEST = 8  # draws
_DEARER = 2.0  # is a gradient at the next accuracy
_TURN_SECONDS = 0.2  # that a chain runs while others wait for its core


@ffi.def_extern()  # type: ignore[untyped-decorator]
def density_in_python(handle: Any, z: Any, accuracy: int, gradient: Any) -> float:
    chain: Chain = ffi.from_handle(handle)
    try:
        point = numbers_at(z, len(chain.position)).copy()
        if gradient == ffi.NULL:
            return chain.density.value(point, Accuracy(accuracy))
        value, slopes = chain.density.with_gradient(point, Accuracy(accuracy))
        numbers_at(gradient, len(point))[:] = slopes
        return value
    except BaseException as error:  # It cannot cross C.
        chain.error = error
        return math.nan


class Chain:
    def __init__(
        self, density: PosteriorDensity, mode: Mode, home: int, rng: np.random.Generator
    ) -> None:
        self.density, self._rng, self.home = density.for_thread(), rng, home
        bounds = density.box.for_kernel()
        self._own = own = owned(lib.new_chain(bounds), lib.free_chain, bounds)
        if density.is_safe_on_threads:
            self._context = self.density.in_kernel()
            own.log_density = ffi.addressof(lib, "density_of_target")
        else:
            self._context, own.log_density = ffi.new_handle(self), lib.density_in_python
        source: Any = rng.bit_generator.ctypes
        own.uniform = ffi.cast("double (*)(void *)", _address_of(source.next_double))
        own.context, own.generator = self._context, ffi.cast("void *", source.state_address)
        own.steering = own.judging = density.accuracy
        own.step, own.duration, own.memory, own.wanted = 0.1, _DURATION, _MEMORY, _WANTED
        self.position = numbers_at(own.z, len(mode.centre))
        self.position[:], self._force = mode.centre, numbers_at(own.force, len(mode.centre))
        self.spread = self.covariance = mode.covariance  # of the draws, and of the velocities
        self.draws: list[Array] = []
        self.heights: list[float] = []  # the log-density at each
        self.slopes: list[Array] = []  # and its gradient
        self.error: BaseException | None = None
        self.n_wanted = 0

    @property
    def n_divergent(self) -> int:
        return int(self._own.n_divergent)

    @property
    def pace(self) -> float:
        """The step, over the cost of its gradient."""
        return float(self._own.step / _DEARER**self._own.steering)

    def steer_at(self, accuracy: Accuracy) -> None:
        self._own.steering = accuracy

    def forget(self) -> None:
        self.draws, self.heights, self.slopes, self._own.n_divergent = [], [], [], 0

    def begin_round(self, n_draws: int, is_tuning: bool) -> None:
        own = self._own
        if own.n_segments and not own.adaptation:
            own.step = min(
                own.step * math.exp(2 * (own.chances / own.n_segments - _WANTED)), _DURATION
            )
        root = np.linalg.cholesky(self.covariance)
        self._axes, self._whitening = (
            (pointer_to(self.covariance), pointer_to(root)),
            np.linalg.inv(root),
        )
        own.covariance, own.root = self._axes
        own.adaptation, own.n_segments, own.chances = _ADAPTATION * is_tuning, 0, 0.0
        self.n_wanted = n_draws
        lib.restart_chain(own)

    def take_turn(self) -> None:
        own, end = self._own, time.monotonic() + _TURN_SECONDS
        while self.n_wanted and (left := end - time.monotonic()) > 0:
            goal = (own.n_segments // SEGMENTS + 1) * SEGMENTS
            lib.advance_chain(own, goal, left)
            if own.has_failed:
                raise self.error or MemoryError(
                    "A simulation could not get the memory that it needs."
                )
            if own.n_segments == goal:
                self.draws.append(self.position.copy())
                self.heights.append(own.height)
                self.slopes.append(self._force @ self._whitening)
                self.n_wanted -= 1


def _address_of(function: Any) -> int | None:
    return ctypes.cast(function, ctypes.c_void_p).value


def run_round(
    chains: list[Chain], n_draws: int, is_tuning: bool, cores: int, has_time: Callable[[], bool]
) -> None:
    """The chain that lags gets the next turn, so that all have got as far when the time is up."""
    waiting = queue.PriorityQueue[tuple[int, int]]()
    for number, chain in enumerate(chains):
        chain.begin_round(n_draws, is_tuning)
        waiting.put((0, number))

    def work() -> None:
        with contextlib.suppress(queue.Empty):
            while has_time():
                check_for_halt()
                (chain := chains[number := waiting.get_nowait()[1]]).take_turn()
                if chain.n_wanted:
                    waiting.put((n_draws - chain.n_wanted, number))

    if cores > 1:
        run_on_threads([work] * cores, cores)
    else:
        work()


def choose_steering(chains: list[Chain], tune: Callable[[int], None]) -> None:
    """Rough gradients cost less, but where their errors matter the steps shrink to make up."""
    density, paces = chains[0].density, {}
    if density.model.is_exact or density.model.roughest >= density.accuracy:
        return
    for accuracy in map(Accuracy, range(density.accuracy, density.model.roughest - 1, -1)):
        for chain in chains:
            chain.steer_at(accuracy)
        tune(_CONTEST)
        paces[accuracy] = np.log([chain.pace for chain in chains]).mean()
    for chain in chains:
        chain.steer_at(max(paces, key=paces.__getitem__))


def _later(rows: list[Array]) -> list[Array]:
    return rows[len(rows) // 3 :]


def neighbours(chain: Chain, chains: list[Chain]) -> list[Chain]:
    """Those that began at its mode, or have come near it."""
    begun = [other for other in chains if other.draws and chain.draws]
    gaps = [np.mean(_later(other.draws), 0) - np.mean(_later(chain.draws), 0) for other in begun]
    return [
        other
        for other, gap in zip(begun, gaps, strict=True)
        if other.home == chain.home or gap @ np.linalg.solve(chain.spread, gap) < _NEAR * len(gap)
    ]


def learn_axes(chains: list[Chain]) -> None:
    """Where a ridge bends, the draws spread far along axes in which it is narrow at each place.

    The gradients show those. A chain moves along them more slowly, and can then take longer steps:
    its metric is the geometric mean of the two covariances, as in nutpie.
    """
    for chain, group in [(chain, neighbours(chain, chains)) for chain in chains]:
        points = np.array([draw for own in group for draw in _later(own.draws)])
        slopes = np.array([slope for own in group for slope in _later(own.slopes)])
        if len(points) < 2:
            continue
        centred, prior = points - points.mean(0), len(chain.spread)
        chain.spread = (centred.T @ centred + prior * chain.spread) / (len(points) + prior)
        whitened = slopes @ (root := np.linalg.cholesky(chain.spread))
        squares, axes = np.linalg.eigh(whitened.T @ whitened / len(slopes))
        stiffness, axes = np.sqrt(np.maximum(squares, 1.0)), root @ axes
        chain.covariance = (axes * stiffness.mean() / stiffness) @ axes.T
