"""AMICI's compiled model of a blueprint, from the cache."""

from __future__ import annotations

import functools
import hashlib
import platform
import shutil
import sysconfig
import time
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Any

import amici
import sympy as sp

from ..building.cache import cached
from ..codegen.library import generated_model
from ..codegen.sources import SOURCES
from ..cores import available_cores
from ..errors import InputError
from ..lowering.blueprint import Blueprint
from ..reading.formulas import deep_recursion
from ..waiting import say, waiting
from .amici_build import build_package
from .compiler import write_sources

_GENERATOR_VERSION = 9  # Raise it when the same blueprint would give other code.


def model_name(blueprint: Blueprint) -> str:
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
            for c in blueprint.channels
        ]
    content = (blueprint.sbml, blueprint.fixed, channels)
    toolchain = (
        _GENERATOR_VERSION,
        metadata.version("amici"),
        sysconfig.get_config_var("EXT_SUFFIX"),
        platform.machine(),
    )
    return "model_" + hashlib.sha256(repr((content, toolchain)).encode()).hexdigest()[:24]


def load_module(blueprint: Blueprint, name: str, n_conditions: int) -> Any:
    """The compiled model's module; compiles it unless the cache has one that loads."""

    def load(entry: Path) -> Any:
        module = amici.import_model_module(name, entry)
        module.get_model()
        return module

    return cached(name, load, functools.partial(_compile, blueprint, name, n_conditions))


def _compile(blueprint: Blueprint, name: str, n_conditions: int, scratch: Path, entry: Path) -> None:
    say("Compiling the model with AMICI. This happens once, and takes 5 s to a few minutes.")
    start = time.monotonic()
    with waiting("still compiling"):
        try:
            write_sources(blueprint, name, scratch)
        except RecursionError:
            raise InputError("The model's formulas are nested too deeply for AMICI.") from None
        with ThreadPoolExecutor(1) as beside:
            if available_cores() > 1:  # Whatever it raises comes again when the search asks.
                beside.submit(generated_model, scratch, name, n_conditions)
            build_package(scratch, name)
    shutil.copytree(scratch / name, entry / name)
    for source in (*scratch.glob("*.cpp"), *scratch.glob("*.h")):
        if source.stem in (*SOURCES, name):
            shutil.copy(source, entry)
    say(f"Compiled in {time.monotonic() - start:.0f} s.")
