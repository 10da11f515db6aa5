"""Prints the model's part of the simulator as C. Only numbers and indices reach the text.

What the integrator needs at every step is a function of its own. All else is a numbered *formula*
with a sparse gradient: the observables, their sigmas, the initial values, those after a
pre-equilibration, the roots and the jumps.
"""

from __future__ import annotations

from collections.abc import Iterable
from itertools import accumulate

from ...problem.equations.equations import Equations
from ...problem.equations.graph import Expression
from .elimination import elimination_order
from .linear_algebra import LinearAlgebra, for_one_run, table
from .statements import Outputs, Statements

_POINT = {"t": "Real", "x": "const Real *restrict", "c": "const Real *restrict"}
_FORMULA = {"which": "int", "t": "double"} | dict.fromkeys(("x", "old", "c"), "const double *")


def model_source(equations: Equations, has_many_runs: bool) -> str:
    return f"#define MANY_RUNS {int(has_many_runs)}\n{_Printer(equations).text()}"


class _Printer:
    def __init__(self, equations: Equations) -> None:
        self._equations, self._graph = equations, equations.graph
        self._jacobian: dict[tuple[int, int], Expression] = {}
        self._forcing: dict[tuple[int, int], Expression] = {}
        self._by_time = [self._graph.zero] * equations.n_states
        for row, rate in enumerate(equations.rates):
            for by, slope in sorted(self._graph.gradient(rate).items()):
                array, index = self._graph.inputs[by]
                if array == "t":
                    self._by_time[row] = slope
                else:
                    (self._jacobian if array == "x" else self._forcing)[row, index] = slope
        self._pivots = elimination_order(equations.n_states, self._jacobian)

    def text(self) -> str:
        equations, graph, events = self._equations, self._graph, self._equations.events
        roots = [event.root for event in events]
        dynamics = [*equations.starts, *equations.restarts, *roots]
        dynamics += [jump for event in events for jump in event.jumps.values()]
        formulas = [*equations.observables, *equations.sigmas, *dynamics]
        gradients = [sorted(graph.gradient(formula).items()) for formula in formulas]
        rates = _cells("f", equations.rates)
        linear = (
            rates + _cells("by_state", self._jacobian.values()) + _cells("by_time", self._by_time)
        )
        code = Statements(graph, equations.first_switch + len(events), roots)
        linear_into = _POINT | _arrays("f", "by_state", "by_time")
        in_steps = code.function("rates", _POINT | _arrays("f"), rates)
        values = [
            code.function("linearize", linear_into, linear),
            code.function("roots", _POINT | _arrays("g"), _cells("g", roots)),
            code.cases("formula", _FORMULA, [(formula, []) for formula in formulas]),
            code.constants("set_constants"),
        ]
        with_slopes = [
            (formula, _cells("slopes", (slope for _, slope in gradient)))
            for formula, gradient in zip(formulas, gradients, strict=True)
        ]
        forcing = _cells("by_parameter", self._forcing.values())
        fully_into = linear_into | _arrays("by_parameter")
        if code.is_vast:  # Then the build is too long to print anything twice.
            halves = {"linearize": linear_into, "by_parameters": _POINT | _arrays("by_parameter")}
            fully = code.function("by_parameters", halves["by_parameters"], forcing)
            fully += code.sequence("linearize_fully", fully_into, halves)
        else:
            fully = code.function("linearize_fully", fully_into, linear + forcing)
        slopes = [
            fully,
            code.cases("formula_with_slopes", _FORMULA | _arrays("slopes"), with_slopes),
            code.constants("set_slope_constants"),
        ]
        algebra = LinearAlgebra(list(self._jacobian), self._pivots)
        sizes = {
            "N_STATES": equations.n_states,
            "N_PARAMETERS": equations.n_parameters,
            "N_OBSERVABLES": len(equations.observables),
            "N_EVENTS": len(events),
            "FIRST_SWITCH": equations.first_switch,
            "N_CONSTANTS": code.n_constants,
            "N_KEPT": code.n_kept,
            "N_JACOBIAN": len(self._jacobian),
            "N_FORCING": len(self._forcing),
            "N_FACTORS": len(algebra.cells),
            "MOST_SLOPES": max(map(len, gradients)),
            "HAS_TIME": int(any(slope != graph.zero for slope in self._by_time)),
        }
        used = {by for f in (*dynamics, *equations.rates) for by in graph.gradient(f)}
        n = equations.n_states
        offsets = {"x": 0, "old": n, "t": 2 * n, "c": 2 * n + 1}
        inputs = [graph.inputs[by] for gradient in gradients for by, _ in gradient]
        tables: dict[str, Iterable[int]] = {
            "jacobian_row": (row for row, _ in self._jacobian),
            "jacobian_column": (column for _, column in self._jacobian),
            "forcing_row": (row for row, _ in self._forcing),
            "forcing_parameter": (column for _, column in self._forcing),
            "reaches_states": (graph.input("c", j) in used for j in range(equations.n_parameters)),
            "first_slope": accumulate(map(len, gradients), initial=0),
            "slope_input": (offsets[array] + index for array, index in inputs),
            "event_order": sorted(range(len(events)), key=lambda e: -events[e].priority),
            "is_on_at_first": (event.is_on_at_first for event in events),
            "sees_trigger_time": (event.sees_trigger_time for event in events),
            "first_jump": accumulate((len(event.jumps) for event in events), initial=0),
            "jump_state": (state for event in events for state in event.jumps),
        }
        parts = [f"#define {name} {size}" for name, size in sizes.items()]
        parts += [table(name, entries) for name, entries in tables.items()]
        return "\n".join([*parts, in_steps, for_one_run(*values, *slopes), algebra.text()])


def _arrays(*names: str) -> dict[str, str]:
    return dict.fromkeys(names, "Real *restrict")


def _cells(array: str, nodes: Iterable[Expression]) -> Outputs:
    return [(f"{array}[{index}] =", node) for index, node in enumerate(nodes)]
