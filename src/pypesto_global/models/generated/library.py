"""The generated simulator of a model, from the cache."""

from __future__ import annotations

import ctypes
import re
from pathlib import Path

from ...waiting import waiting
from ..cache import cached
from ..native import LIBRARY, build_library, library_name
from ..sources import SOURCES
from .equations import Equations
from .expressions import Declined
from .printer import model_source

HERE = Path(__file__).parent
MAX_STATES = 200
_REASON = "declined.txt"


def simulator_library(folder: Path, name: str) -> ctypes.CDLL:
    """`folder` has AMICI's sources of the model `name`. Raises Declined."""
    header = folder / f"{name}.h"
    size = re.search(r"\.nx_rdata = (\d+)", header.read_text())
    if size and int(size[1]) > MAX_STATES:
        raise Declined(f"the model is too large: it has {size[1]} states")
    ours = sorted(file for file in HERE.iterdir() if file.suffix in (".c", ".h", ".py"))
    amicis = [folder / f"{stem}{suffix}" for stem in SOURCES for suffix in (".cpp", ".h")]

    def fill(scratch: Path, entry: Path) -> None:
        with waiting("building the model's own integrator"):
            try:
                (scratch / "model.h").write_text(model_source(Equations(folder, name)))
            except Declined as reason:
                (entry / _REASON).write_text(str(reason))
            except RecursionError:
                (entry / _REASON).write_text("the model's formulas are nested too deeply")
            else:
                build_library((file for file in ours if file.suffix != ".py"), scratch, entry)

    def load(entry: Path) -> ctypes.CDLL:
        if (entry / _REASON).exists():
            raise Declined((entry / _REASON).read_text())
        return ctypes.CDLL(str(entry / LIBRARY))

    return cached(
        library_name("simulator", [header, *ours, *filter(Path.exists, amicis)]), load, fill
    )
