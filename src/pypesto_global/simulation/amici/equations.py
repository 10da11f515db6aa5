"""A model's equations, from the C++ that AMICI wrote for it.

That source exists for every model that AMICI has compiled, whoever imported it, and is exactly what
the user's objective computes. A conserved total becomes a state that does not change.
"""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ...problem.equations.graph import Declined, Expression, Graph
from .parser import parse
from .sources import macros

_CELL = re.compile(r"(\w+)\[(\d+)\]")
_STATEMENT = re.compile(r"case (\d+):|^\s*(\w+(?:\[\d+\])?) = ([^;]*);", re.M)
_EVENT = re.compile(r'Event\("[^"]*", (true|false), (true|false), ([^\n]*)\),?\s*$', re.M)
Cells = dict[int, Expression]
Scope = dict[str, Callable[[int], Expression]]  # by the name of the array


@dataclass(frozen=True)
class Event:
    root: Expression  # The switch is on where this is at least 0, and the event fires as it turns.
    is_on_at_first: bool
    sees_trigger_time: bool
    priority: float
    jumps: Cells


class Equations:
    """The inputs `c` are the parameters, the fixed ones, the restart flags and the switches."""

    def __init__(self, folder: Path, name: str) -> None:
        self._folder, header = folder, (folder / f"{name}.h").read_text()
        size = functools.partial(size_in, header)
        if "amici::Model_DAE" in header:
            raise Declined("the model has algebraic rules")
        if size("nspl"):
            raise Declined("the model has splines")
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
            symbols |= macros(self._folder / header)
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
        for case, target, formula in _STATEMENT.findall(re.sub(r"//.*", "", text)):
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


def n_states_in(folder: Path, name: str) -> int:
    return size_in((folder / f"{name}.h").read_text(), "nx_rdata")


def size_in(header: str, name: str) -> int:
    if not (found := re.search(rf"\.{name} = (\d+)", header)):
        raise Declined("AMICI describes the model in a form that is not known")
    return int(found[1])


def _priority(text: str) -> float:
    try:
        return 0.0 if math.isnan(value := float(text)) else value
    except ValueError:
        raise Declined("an event's priority is a formula") from None
