"""Builds our own C into cached libraries."""

from __future__ import annotations

import functools
import hashlib
import os
import platform
import shlex
import shutil
from collections.abc import Iterable
from pathlib import Path

from .toolchain import BuildFailed, compiler, run_tools

FLAGS_VARIABLE = "PYPESTO_GLOBAL_CFLAGS"
LIBRARY = "library.so"
_FLAGS = ["-std=gnu11", "-O2", "-fno-math-errno", "-fno-trapping-math", "-fPIC", "-Wall", "-Wextra"]


@functools.cache
def _cpu() -> str:
    """Empty where the system does not tell, and the code must then run on any CPU."""
    try:
        with open("/proc/cpuinfo") as file:
            return next((line for line in file if line.startswith(("flags", "Features"))), "")
    except OSError:
        return ""


def _target_flags() -> list[str]:
    if (chosen := os.environ.get(FLAGS_VARIABLE)) is not None:
        return shlex.split(chosen)
    return ["-march=native"] if _cpu() else []


def library_name(stem: str, key: str, files: Iterable[Path]) -> str:
    """Nodes with other CPUs may share the cache, so the CPU's features are part of it."""
    digest = hashlib.sha256(
        repr((key, platform.machine(), _cpu(), _FLAGS, _target_flags())).encode()
    )
    for file in files:
        digest.update(file.read_bytes())
    return f"{stem}_{digest.hexdigest()[:24]}"


def build_library(files: Iterable[Path], scratch: Path, entry: Path) -> None:
    """From the C files among these and those in `scratch`."""
    for file in files:
        shutil.copyfile(file, scratch / file.name)
    try:
        _compile(scratch, _target_flags())
    except BuildFailed as error:
        if "native" not in error.output:
            raise
        _compile(scratch, [])
    shutil.copy(scratch / LIBRARY, entry)


def _compile(scratch: Path, target: list[str]) -> None:
    command, stems = (
        [*compiler(), *_FLAGS, "-ffp-contract=fast", *target],
        sorted(f.stem for f in scratch.glob("*.c")),
    )
    run_tools([[*command, "-c", "-x", "c", f"{stem}.c"] for stem in stems], scratch)
    run_tools([[*command, "-shared", *(f"{stem}.o" for stem in stems), "-o", LIBRARY]], scratch)
