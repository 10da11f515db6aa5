"""Builds our own C into cached libraries, and mirrors its structures for ctypes."""

from __future__ import annotations

import ctypes
import functools
import hashlib
import os
import platform
import re
import shlex
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from .toolchain import BuildFailed, compiler, run_tool

FLAGS_VARIABLE = "PYPESTO_GLOBAL_CFLAGS"
LIBRARY = "library.so"
_FLAGS = ["-std=gnu11", "-O2", "-fno-math-errno", "-fno-trapping-math", "-fPIC", "-w"]
_SCALARS = {"int": ctypes.c_int, "double": ctypes.c_double}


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


class Structure(ctypes.Structure):
    """Takes arrays and other structures for its pointers, and keeps them alive in `held`."""

    pointed: dict[str, str]

    def __init__(self, **fields: Any) -> None:
        super().__init__()
        self.held: dict[str, Any] = {}
        self.update(**fields)

    def update(self, **fields: Any) -> None:
        for name, value in fields.items():
            if self.pointed.get(name) in _SCALARS:
                array = np.ascontiguousarray(value, _SCALARS[self.pointed[name]])
                self.held[name], value = array, array.ctypes.data
            elif name in self.pointed:
                self.held[name] = value
                is_data = isinstance(value, ctypes.Structure | ctypes.Array)
                value = ctypes.addressof(value) if is_data else ctypes.cast(value, ctypes.c_void_p)
            getattr(type(self), name).__set__(self, value)


@functools.cache
def structure(header: Path, name: str) -> type[Structure]:
    """The header must declare one number or pointer per statement."""
    text = re.sub(r"/\*.*?\*/", "", header.read_text(), flags=re.S)
    (body,) = re.findall(rf"typedef struct {{([^}}]*)}} {name};", text)
    fields = re.findall(r"(\w+) (\*?)(\w+);", body)
    members = {
        "_fields_": [(n, ctypes.c_void_p if star else _SCALARS[kind]) for kind, star, n in fields],
        "pointed": {n: kind for kind, star, n in fields if star},
    }
    return type(name, (Structure,), members)
