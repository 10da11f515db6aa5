"""The C++ that AMICI wrote for a model, which stays beside the compiled one."""

from __future__ import annotations

import ast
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


def names_in_model(folder: Path, name: str, kind: str) -> tuple[str, ...]:
    """The ids of one kind, such as "state"."""
    text = (folder / f"{name}.cpp").read_text()
    (body,) = re.findall(rf"\b{kind}_ids = \{{(.*?)\}};", text, re.S)
    return tuple(
        ast.literal_eval(f"b{word}").decode() for word in re.findall(r'^\s*("[^"]*")', body, re.M)
    )


def default_values(folder: Path, name: str) -> tuple[tuple[float, ...], ...]:
    """Of the fixed parameters, and of the free ones."""
    text = (folder / f"{name}.h").read_text().partition("amici::SimulationParameters(")[2]
    lists = re.findall(r"std::vector<realtype>\{(.*)\}", text)[:2]
    return tuple(tuple(float(cell) for cell in cells.split(",") if cell) for cells in lists)
