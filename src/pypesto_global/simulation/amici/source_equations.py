"""A model's equations from the C++ that AMICI 1.0 or 1.1 wrote, where there are no PEtab files.

A conserved total becomes a state that does not change. Whatever is not known here is declined.
"""

from __future__ import annotations

import functools
import hashlib
import inspect
import math
import re
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

from ...problem.equations.equations import Equations, Event
from ...problem.equations.graph import Declined, Expression, Graph
from .source_parser import parse
from .version import VERSION

_DYNAMICS = ("x0", "x0_fixedParameters", "w", "xdot", "root", "deltax", "total_cl", "x_rdata")
# The names of the files that hold the equations, and the symbols that they use.
SOURCES = (*_DYNAMICS, "x_solver", "y", "sigmay", "x", "x_old", "p", "k", "h", "tcl")
_LAST_KNOWN = 1, 1
# The lines of a function's body that compute nothing.
_FRAME = re.compile(r"^\s*(#.*|(void|namespace|switch)\b.*|break;|[{}]\s*)$", re.M)
_CELL = re.compile(r"(\w+)\[(\d+)\]")
_STATEMENT = re.compile(r"case (\d+):|^\s*(\w+(?:\[\d+\])?) = ([^;]*);", re.M)
_EVENT = re.compile(r'Event\("[^"]*", (true|false), (true|false), ([^\n]*)\),?\s*$', re.M)
Cells = dict[int, Expression]
Scope = dict[str, Callable[[int], Expression]]  # by the name of the array


class Sources:
    """They stay beside the compiled model."""

    def __init__(self, model: Any) -> None:
        module, self._name = getattr(model, "module", None), model.get_name()
        self._folder = Path(module.__file__).parents[1] if module else Path()
        self._n_parameters, self._fault = len(model.get_free_parameter_ids()), ""
        if VERSION[:2] > _LAST_KNOWN:
            self._fault = (
                "the objective has no PEtab files that describe it, and AMICI is newer than 1.1"
            )
        elif not (module and (self._folder / "y.cpp").exists()):
            self._fault = "AMICI's sources of the model are gone"
        elif model.nspl:
            self._fault = "the model has splines"

    @property
    def key(self) -> str:
        files = [
            self._folder / f"{n}{end}" for n in (*SOURCES, self._name) for end in (".cpp", ".h")
        ]
        files += [Path(__file__), Path(inspect.getfile(parse)), Path(inspect.getfile(Graph))]
        content = b"".join(file.read_bytes() for file in files if file.exists())
        return self._fault or hashlib.sha256(content).hexdigest()

    def is_in_dynamics(self) -> list[bool]:
        """Per free parameter, whether more than an observable or a sigma has it."""
        if self._fault:
            return [True] * self._n_parameters
        files = filter(Path.exists, (self._folder / f"{name}.cpp" for name in _DYNAMICS))
        bodies = [re.sub(r"^(void|#).*|//.*", "", f.read_text(), flags=re.M) for f in files]
        words = set(re.findall(r"\w+", " ".join(bodies)))
        unused = {cell for name, cell in _macros(self._folder / "p.h").items() if name not in words}
        return [f"p[{index}]" not in unused for index in range(self._n_parameters)]

    def equations(self) -> Equations:
        """Raises Declined."""
        if self._fault:
            raise Declined(self._fault)
        found = _Reader(self._folder, self._name)
        return Equations(**{field.name: getattr(found, field.name) for field in fields(Equations)})


def _macros(header: Path) -> dict[str, str]:
    """AMICI's symbols, such as {"k_on": "p[3]"}."""
    text = header.read_text() if header.exists() else ""
    return dict(re.findall(r"^#define (\w+) (\w+\[\d+\])", text, re.M))


class _Reader:
    def __init__(self, folder: Path, name: str) -> None:
        self._folder, header = folder, (folder / f"{name}.h").read_text()
        size = functools.partial(size_in, header)
        if "amici::Model_DAE" in header:
            raise Declined("the model has algebraic rules")
        self.n_parameters, n_fixed, n_all = size("np"), size("nk"), size("nx_rdata")
        self._n_solved, self.n_states = size("nx_solver"), max(n_all, 1)
        self.first_switch = self.n_parameters + n_fixed + n_all
        self.graph = graph = Graph(self.n_parameters)

        def inputs(array: str, offset: int = 0) -> Callable[[int], Expression]:
            return lambda index: graph.input(array, offset + index)

        self._scope: Scope = {
            "p": inputs("c"),
            "k": inputs("c", self.n_parameters),
            "h": inputs("c", self.first_switch),
            "x": inputs("x"),
            "tcl": inputs("x", self._n_solved),
            "x_old": inputs("old"),
        }
        self._scope["w"] = self._array("w", size("nw")).__getitem__
        self.rates = self._array("xdot", self.n_states)
        self.observables = self._array("y", size("ny"))
        self.sigmas = self._array("sigmay", size("ny"), y=self.observables.__getitem__)
        self.starts = self._solved(self._array("x0", n_all))
        carried, flag = self._array("x_rdata", n_all), inputs("c", self.n_parameters + n_fixed)
        for index, value in self._read("x0_fixedParameters", {}).get(0, {}).items():
            carried[index] = graph.select(flag(index), value, carried[index])
        self.restarts = self._solved(carried)
        jumps, described = self._read("deltax", {}), _EVENT.findall(header)
        if len(described) != size("ne"):
            raise Declined("AMICI describes its events in a form that is not known")
        self.events = [
            Event(root, on == "true", sees == "true", _priority(rank), jumps.get(number, {}))
            for number, (root, (sees, on, rank)) in enumerate(
                zip(self._array("root", size("ne")), described, strict=True)
            )
        ]

    def _solved(self, every: list[Expression]) -> list[Expression]:
        """Our states, from all of the model's."""
        solved = self._array("x_solver", self._n_solved, x_rdata=every.__getitem__)
        count = self.n_states - self._n_solved
        return solved + self._array("total_cl", count, x_rdata=every.__getitem__)

    def _array(self, name: str, size: int, **scope: Callable[[int], Expression]) -> list[int]:
        cells = self._read(name, scope).get(0, {})
        return [cells.get(index, self.graph.zero) for index in range(size)]

    def _read(self, name: str, scope: Scope) -> dict[int, Cells]:
        """What the function writes into its array, by the case of its `switch`."""
        if not (path := self._folder / f"{name}.cpp").exists():
            return {}
        text, symbols = path.read_text(), dict[str, str]()
        for header in re.findall(r'^#include "(\w+\.h)"', text, re.M):
            symbols |= _macros(self._folder / header)
        cases: dict[int, Cells] = {}
        cells = cases.setdefault(0, {})

        def resolve(symbol: str) -> Expression:
            if symbol == "t":
                return self.graph.input("t")
            cell = _CELL.fullmatch(symbols.get(symbol, symbol))
            if cell and cell[1] == name:
                return cells.get(int(cell[2]), self.graph.zero)
            if not (cell and (source := (self._scope | scope).get(cell[1]))):
                raise Declined(f"AMICI's function {name} uses a value that is not covered")
            return source(int(cell[2]))

        labels: list[int] = []
        text = re.sub(r"//.*", "", text)
        if _FRAME.sub("", _STATEMENT.sub("", _without_checks(text))).strip():
            raise Declined(f"AMICI's function {name} has a statement that is not known")
        for case, target, formula in _STATEMENT.findall(text):
            if case:
                labels.append(int(case))
                continue
            if labels:  # Several labels may share one body.
                cells = {}
                cases.update(dict.fromkeys(labels, cells))
                labels.clear()
            if not (cell := _CELL.fullmatch(symbols.get(target, target))):
                raise Declined(f"AMICI's function {name} has a form that is not known")
            cells[int(cell[2])] = parse(formula, self.graph, resolve)
        return cases


def _without_checks(text: str) -> str:
    """Less the tests of whether a state restarts, which the flags among our inputs stand for."""
    return re.sub(r"^\s*if\s*\(std::find\(reinitialization_state_idxs.*", "", text, flags=re.M)


def size_in(header: str, name: str) -> int:
    if not (found := re.search(rf"\.{name} = (\d+)", header)):
        raise Declined("AMICI describes the model in a form that is not known")
    return int(found[1])


def _priority(text: str) -> float:
    try:
        return 0.0 if math.isnan(value := float(text)) else value
    except ValueError:
        raise Declined("an event's priority is a formula") from None
