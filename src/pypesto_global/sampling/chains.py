"""Runs nutpie's No-U-Turn sampler in rounds, in axes that earlier draws have whitened."""

from __future__ import annotations

import contextlib
import functools
import importlib
import math
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import RunError
from ..kernel.binding import ffi, lib
from .density import Density
from .modes import Mode


def library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise RunError(
            f"Sampling needs {name.partition('.')[0]}, which cannot be imported ({error}). "
            "Install it with: pip install 'pypesto-global[sample]'"
        ) from None


def _near_zero(n: int, seed: int) -> Array:
    return 1e-3 * np.random.default_rng(seed).standard_normal(n)


class Chain:
    def __init__(self, density: Density, mode: Mode, home: int, rng: np.random.Generator) -> None:
        self._density, self._rng, self.home = density.for_thread(), rng, home
        self.covariance, self._position = mode.covariance, mode.centre
        self.draws: list[Array] = []
        self.heights: list[float] = []  # the log-density at each
        self.n_divergent, self._acceptance = 0, 0.8
        self._error: BaseException | None = None
        self._sampler: Any = None
        self._trace: Any = None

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
        return library("nutpie.compile_pymc").CompiledPyMCModel(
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
        if draws and draws[0].num_rows > n_tuning:
            points = np.array(draws[0]["w"].to_pylist()[n_tuning:])
            self.draws += list(origin + points @ root.T)
            self.heights += facts[0]["logp"].to_pylist()[n_tuning:]
            self.n_divergent += (count := sum(facts[0]["diverging"].to_pylist()[n_tuning:]))
            if count > 0.005 * len(points):
                self._acceptance = min(1 - (1 - self._acceptance) / 2, 0.97)
            self._position = self.draws[-1]


def run_round(
    chains: list[Chain], n_tuning: int, n_draws: int, cores: int, has_time: Callable[[], bool]
) -> None:
    """Then each chain learns its axes from all that began at the same mode."""
    waiting, running = list(chains), list[Chain]()
    try:
        while (waiting or running) and has_time():
            while waiting and len(running) < cores:
                running.append(waiting.pop(0))
                running[-1].start(n_tuning, n_draws)
            for chain in [chain for chain in running if chain.is_done_soon()]:
                running.remove(chain)
                chain.collect()
    finally:
        for chain in running:
            chain.collect()
    for chain in chains:
        own = [np.array(c.draws) for c in chains if c.home == chain.home and c.draws]
        if own:
            centred, prior = np.vstack([d - d.mean(0) for d in own]), 2 * len(chain.covariance)
            chain.covariance = (centred.T @ centred + prior * chain.covariance) / (
                len(centred) + prior
            )
