"""Passes arrays and structures to the kernel. Its calls release the interpreter's lock."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ._kernel import ffi, lib

__all__ = [
    "INTEGRATOR",
    "blas",
    "crew_of",
    "distribution",
    "ffi",
    "lib",
    "numbers_at",
    "owned",
    "pointer_to",
    "structure",
]

# What is compiled with each model.
INTEGRATOR = (
    Path(__file__).with_name("simulator.h"),
    *sorted(Path(__file__).with_name("integrator").iterdir()),
)
_DTYPES = {"double *": np.float64, "int *": np.intc}


def pointer_to(values: Any, kind: str = "double *") -> Any:
    """It keeps the array alive. One of the right type and order is shared, and any other copied."""
    return ffi.from_buffer(kind.replace(" *", "[]"), np.ascontiguousarray(values, _DTYPES[kind]))


def numbers_at(pointer: Any, count: int) -> Array:
    """A view, valid while the pointer's owner lives."""
    return np.frombuffer(ffi.buffer(pointer, 8 * count))


@functools.cache
def _field_kinds(name: str) -> dict[str, str]:
    return {field: about.type.cname for field, about in ffi.typeof(name).fields}


def _keeping(pointer: Any, needs: object) -> Any:
    # A destructor must run no Python code, which would take a pending Ctrl-C and drop it.
    return ffi.gc(pointer, {"needs": needs}.get)


def structure(name: str, **fields: Any) -> Any:
    """A pointer to a new structure, which keeps alive all that its fields point to."""
    for field, value in fields.items():
        if (kind := _field_kinds(name)[field]) in _DTYPES and not isinstance(value, ffi.CData):
            fields[field] = pointer_to(value, kind)
    return _keeping(ffi.new(f"{name} *", fields), fields)


def distribution(name: str) -> Any:
    """The kernel's half of a distribution of the noise."""
    if (found := lib.distribution_named(name.encode())) == ffi.NULL:
        raise KeyError(name)
    return found


def owned(pointer: Any, free: Any, *needs: Any) -> Any:
    """What the kernel has allocated. It is freed when it is dropped, and before its `needs`."""
    if pointer == ffi.NULL:
        raise MemoryError("The kernel has no memory for a problem of this size.")
    return ffi.gc(_keeping(pointer, needs), free)


@contextlib.contextmanager
def crew_of(size: int) -> Iterator[Any]:
    """The kernel's Crew, with this thread as one of them."""
    if size < 2:
        yield ffi.NULL
        return
    crew = owned(lib.new_crew(size), lib.free_crew)
    with contextlib.ExitStack() as stack:
        try:
            for _ in range(size - 1):
                (helper := threading.Thread(target=lib.help, args=(crew,), daemon=True)).start()
                stack.callback(helper.join)
            yield crew
        finally:
            lib.dismiss(crew)


@functools.cache
def blas() -> Any:
    from scipy.linalg import cython_blas

    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    opened = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    capsules = cython_blas.__pyx_capi__
    routines = {
        name: ffi.cast(kind, opened(capsules[name], name_of(capsules[name])))
        for name, kind in _field_kinds("Blas").items()
    }
    return structure("Blas", **routines)
