"""Prints expressions as C functions, one operation to a statement.

What depends on neither time nor states is computed once, and read from the array `c`. A compiler
takes far longer for one long function than for its parts, so a long one is cut into pieces, which
hand on their values in the array `kept`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

from ...problem.equations.graph import COMPARISONS, Expression, Graph

Outputs = list[tuple[str, Expression]]  # each with the start of its statement
Signature = dict[str, str]  # the types of the arguments
_INFIX = ("+", "*", "/", *COMPARISONS, "&&", "||")
_ARITHMETIC = ("+", "*", "/", "neg")
_WHOLE, _PIECE = 2500, 250  # statements
_VAST = 40_000  # operations in all, from which a search would wait for the compiler's optimizer


class Statements:
    def __init__(self, graph: Graph, first_slot: int, roots: Iterable[Expression]) -> None:
        self._graph, self._first_slot = graph, first_slot
        self._slots: dict[Expression, int] = {}  # where static expressions are kept in `c`
        self._n_computed = self.n_kept = 0
        self.is_vast = len(graph.operators) > _VAST
        deciding = (*COMPARISONS, "floor", "ceil")
        compared = [n for n, operator in enumerate(graph.operators) if operator in deciding]
        static = [
            n for n in graph.reached([*compared, *roots], lambda _: False) if graph.is_static[n]
        ]
        # Only here can two sides be equal by design, as in dose * share > 1.
        self._rounded = {node for node in static if graph.operators[node] == "*"}

    @property
    def n_constants(self) -> int:
        return self._first_slot + len(self._slots)

    def function(self, name: str, signature: Signature, outputs: Outputs) -> str:
        return self._function("HOT", name, signature, outputs, True)

    def sequence(self, name: str, signature: Signature, parts: dict[str, Signature]) -> str:
        return "\n" + _defined("HOT", name, signature, _calls(parts))

    def constants(self, name: str) -> str:
        """Computes those that the functions since the last call have asked for."""
        new = list(self._slots.items())[self._n_computed :]
        self._n_computed = len(self._slots)
        outputs = [(f"c[{slot}] =", node) for node, slot in new]
        return self._function("COLD", name, {"c": "double *"}, outputs, False)

    def cases(
        self, name: str, signature: Signature, cases: list[tuple[Expression, Outputs]]
    ) -> str:
        """A function that returns the value of the case `which`, and writes its outputs."""
        steps = [self._steps([*outputs, ("return", value)], True) for value, outputs in cases]
        groups: list[list[int]] = [[]]
        size = 0
        for number, own in enumerate(steps):
            if size > (_WHOLE if len(groups) == 1 else _PIECE):
                groups, size = [*groups, []], 0
            groups[-1].append(number)
            size += len(own)
        parts, calls = [], []
        for index, group in enumerate(groups):
            bodies = "".join(f"  case {n}: {{\n{self._lines(steps[n], True)}  }}\n" for n in group)
            kind = "HOT HASTY" if self.is_vast else "HOT" if index else "static"
            head = f"{kind} double {name}_{index}({_declared(signature)})"
            parts.append(f"{head} {{\n  switch (which) {{\n{bodies}  }}\n  return NAN;\n}}")
            calls.append(
                f"    if (which <= {group[-1]}) return {name}_{index}({', '.join(signature)});\n"
            )
        whole = (
            f"static double {name}({_declared(signature)}) {{\n{''.join(calls)}    return NAN;\n}}"
        )
        return "\n".join([*parts, whole])

    def _function(
        self, kind: str, name: str, signature: Signature, outputs: Outputs, reads_slots: bool
    ) -> str:
        steps = self._steps(outputs, reads_slots)
        if len(steps) <= _WHOLE:
            return _defined(kind, name, signature, self._lines(steps, reads_slots))
        pieces = [steps[first : first + _PIECE] for first in range(0, len(steps), _PIECE)]
        home = {node: n for n, piece in enumerate(pieces) for start, node in piece if not start}
        kept: dict[Expression, int] = {}
        for number, piece in enumerate(pieces):
            for start, node in piece:
                for used in (node,) if start else self._graph.operands[node]:
                    if home.get(used, number) != number:
                        kept.setdefault(used, len(kept))
        self.n_kept = max(self.n_kept, len(kept))
        kind = f"{kind} HASTY" if self.is_vast else kind
        inner = signature | {"kept": "Real *restrict"}
        parts = []
        for number, piece in enumerate(pieces):
            own = [node for start, node in piece if not start and node in kept]
            earlier = {node: cell for node, cell in kept.items() if home[node] != number}
            lines = self._lines(
                [*piece, *((f"kept[{kept[n]}] =", n) for n in own)], reads_slots, earlier
            )
            parts.append(_defined(kind, f"{name}_{number}", inner, lines))
        calls = _calls({f"{name}_{number}": inner for number in range(len(pieces))})
        body = f"    Real kept[{len(kept) + 1}];\n{calls}"
        return "\n".join([*parts, _defined(kind, name, signature, body)])

    def _steps(self, outputs: Outputs, reads_slots: bool) -> Outputs:
        """Each output follows what it needs. A step that computes a node has no start."""
        graph, done, steps = self._graph, set[Expression](), []

        def is_given(node: Expression) -> bool:
            return (
                node in done or not graph.operands[node] or (reads_slots and graph.is_static[node])
            )

        for start, node in outputs:
            needed = graph.reached([node], is_given)
            done.update(needed)
            steps += [*(("", n) for n in needed), (start, node)]
        return steps

    def _lines(
        self, steps: Outputs, reads_slots: bool, kept: dict[Expression, int] | None = None
    ) -> str:
        def name(node: Expression) -> str:
            return f"kept[{kept[node]}]" if kept and node in kept else self._name(node, reads_slots)

        lines = []
        for start, node in steps:
            if start:
                value = f"LANEWISE{name(node)}" if node in self._graph.numbers else name(node)
                lines.append(f"    {start} {value};\n")
            else:
                lines.append(f"    const Real v{node} = {self._lanewise(node, name)};\n")
        return "".join(lines)

    def _lanewise(self, node: Expression, name: Callable[[Expression], str]) -> str:
        """In a form that holds for vectors too, which have operators for arithmetic alone."""
        graph, operands = self._graph, self._graph.operands[node]
        if graph.operators[node] in _ARITHMETIC:
            return self._operation(node, list(map(name, operands)))
        own = [name(n) if n in graph.numbers else f"OWN({name(n)})" for n in operands]
        return f"LANEWISE({self._operation(node, own)})"

    def _operation(self, node: Expression, operands: list[str]) -> str:
        operator = self._graph.operators[node]
        if operator in ("&&", "||"):
            operands = [f"{operand} != 0" for operand in operands]
        if operator in _INFIX:
            text = f" {operator} ".join(operands)
            return f"rounded({text})" if node in self._rounded else text
        if operator == "?":
            return "{} != 0 ? {} : {}".format(*operands)
        return f"{'-' if operator == 'neg' else operator}({', '.join(operands)})"

    def _name(self, node: Expression, reads_slots: bool) -> str:
        graph = self._graph
        if node in graph.numbers:
            return f"({graph.numbers[node]!r})".replace("inf", "INFINITY").replace("nan", "NAN")
        if node in graph.inputs:
            array, index = graph.inputs[node]
            return "t" if array == "t" else f"{array}[{index}]"
        if reads_slots and graph.is_static[node]:
            return f"c[{self._slots.setdefault(node, self.n_constants)}]"
        return f"v{node}"


def _declared(signature: Signature) -> str:
    return ", ".join(f"MAYBE_UNUSED {kind} {name}" for name, kind in signature.items())


def _defined(kind: str, name: str, signature: Signature, body: str) -> str:
    return f"{kind} void {name}({_declared(signature)}) {{\n{body}}}"


def _calls(functions: dict[str, Signature]) -> str:
    return "".join(f"    {name}({', '.join(own)});\n" for name, own in functions.items())
