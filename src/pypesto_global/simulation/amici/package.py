"""Builds AMICI's sources of a model into an importable package.

AMICI's own build runs CMake and SWIG, and parses the same headers 25 times. All that the package
needs is one function that makes the model, so we compile the sources in a few units with such a
function and link them to the simulator that is already installed. That takes a quarter of the
time. Where the toolchain does not allow it, AMICI's own build takes over.
"""

from __future__ import annotations

import os
import re
import shlex
import sys
import sysconfig
from pathlib import Path

from ..building.toolchain import BuildFailed, compiler, run_tools
from .private import installation

# The functions that run at every step. In a small model, even they take little time.
_AT_EVERY_STEP = re.compile(r"w|xdot|root|dwd[wxp]|dxdotd\w+")
_SMALL_BYTES = 100_000
_UNIT_BYTES = {"-O0": 600_000, "-O1": 300_000}  # of source, from which a further unit pays
_FACTORY = """
#include "{name}.cpp"
#include "{name}.h"
#include <Python.h>
#include "swigpyrun.h"

extern "C" PyObject *new_model() {{
    swig_type_info *type = SWIG_TypeQuery("std::unique_ptr< amici::Model > *");
    if (!type) return PyErr_Format(PyExc_ImportError, "AMICI was built with another SWIG");
    auto *model = new std::unique_ptr<amici::Model>(new amici::model_{name}::Model_{name}());
    return SWIG_NewPointerObj(model, type, SWIG_POINTER_OWN);
}}
"""
_PACKAGE = """
import ctypes
from pathlib import Path

import amici.sim.sundials

extension_path = Path(__file__).with_name("model.so")
_new_model = ctypes.PyDLL(str(extension_path)).new_model
_new_model.restype = ctypes.py_object


def get_model():
    model = _new_model()
    model.module = _self
    return model
"""


def build_package(folder: Path, name: str) -> None:
    """Leave the importable package `name` in `folder`. Raises BuildFailed."""
    try:
        _build_directly(folder, name)
    except BuildFailed:
        setup = [sys.executable, "setup.py", "build_ext", f"--build-lib={folder}"]
        run_tools([[*setup, "--build-temp=build"]], folder)


def _build_directly(folder: Path, name: str) -> None:
    home, library = installation()
    flags = ["-std=c++20", "-ffp-contract=off", "-DNDEBUG", "-fPIC", "-w"]
    flags += [f"-I{home / 'include'}"]
    flags += [f"-I{sysconfig.get_path('include')}", *_amicis_definitions(home)]
    flags += shlex.split(os.environ.get("AMICI_CXXFLAGS", ""))
    run_tools([[os.environ.get("SWIG", "swig"), "-python", "-external-runtime"]], folder)
    _check_swig(folder, library)
    units = _write_units(folder, name)
    run_tools([[*compiler(), level, *flags, "-c", unit] for unit, level in units.items()], folder)
    objects = [unit.replace(".cc", ".o") for unit in units]
    run_tools([[*compiler(), "-shared", *objects, str(library), "-o", f"{name}/model.so"]], folder)
    (folder / name / "__init__.py").write_text(_PACKAGE)


def _amicis_definitions(home: Path) -> list[str]:
    """They change the layout of its classes."""
    targets = "".join(file.read_text() for file in home.glob("lib*/cmake/Amici/AmiciTargets.cmake"))
    return ["-DHAS_BOOST_CHRONO"] * bool(re.search(r"BOOL:(1|ON|TRUE)>:HAS_BOOST_CHRONO", targets))


def _check_swig(folder: Path, library: Path) -> None:
    """Only modules with the same version of SWIG's runtime know each other's types."""
    header = (folder / "swigpyrun.h").read_text()
    version = re.search(r'define SWIG_RUNTIME_VERSION "(\d+)"', header)
    if not version or f"swig_runtime_data{version[1]}" not in sys.modules:
        raise BuildFailed(f"error: {library} was built with another version of SWIG")


def _shared_out(sizes: dict[Path, int], level: str) -> list[tuple[str, list[Path]]]:
    count = min(1 + sum(sizes.values()) // _UNIT_BYTES[level], len(sizes))
    units: list[list[Path]] = [[] for _ in range(count)]
    for file in sorted(sizes, key=lambda file: (-sizes[file], file)):
        min(units, key=lambda unit: sum(map(sizes.__getitem__, unit))).append(file)
    return [(level, files) for files in units]


def _write_units(folder: Path, name: str) -> dict[str, str]:
    """Each with its level of optimization. The first has the model's class."""
    skipped = ("main", "wrapfunctions", name)
    sizes = {file: file.stat().st_size for file in folder.glob("*.cpp") if file.stem not in skipped}
    hot = {file: size for file, size in sizes.items() if _AT_EVERY_STEP.fullmatch(file.stem)}
    hot = hot if sum(hot.values()) >= _SMALL_BYTES else {}
    units = _shared_out({f: size for f, size in sizes.items() if f not in hot}, "-O0")
    units += _shared_out(hot, "-O1")
    # Each function's headers define the model's symbols as macros, each in its own way.
    headers = [
        header for header in folder.glob("*.h") if header.stem not in (*skipped, "swigpyrun")
    ]
    macros = {
        m for header in headers for m in re.findall(r"^#define (\w+)", header.read_text(), re.M)
    }
    (folder / "forget.inc").write_text("".join(f"#undef {macro}\n" for macro in sorted(macros)))
    for number, (_, files) in enumerate(units):
        text = "".join(f'#include "{file.name}"\n#include "forget.inc"\n' for file in files)
        (folder / f"unit{number}.cc").write_text(_FACTORY.format(name=name) * (not number) + text)
    return {f"unit{number}.cc": level for number, (level, _) in enumerate(units)}
