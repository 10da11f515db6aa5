"""The cache of compiled models. A model appears in it whole, by a rename, or not at all."""

from __future__ import annotations

import contextlib
import hashlib
import os
import platform
import shutil
import sys
import sysconfig
import tempfile
import threading
import time
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import amici
import platformdirs
import sympy as sp
from filelock import FileLock

from ..errors import InputError, RunError
from ..reading.formulas import deep_recursion
from .compiler import compile_model, require_compiler
from .lowering import Blueprint

CACHE_VARIABLE = "PYPESTO_GLOBAL_CACHE"
_GENERATOR_VERSION = 1  # Raise it when the same blueprint would give other code.


def cache_folder() -> Path:
    chosen = os.environ.get(CACHE_VARIABLE)
    folder = Path(chosen) if chosen else platformdirs.user_cache_path("pypesto-global")
    return folder.expanduser().absolute()


def model_name(blueprint: Blueprint) -> str:
    with deep_recursion():
        channels = [
            (c.id, sp.srepr(c.formula), sp.srepr(c.noise), c.transformation, c.distribution)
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
    root = cache_folder()
    if module := _try_import(root, name):
        return module
    require_compiler()
    try:
        root.mkdir(parents=True, exist_ok=True)
        # The system releases this lock when its holder is killed.
        with FileLock(root / f"{name}.lock"):
            if module := _try_import(root, name):
                return module
            _compile_into(root, name, blueprint)
    except OSError as error:
        raise RunError(
            f"The model cache {root} cannot be written: {error}. Set {CACHE_VARIABLE} to a "
            "writable folder."
        ) from error
    return amici.import_model_module(name, root / name)


def _try_import(root: Path, name: str) -> Any:
    try:
        return amici.import_model_module(name, root / name)
    except (ImportError, OSError, ValueError, SyntaxError):
        return None  # absent, damaged, or linked to an environment that is gone


def _compile_into(root: Path, name: str, blueprint: Blueprint) -> None:
    for leftover in root.glob(f"{name}*"):
        if leftover.is_dir():
            shutil.rmtree(leftover, ignore_errors=True)
    staged = Path(tempfile.mkdtemp(prefix=f"{name}.partial-", dir=root))
    try:
        # CMake and SWIG fail on some paths, so the build does not run in the user's folder.
        with _heartbeat(), tempfile.TemporaryDirectory(prefix="pypesto-global-") as build:
            compile_model(blueprint, name, Path(build), root / f"{name}.log")
            shutil.copytree(Path(build) / name, staged / name)
        staged.chmod(0o755)
        staged.rename(root / name)
    except RecursionError:
        raise InputError("The model's formulas are nested too deeply for AMICI.") from None
    finally:
        shutil.rmtree(staged, ignore_errors=True)


@contextlib.contextmanager
def _heartbeat() -> Iterator[None]:
    def say(text: str) -> None:
        print(text, file=sys.stderr, flush=True)

    def beat() -> None:
        while not done.wait(10):
            say(f"  still compiling, {time.monotonic() - start:.0f} s")

    say("Compiling the model with AMICI. This happens once, and takes 15 s to a few minutes.")
    start, done = time.monotonic(), threading.Event()
    thread = threading.Thread(target=beat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
    say(f"Compiled in {time.monotonic() - start:.0f} s.")
