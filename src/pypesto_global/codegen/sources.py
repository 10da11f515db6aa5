"""The C++ that AMICI wrote for a model, which stays beside the compiled one."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

DYNAMICS = ("x0", "x0_fixedParameters", "w", "xdot", "root", "deltax", "total_cl", "x_rdata")
# The names of the files that hold the equations, and the symbols that they use.
SOURCES = (*DYNAMICS, "x_solver", "y", "sigmay", "x", "x_old", "p", "k", "h", "tcl")


def source_folder(model: Any) -> Path | None:
    if not (module := getattr(model, "module", None)):
        return None
    folder = Path(module.__file__).parents[1]
    return folder if (folder / "y.cpp").exists() else None


def macros(header: Path) -> dict[str, str]:
    """AMICI's symbols, such as {"k_on": "p[3]"}."""
    text = header.read_text() if header.exists() else ""
    return dict(re.findall(r"^#define (\w+) (\w+\[\d+\])", text, re.M))


def is_in_dynamics(model: Any) -> list[bool]:
    """Per free parameter, whether anything but an observable's or sigma's own formula has it."""
    count = len(model.get_free_parameter_ids())
    if (folder := source_folder(model)) is None or model.nspl:
        return [True] * count
    files = [folder / f"{name}.cpp" for name in DYNAMICS]
    bodies = [
        re.sub(r"^(void|#).*|//.*", "", f.read_text(), flags=re.M) for f in files if f.exists()
    ]
    words = set(re.findall(r"\w+", " ".join(bodies)))
    unused = {cell for name, cell in macros(folder / "p.h").items() if name not in words}
    return [f"p[{index}]" not in unused for index in range(count)]
