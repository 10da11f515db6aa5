"""Prints the model's part of the simulator as C. Only numbers and indices reach the text.

What the integrator needs at every step is a function of its own. All else is a numbered *formula*
with a sparse gradient: the observables, their sigmas, the initial values, those after a
pre-equilibration, the roots and the jumps.
"""

from __future__ import annotations

from collections.abc import Iterable
from itertools import accumulate

from .elimination import Pivot, elimination_order, operation_count
from .equations import Equations
from .expressions import Declined, Expression

# Beyond these counts the code compiles for minutes, and gains little over AMICI's sparse solver.
MAX_ELIMINATIONS = 60_000
MAX_EXPRESSIONS = 40_000
_UNROLLED = 3000  # operations of an LU; a larger one loops over tables
_INFIX = ("+", "*", "/", "<", "<=", ">", ">=", "==", "!=", "&&", "||")
_POINT = "double t, const double *restrict x, const double *restrict c"
_FORMULA = "int which, double t, const double *x, const double *old, const double *c"
Outputs = list[tuple[str, Expression]]


def model_source(equations: Equations) -> str:
    return _Printer(equations).text()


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
            if len(self._graph.operators) > MAX_EXPRESSIONS:
                raise Declined(f"the model is too large: over {MAX_EXPRESSIONS} expressions")
        self._pivots = elimination_order(equations.n_states, self._jacobian)
        if (count := operation_count(self._pivots)) > MAX_ELIMINATIONS:
            raise Declined(f"the model is too large: its LU takes {count} operations")
        self._slots: dict[Expression, int] = {}  # where static expressions are kept in `c`
        self._first_slot = equations.first_switch + len(equations.events)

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
        into = "double *restrict f"
        linear_into = f"{into}, double *restrict by_state, double *restrict by_time"
        values = [
            self._function(f"HOT void rates({_POINT}, {into})", rates),
            self._function(f"HOT void linearize({_POINT}, {linear_into})", linear),
            self._function(f"static void roots({_POINT}, double *restrict g)", _cells("g", roots)),
            self._cases(f"static double formula({_FORMULA})", [(f, []) for f in formulas]),
        ]
        values.append(self._constants("set_constants", 0))
        n_for_values = len(self._slots)
        slopes = [
            self._function(
                f"HOT void linearize_fully({_POINT}, {linear_into}, double *restrict by_parameter)",
                linear + _cells("by_parameter", self._forcing.values()),
            ),
            self._cases(
                f"static double formula_with_slopes({_FORMULA}, double *restrict slopes)",
                [
                    (formula, _cells("slopes", (slope for _, slope in gradient)))
                    for formula, gradient in zip(formulas, gradients, strict=True)
                ],
            ),
        ]
        slopes.append(self._constants("set_slope_constants", n_for_values))
        algebra = _LinearAlgebra(list(self._jacobian), self._pivots)
        sizes = {
            "N_STATES": equations.n_states,
            "N_PARAMETERS": equations.n_parameters,
            "N_OBSERVABLES": len(equations.observables),
            "N_EVENTS": len(events),
            "FIRST_SWITCH": equations.first_switch,
            "N_CONSTANTS": self._first_slot + len(self._slots),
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
        parts += [_table(name, entries) for name, entries in tables.items()]
        return "\n".join([*parts, *values, *slopes, algebra.text()])

    def _name(self, node: Expression, keeps_static: bool) -> str:
        graph = self._graph
        if node in graph.numbers:
            return f"({graph.numbers[node]!r})".replace("inf", "INFINITY").replace("nan", "NAN")
        if node in graph.inputs:
            array, index = graph.inputs[node]
            return "t" if array == "t" else f"{array}[{index}]"
        if keeps_static and graph.is_static[node]:
            return f"c[{self._slots.setdefault(node, self._first_slot + len(self._slots))}]"
        return f"v{node}"

    def _statements(self, outputs: Outputs, keeps_static: bool = True) -> str:
        graph, lines = self._graph, []

        def is_given(node: Expression) -> bool:
            return not graph.operands[node] or (keeps_static and graph.is_static[node])

        for node in graph.reached((node for _, node in outputs), is_given):
            operator = graph.operators[node]
            operands = [self._name(operand, keeps_static) for operand in graph.operands[node]]
            if operator in _INFIX:
                formula = f" {operator} ".join(operands)
            elif operator == "?":
                formula = "{} ? {} : {}".format(*operands)
            else:
                formula = f"{'-' if operator == 'neg' else operator}({', '.join(operands)})"
            lines.append(f"    const double v{node} = {formula};\n")
        lines += [f"    {start} {self._name(node, keeps_static)};\n" for start, node in outputs]
        return "".join(lines)

    def _function(self, head: str, outputs: Outputs) -> str:
        return f"{head} {{\n{self._statements(outputs)}}}"

    def _cases(self, head: str, cases: list[tuple[Expression, Outputs]]) -> str:
        bodies = [
            f"  case {number}: {{\n{self._statements([*outputs, ('return', value)])}  }}\n"
            for number, (value, outputs) in enumerate(cases)
        ]
        return f"{head} {{\n  switch (which) {{\n{''.join(bodies)}  }}\n  return NAN;\n}}"

    def _constants(self, name: str, first: int) -> str:
        outputs = [(f"c[{slot}] =", node) for node, slot in list(self._slots.items())[first:]]
        return f"COLD void {name}(double *c) {{\n{self._statements(outputs, False)}}}"


class _LinearAlgebra:
    """Factors `shift` - J, and solves with it. The diagonal holds the pivots' inverses."""

    def __init__(self, pattern: list[tuple[int, int]], pivots: list[Pivot]) -> None:
        self._pattern, self._pivots = pattern, pivots
        order = [(row, p.state) for p in pivots for row in p.below]
        order += [(p.state, c) for p in reversed(pivots) for c in (*p.beside, p.state)]
        self.cells = {cell: position for position, cell in enumerate(order)}

    def text(self) -> str:
        head = "HOT void factor(const double *restrict by_state, double shift, double *restrict lu)"
        is_small = operation_count(self._pivots) <= _UNROLLED
        parts = [f"{head} {{\n{self._unrolled() if is_small else self._looped()}}}"]
        for kind, name in (("double", "solve"), ("Lanes", "solve_lanes")):
            head = f"HOT void {name}(const double *restrict lu, {kind} *restrict b)"
            parts.append(f"{head} {{\n{self._substitution(kind)}}}")
        return "\n".join(parts)

    def _unrolled(self) -> str:
        start = {cell: f"-by_state[{n}]" for n, cell in enumerate(self._pattern)}
        terms: dict[tuple[int, int], str] = {}
        lines = []

        def finish(row: int, column: int, form: str) -> int:
            cell, at = (row, column), self.cells[row, column]
            value = "shift + " * (row == column) + start.get(cell, "-0.0") + terms.get(cell, "")
            lines.append(f"    const double a{at} = lu[{at}] = {form.format(value)};\n")
            return at

        for index, below, beside in self._pivots:
            inverse = finish(index, index, "1 / ({})")
            uppers = {column: finish(index, column, "{}") for column in beside}
            for row in below:
                lower = finish(row, index, f"({{}}) * a{inverse}")
                for column, upper in uppers.items():
                    terms[row, column] = terms.get((row, column), "") + f" - a{lower} * a{upper}"
        return "".join(lines)

    def _looped(self) -> str:
        """Row by row, each spread out in full. The loop is in `factor_by_tables`."""
        order = [pivot.state for pivot in self._pivots]
        lowers: dict[int, list[int]] = {index: [] for index in order}
        for pivot in self._pivots:
            for row in pivot.below:
                lowers[row].append(pivot.state)
        beside = {pivot.state: pivot.beside for pivot in self._pivots}
        tables = {
            "order": order,
            "column": [column for _, column in self.cells],
            "place": [self.cells[cell] for cell in self._pattern],
            "diagonal": [self.cells[index, index] for index in sorted(order)],
            "n_beside": [len(beside[index]) for index in sorted(order)],
            "first_lower": list(accumulate((len(lowers[index]) for index in order), initial=0)),
            "lower": [self.cells[row, column] for row in order for column in lowers[row]],
        }
        lines = [f"    {_table(name, entries)}\n" for name, entries in tables.items()]
        arguments = f"N_STATES, N_JACOBIAN, N_FACTORS, {', '.join(tables)}, by_state, shift, lu"
        return f"{''.join(lines)}    factor_by_tables({arguments});\n"

    def _substitution(self, kind: str) -> str:
        lowers = {pivot.state: "" for pivot in self._pivots}
        lines = []
        for index, below, _ in self._pivots:
            lines.append(f"    const {kind} y{index} = b[{index}]{lowers[index]};\n")
            for row in below:
                lowers[row] += f" - lu[{self.cells[row, index]}] * y{index}"
        rank = {pivot.state: position for position, pivot in enumerate(self._pivots)}
        for index, _, beside in reversed(self._pivots):
            # The newest unknown comes last, so that the others need not wait for it.
            ordered = sorted(beside, key=lambda column: -rank[column])
            uppers = "".join(f" - lu[{self.cells[index, c]}] * z{c}" for c in ordered)
            value = f"(y{index}{uppers}) * lu[{self.cells[index, index]}]"
            lines.append(f"    const {kind} z{index} = b[{index}] = {value};\n")
        return "".join(lines)


def _cells(array: str, nodes: Iterable[Expression]) -> Outputs:
    return [(f"{array}[{index}] =", node) for index, node in enumerate(nodes)]


def _table(name: str, entries: Iterable[int]) -> str:
    """With a spare entry, since C has no empty arrays."""
    return f"static const int {name}[] = {{{', '.join(str(int(n)) for n in (*entries, 0))}}};"
