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

from .toolchain import BuildFailed, compiler, run_tool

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


def library_name(stem: str, files: Iterable[Path]) -> str:
    """Nodes with other CPUs may share the cache, so the CPU's features are part of it."""
    digest = hashlib.sha256(repr((platform.machine(), _cpu(), _FLAGS, _target_flags())).encode())
    for file in files:
        digest.update(file.read_bytes())
    return f"{stem}_{digest.hexdigest()[:24]}"


def build_library(files: Iterable[Path], scratch: Path, entry: Path) -> None:
    """From the C files among these and those in `scratch`."""
    for file in files:
        shutil.copyfile(file, scratch / file.name)
    sources = [word for file in sorted(scratch.glob("*.c")) for word in ("-x", "c", file.name)]
    command = [*compiler(), *_FLAGS, "-ffp-contract=fast", "-shared", *sources, "-o", LIBRARY]
    try:
        run_tool([*command, *_target_flags()], scratch)
    except BuildFailed as error:
        if "native" not in error.output:
            raise
        run_tool(command, scratch)
    shutil.copy(scratch / LIBRARY, entry)
