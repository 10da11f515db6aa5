"""Runs nutpie's No-U-Turn sampler in rounds, in axes that earlier draws have whitened."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import importlib
import math
import os
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import RunError
from ...kernel.binding import ffi, lib
from .density import PosteriorDensity
from .modes import Mode

_TURN_SECONDS = 0.5  # that a chain runs while others wait for its core
_one_at_a_time = threading.Lock()  # A chain that is told to pause still finishes its draw.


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


def library(name: str) -> Any:
    try:
        return _imported(name)
    except ImportError as error:
        raise RunError(
            f"Sampling needs {name.partition('.')[0]}, which cannot be imported ({error}). "
            "Install it with: pip install 'pypesto-global[sample]'"
        ) from None


def _near_zero(n: int, seed: int) -> Array:
    return 1e-3 * np.random.default_rng(seed).standard_normal(n)


class Chain:
    def __init__(
        self, density: PosteriorDensity, mode: Mode, home: int, rng: np.random.Generator
    ) -> None:
        self._density, self._rng, self.home = density.for_thread(), rng, home
        self.covariance, self._position = mode.covariance, mode.centre
        self.draws: list[Array] = []
        self.heights: list[float] = []  # the log-density at each
        self.n_divergent, self._acceptance = 0, 0.8
        self._error: BaseException | None = None
        self._sampler: Any = None
        self._trace: Any = None
        self.tuning_draws: list[tuple[Array, float]] = []  # the later half of those of this round

    def forget(self) -> None:
        self.draws, self.heights, self.n_divergent = [], [], 0

    def start(self, n_tuning: int, n_draws: int) -> None:
        root, origin = np.linalg.cholesky(self.covariance).astype(float), self._position
        self._round = root, origin, n_tuning
        is_compiled = self._density.is_safe_on_threads
        model = (self._in_kernel if is_compiled else self._in_python)(origin, root)
        self._sampler = library("nutpie").sample(
            model,
            draws=n_draws,
            tune=n_tuning,
            chains=1,
            cores=1,
            seed=int(self._rng.integers(2**62)),
            target_accept=self._acceptance,
            progress_bar=False,
            blocking=False,
            return_raw_trace=True,
        )

    def _in_kernel(self, origin: Array, root: Array) -> Any:
        """nutpie's model for compiled functions, which it calls without the interpreter's lock."""
        target, n = self._density.in_kernel(origin, root), len(origin)
        density, keep = (
            SimpleNamespace(address=int(ffi.cast("uintptr_t", ffi.addressof(lib, name))))
            for name in ("log_density_of", "keep_position")
        )
        kind = library("nutpie.compile_pymc").CompiledPyMCModel
        fields = {field.name for field in dataclasses.fields(kind)}
        return kind(
            **{name: {} for name in fields & {"shared_var_keys"}},  # Older versions lack it.
            dims={},
            compiled_logp_func=density,
            compiled_expand_func=keep,
            initial_point_func=functools.partial(_near_zero, n),
            shared_data={},
            user_data=np.frombuffer(ffi.buffer(target), np.uint8),  # which keeps the target alive
            n_expanded=n,
            shape_info=(["w"], [slice(n)], [(n,)]),
            logp_func=None,
            expand_func=None,
            _n_dim=n,
            _shapes={"w": (n,)},
            _coords={},
        )

    def _in_python(self, origin: Array, root: Array) -> Any:
        def log_density(w: Array) -> tuple[float, Array]:
            try:
                with _one_at_a_time:
                    value, slopes = self._density.with_gradient(origin + root @ w)
            except BaseException as error:  # It cannot cross nutpie's threads.
                self._error = self._error or error
                return -math.inf, 0 * w
            return value, slopes @ root

        return library("nutpie.compiled_pyfunc").from_pyfunc(
            len(origin),
            lambda: log_density,
            lambda *_: lambda w: {"w": w},
            [np.dtype(float)],
            [origin.shape],
            ["w"],
            make_initial_point_fn=functools.partial(_near_zero, len(origin)),
        )

    def take_turn(self, n_tuning: int, n_draws: int) -> None:
        if self._sampler is None:
            self.start(n_tuning, n_draws)
        else:
            self._sampler.resume()

    def pause(self) -> None:
        self._sampler.pause()

    def is_done_soon(self) -> bool:
        with contextlib.suppress(TimeoutError), self._own_errors():
            self._trace = self._sampler.wait(timeout=0.01)
        return bool(self._error or self._trace)

    @contextlib.contextmanager
    def _own_errors(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            self._sampler = None
            self._density.check_memory()
            raise self._error or RunError(f"The sampler failed: {error}") from None

    def collect(self) -> None:
        """Ends the round, whether or not it is done."""
        if self._sampler is None:
            return
        with self._own_errors():
            draws, facts = (self._trace or self._sampler.abort()).get_arrow_trace()
        self._sampler = self._trace = None
        if self._error:
            raise self._error
        root, origin, n_tuning = self._round
        self._density.check_memory()
        if not (draws and draws[0].num_rows):
            return
        every = origin + np.array(draws[0]["w"].to_pylist()) @ root.T
        heights = facts[0]["logp"].to_pylist()
        self.tuning_draws = list(zip(every, heights, strict=False))[len(every) // 2 : n_tuning]
        if len(points := every[n_tuning:]):
            self.draws += list(points)
            self.heights += heights[n_tuning:]
            self.n_divergent += (count := sum(facts[0]["diverging"].to_pylist()[n_tuning:]))
            if count > 0.005 * len(points):
                self._acceptance = min(1 - (1 - self._acceptance) / 2, 0.97)
            self._position = self.draws[-1]


def run_round(
    chains: list[Chain], n_tuning: int, n_draws: int, cores: int, has_time: Callable[[], bool]
) -> None:
    """They take turns on the cores, so that all have got as far whenever the time is up.

    Then each chain learns its axes from all that began at the same mode.
    """
    waiting, running = list(chains), dict[Chain, float]()  # since when
    try:
        while (waiting or running) and has_time():
            while waiting and len(running) < cores:
                running[chain := waiting.pop(0)] = time.monotonic()
                chain.take_turn(n_tuning, n_draws)
            for chain, since in list(running.items()):
                if chain.is_done_soon():
                    del running[chain]
                    chain.collect()
                elif waiting and time.monotonic() > since + _TURN_SECONDS:
                    del running[chain]
                    chain.pause()
                    waiting.append(chain)
    finally:
        with contextlib.ExitStack() as stack:  # Each ends, even if another has failed.
            for chain in (*running, *waiting):
                stack.callback(chain.collect)
    for chain in chains:
        own = [np.array(c.draws) for c in chains if c.home == chain.home and c.draws]
        if own:
            centred, prior = np.vstack([d - d.mean(0) for d in own]), 2 * len(chain.covariance)
            chain.covariance = (centred.T @ centred + prior * chain.covariance) / (
                len(centred) + prior
            )
