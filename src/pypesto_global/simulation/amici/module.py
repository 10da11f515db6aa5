"""AMICI's compiled model of a lowered model, from the cache."""

from __future__ import annotations

import functools
import hashlib
import platform
import shutil
import sysconfig
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import amici

from ...cores import available_bytes, available_cores
from ...errors import InputError
from ...interruptions import Background
from ...problem.lowering.lowered_model import LoweredModel
from ...waiting import say, waiting
from ..building.cache import CACHE_VARIABLE, cached, has_entry
from .derivation import write_sources
from .package import build_package
from .source_equations import SOURCES
from .version import VERSION

_GENERATOR_VERSION = 10  # Raise it when the same model would give other code.
# Of a build, a little below what AMICI's symbolic work alone took on models of 35 and 500 states.
_LEAST_BYTES, _BYTES_PER_SYMBOL = 2.8e8, 2e4


def model_name(lowered: LoweredModel) -> str:
    toolchain: tuple[object, ...] = (
        _GENERATOR_VERSION,
        VERSION,
        sysconfig.get_config_var("EXT_SUFFIX"),
        platform.machine(),
    )
    if "<event " in lowered.sbml or "<geq/>" in lowered.sbml:
        toolchain += (Path(__file__).with_name("close_roots.h").read_text(),)
    return "model_" + hashlib.sha256(repr((lowered.digest, toolchain)).encode()).hexdigest()[:24]


def is_built(lowered: LoweredModel) -> bool:
    return has_entry(model_name(lowered))


def _load(name: str, entry: Path) -> Any:
    module = amici.import_model_module(name, entry)
    module.get_model()
    return module


def load_module(lowered: LoweredModel, meanwhile: Callable[[], None] | None = None) -> Any:
    """The compiled model's module. Unless the cache has it, a spare core does `meanwhile`."""
    name = model_name(lowered)

    def fill(scratch: Path, entry: Path) -> None:
        start = _write_sources(lowered, name, scratch)
        package = Background(functools.partial(_package, name, start, scratch, entry))
        try:
            if meanwhile and available_cores() > 1:
                meanwhile()
            package.result()
        finally:
            package.cancel()

    return cached(name, functools.partial(_load, name), fill)


def _write_sources(lowered: LoweredModel, name: str, folder: Path) -> float:
    """Returns when it began."""
    check_memory(lowered)
    say("Compiling the model with AMICI. This happens once, and takes 3 s to a few minutes.")
    start = time.monotonic()
    with waiting("deriving the model's equations"):
        try:
            write_sources(lowered, name, folder)
        except RecursionError:
            raise InputError("The model's formulas are nested too deeply for AMICI.") from None
    return start


def check_memory(lowered: LoweredModel) -> None:
    n_symbols = lowered.sbml.count("<ci>")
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
