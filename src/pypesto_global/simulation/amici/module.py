"""AMICI's compiled model of a lowered_model, from the cache."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import platform
import shutil
import sysconfig
import time
from importlib import metadata
from pathlib import Path
from typing import Any

import amici
import sympy as sp

from ...cores import available_bytes, available_cores
from ...errors import InputError, RunError
from ...interruptions import Background
from ...problem.equations.graph import Declined
from ...problem.lowering.lowered_model import LoweredModel
from ...problem.reading.formulas import deep_recursion
from ...waiting import say, waiting
from ..building.cache import CACHE_VARIABLE, cached
from ..building.toolchain import compiler
from ..generated.library import generated_model
from .derivation import write_sources
from .package import build_package
from .sources import SOURCES

_GENERATOR_VERSION = 9  # Raise it when the same lowered_model would give other code.
# Of a build, a little below what AMICI's symbolic work alone took on models of 35 and 500 states.
_LEAST_BYTES, _BYTES_PER_SYMBOL = 2.8e8, 2e4


def model_name(lowered_model: LoweredModel) -> str:
    with deep_recursion():
        channels = [
            (
                c.id,
                sp.srepr(c.formula),
                sp.srepr(c.noise),
                c.transformation,
                c.distribution,
                c.noise_from,
            )
            for c in lowered_model.channels
        ]
    content = (lowered_model.sbml, lowered_model.fixed, channels)
    toolchain = (
        _GENERATOR_VERSION,
        metadata.version("amici"),
        sysconfig.get_config_var("EXT_SUFFIX"),
        platform.machine(),
    )
    return "model_" + hashlib.sha256(repr((content, toolchain)).encode()).hexdigest()[:24]


def _load(name: str, entry: Path) -> Any:
    module = amici.import_model_module(name, entry)
    module.get_model()
    return module


def load_module(lowered_model: LoweredModel, name: str, n_conditions: int) -> Any:
    """The compiled model's module; compiles it unless the cache has one that loads."""

    def fill(scratch: Path, entry: Path) -> None:
        start = _write_sources(lowered_model, name, scratch)
        package = Background(functools.partial(_package, name, start, scratch, entry))
        try:
            if available_cores() > 1:
                with contextlib.suppress(Declined, RunError):  # It comes again when a search asks.
                    generated_model(scratch, name, n_conditions)
            package.result()
        finally:
            package.cancel()

    return cached(name, functools.partial(_load, name), fill)


def begin_module(lowered_model: LoweredModel, name: str, sources: Path) -> Background[Any]:
    """Leaves AMICI's sources in a folder, and compiles them in the background."""
    compiler()
    start = _write_sources(lowered_model, name, sources)

    def fill(scratch: Path, entry: Path) -> None:
        shutil.copytree(sources, scratch, dirs_exist_ok=True)
        _package(name, start, scratch, entry)

    return Background(lambda: cached(name, functools.partial(_load, name), fill))


def _write_sources(lowered_model: LoweredModel, name: str, folder: Path) -> float:
    """Returns when it began."""
    _check_memory(lowered_model)
    say("Compiling the model with AMICI. This happens once, and takes 3 s to a few minutes.")
    start = time.monotonic()
    with waiting("deriving the model's equations"):
        try:
            write_sources(lowered_model, name, folder)
        except RecursionError:
            raise InputError("The model's formulas are nested too deeply for AMICI.") from None
    return start


def _check_memory(lowered_model: LoweredModel) -> None:
    n_symbols = lowered_model.sbml.count("<ci>")
    needed, available = _LEAST_BYTES + _BYTES_PER_SYMBOL * n_symbols, available_bytes()
    if needed > available:
        raise InputError(
            f"The model's formulas have {n_symbols:,} symbols, and building it needs at least "
            f"{needed / 1e9:.1f} GB of memory, where there are {available / 1e9:.1f} GB. "
            "Give the job "
            "more, or build it with `pypesto-global check` on a larger machine that shares "
            f"{CACHE_VARIABLE}."
        )


def _package(name: str, start: float, scratch: Path, entry: Path) -> None:
    with waiting("still compiling"):
        build_package(scratch, name)
    shutil.copytree(scratch / name, entry / name)
    for source in (*scratch.glob("*.cpp"), *scratch.glob("*.h")):
        if source.stem in (*SOURCES, name):
            shutil.copy(source, entry)
    say(f"Compiled in {time.monotonic() - start:.0f} s.")
