"""pyPESTO's HDF5 file of a result. It is made in memory, since HDF5 crashes on a full disk."""

from __future__ import annotations

import io

import h5py
import pypesto
from pypesto import store

from .summary import FORMAT_VERSION


class _InMemory(io.BytesIO):
    def __fspath__(self) -> str:
        """pyPESTO's writers make the file's folder first."""
        return "."


def as_hdf5(result: pypesto.Result) -> bytes:
    image = _InMemory()
    with h5py.File(image, "w") as file:
        file.attrs["pypesto_global_format_version"] = FORMAT_VERSION
    parts = [
        (store.ProblemHDF5Writer, result.problem),
        (store.OptimizationResultHDF5Writer, result),
    ]
    if result.profile_result.list:
        parts.append((store.ProfileResultHDF5Writer, result))
    if isinstance(result.sample_result, pypesto.McmcPtResult):
        parts.append((store.SamplingResultHDF5Writer, result))
    for kind, content in parts:
        writer = kind("")
        writer.storage_filename = image
        writer.write(content)
    return image.getvalue()
