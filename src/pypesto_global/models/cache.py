"""The cache of compiled models. A model appears in it whole, by a rename, or not at all."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import platform
import shutil
import sysconfig
import tempfile
import time
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

import amici
import platformdirs
import sympy as sp

from ..errors import InputError, RunError
from ..reading.formulas import deep_recursion
from ..waiting import say, waiting
from .amici_build import build_package
from .compiler import write_sources
from .locking import locked
from .lowering import Blueprint
from .sources import SOURCES
from .toolchain import BuildFailed, compiler

CACHE_VARIABLE = "PYPESTO_GLOBAL_CACHE"
_GENERATOR_VERSION = 3  # Raise it when the same blueprint would give other code.
# absent, damaged, or linked to an environment that is gone
_UNLOADABLE = (ImportError, OSError, ValueError, SyntaxError, AttributeError)
Entry = TypeVar("Entry")


def cache_folder() -> Path:
    chosen = os.environ.get(CACHE_VARIABLE)
    folder = Path(chosen) if chosen else platformdirs.user_cache_path("pypesto-global")
    return folder.expanduser().absolute()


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


def load_module(blueprint: Blueprint, name: str) -> Any:
    """The compiled model's module; compiles it unless the cache has one that loads."""

    def load(entry: Path) -> Any:
        module = amici.import_model_module(name, entry)
        module.get_model()
        return module

    return cached(name, load, functools.partial(_compile, blueprint, name))


def cached(name: str, load: Callable[[Path], Entry], fill: Callable[[Path, Path], None]) -> Entry:
    """The entry, loaded. `fill` gets a scratch folder, and the folder that becomes the entry."""
    root = cache_folder()
    with contextlib.suppress(*_UNLOADABLE):
        return load(root / name)
    compiler()
    try:
        root.mkdir(parents=True, exist_ok=True)
        with locked(root / f"{name}.lock"):
            with contextlib.suppress(*_UNLOADABLE):
                return load(root / name)
            _fill(root, name, fill)
    except BuildFailed as error:
        (log := root / f"{name}.log").write_text(error.output)
        raise RunError(
            f"The C++ compiler could not build the model: {error}\nThe full output is in {log}."
        ) from None
    except OSError as error:
        raise RunError(
            f"The model cache {root} cannot be written: {error}. Set {CACHE_VARIABLE} to a "
            "writable folder."
        ) from error
    return load(root / name)


def _fill(root: Path, name: str, fill: Callable[[Path, Path], None]) -> None:
    for leftover in (root / name, *root.glob(f"{name}.partial-*")):
        shutil.rmtree(leftover, ignore_errors=True)
    staged = Path(tempfile.mkdtemp(prefix=f"{name}.partial-", dir=root))
    try:
        # CMake and SWIG fail on some paths, so the build does not run in the user's folder.
        with tempfile.TemporaryDirectory(prefix="pypesto-global-") as scratch:
            fill(Path(scratch), staged)
        staged.chmod(0o755)
        staged.rename(root / name)
    except OSError:
        if not (root / name).exists():  # Else a builder that passed us by was first.
            raise
    finally:
        shutil.rmtree(staged, ignore_errors=True)


def _compile(blueprint: Blueprint, name: str, scratch: Path, entry: Path) -> None:
    say("Compiling the model with AMICI. This happens once, and takes 5 s to a few minutes.")
    start = time.monotonic()
    with waiting("still compiling"):
        try:
            write_sources(blueprint, name, scratch)
        except RecursionError:
            raise InputError("The model's formulas are nested too deeply for AMICI.") from None
        build_package(scratch, name)
    shutil.copytree(scratch / name, entry / name)
    for source in (*scratch.glob("*.cpp"), *scratch.glob("*.h")):
        if source.stem in (*SOURCES, name):
            shutil.copy(source, entry)
    say(f"Compiled in {time.monotonic() - start:.0f} s.")
