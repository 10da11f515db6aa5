"""The generated simulator of a model, from the cache."""

from __future__ import annotations

import ctypes
from pathlib import Path
from typing import Any

from ...kernel.binding import INTEGRATOR, ffi
from ...problem.equations.equations import ModelOutline
from ...problem.equations.graph import Declined
from ...waiting import waiting
from ..building.cache import cached
from ..building.libraries import LIBRARY, build_library, library_name
from .printer import model_source

_REASON = "declined.txt"
# From so many conditions, with so many states in all, steps side by side are worth their build.
MANY_CONDITIONS, MANY_STATES = 3, 100


def generated_model(model: ModelOutline, n_conditions: int) -> Any:
    """The kernel's GeneratedModel. Raises Declined."""
    generator = sorted(Path(__file__).parent.glob("*.py"))
    has_many_runs = (
        n_conditions >= MANY_CONDITIONS and n_conditions * len(model.state_ids) >= MANY_STATES
    )

    def fill(scratch: Path, entry: Path) -> None:
        with waiting("building the model's own integrator"):
            try:
                (scratch / "model.h").write_text(model_source(model.equations(), has_many_runs))
            except Declined as reason:
                (entry / _REASON).write_text(str(reason))
            except RecursionError:
                (entry / _REASON).write_text("the model's formulas are nested too deeply")
            else:
                build_library(INTEGRATOR, scratch, entry)

    def load(entry: Path) -> Any:
        if (entry / _REASON).exists():
            raise Declined((entry / _REASON).read_text())
        exported = ctypes.c_char.in_dll(ctypes.CDLL(str(entry / LIBRARY)), "generated_model")
        return ffi.cast("GeneratedModel *", ctypes.addressof(exported))

    stem = "simulators" if has_many_runs else "simulator"
    return cached(library_name(stem, model.key, [*INTEGRATOR, *generator]), load, fill)
