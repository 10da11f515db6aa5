"""Describes the kernel's extension module. It runs when the package is installed.

cffi reads the declarations from the headers, and has the compiler check every layout.
"""

from __future__ import annotations

import os
import re
from pathlib import Path

import cffi

_HERE = Path(os.path.relpath(Path(__file__).parent))  # setuptools wants relative paths
_HEADERS = (
    "simulator.h",
    "least_squares.h",
    "crew.h",
    "algebra.h",
    "likelihood/noise.h",
    "likelihood/priors.h",
    "likelihood/likelihood.h",
    "descent/trust_region.h",
    "descent/descent.h",
    "loop.h",
    "sampler/density.h",
    "sampler/chain.h",
)
_FLAGS = ["-std=gnu11", "-O2", "-Wall", "-Wextra", "-fno-math-errno", "-ffp-contract=off"]


def _files(pattern: str) -> list[str]:
    return [
        str(file)
        for part in ("", "likelihood", "descent", "sampler")
        for file in sorted((_HERE / part).glob(pattern))
    ]


builder = cffi.FFI()
for header in _HEADERS:
    builder.cdef(re.sub(r"^#.*", "", (_HERE / header).read_text(), flags=re.M))
builder.cdef(
    'extern "Python" double density_in_python(void *, const double *, Accuracy, double *);'
)
builder.set_source(
    "pypesto_global.kernel._kernel",
    "\n".join(f'#include "{header}"' for header in _HEADERS),
    sources=_files("*.c"),
    depends=_files("*.h"),
    include_dirs=[str(_HERE)],
    extra_compile_args=[*_FLAGS, "-fvisibility=hidden"],
)
