"""Every use of a name that AMICI keeps private. A test says which one a new version lacks."""

from __future__ import annotations

import ctypes
import functools
import importlib
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import RunError

NAMES = {
    "run_simulation": "amici._installation.amici",
    "run_simulations": "amici._installation.amici",
    "ExpDataPtrVector": "amici._installation.amici",
    "DoubleVector": "amici._installation.amici",
    "ParameterMapping": "amici.sim._parameter_mapping",
    "ParameterMappingForCondition": "amici.sim._parameter_mapping",
}
_Pointers = ctypes.c_size_t * 2


@functools.cache
def private(name: str) -> Any:
    try:
        return getattr(importlib.import_module(NAMES[name]), name)
    except (ImportError, AttributeError) as error:
        raise RunError(f"This version of AMICI lacks {NAMES[name]}.{name}.") from error


def run_bare(solver: Any, edatas: list[Any], model: Any, threads: int = 1) -> Any:
    """AMICI's public run functions log each failure and wrap each result, at a cost."""
    if threads > 1 and len(edatas) > 1:
        pointers = private("ExpDataPtrVector")(edatas)
        return private("run_simulations")(solver, pointers, model, False, threads)
    return (private("run_simulation")(solver, edata, model) for edata in edatas)


def view(vector: Any) -> Array:
    """The numbers of a C++ vector, valid while its owner lives.

    numpy would fetch them one at a time, and AMICI's own `stdVec2ndarray` crashes in 1.1.0. Every
    C++ library starts a vector with pointers to its first and past its last element.
    """
    if isinstance(vector, private("DoubleVector")) and (size := len(vector)):
        begin, end = _Pointers.from_address(int(vector.this))
        if end - begin == 8 * size:
            return np.frombuffer(memoryview((ctypes.c_double * size).from_address(begin)))
    return np.asarray(vector)


def keep_floats(importer: Any) -> None:
    """As fractions, decimal powers grow beyond what C++ holds."""
    importer._mathml_parser.floats_as_rationals = False
