"""Draws nested formulas from the grammars of SBML's MathML and of PEtab.

Each is positive and of the order of 1, so that a model stays tame whatever is drawn. A template's
{a}, {b} and {c} are such formulas. Its {s} and {t} are steady enough to be switched on: a switch on
a state that it drives itself would chatter.
"""

SHARED = [
    "({a} + {b}) / 2", "2 * {a} * {b} / (1 + {a} * {b})", "({a} + 1) / ({b} + 1)", "sqrt({a})",
    "{a}^0.7", "(0.5 + {a})^(-{b} / (1 + {b}))", "0.2 + exp(-{a})", "0.2 + ln(1 + {a})",
    "log10(2 + {a})", "0.3 + abs({a} - 1.0123 * {b})", "min({a}, 1.01 * {b})",
    "max({a}, 0.99 * {b})", "1.5 + sin({a})", "1.5 + cos({a})", "1 + tan({a} / (1 + {a}))",
    "sec(1 / (1 + {a}))", "csc(1 + 1 / (1 + {a}))", "0.5 + cot(0.5 + 1 / (1 + {a}))",
    "0.3 + sinh(1 / (1 + {a}))", "cosh(1 / (1 + {a}))", "0.3 + tanh({a})", "0.3 + sech({a})",
    "0.3 + csch(1 + {a})", "coth(1 + {a})", "0.3 + arcsin(1 / (2 + {a}))", "arccos(1 / (2 + {a}))",
    "0.3 + arctan({a})", "0.3 + arccot(1 + {a})", "arcsec(2 + {a})", "0.3 + arccsc(2 + {a})",
    "0.3 + arcsinh({a})", "arccosh(2 + {a})", "0.3 + arctanh(1 / (2 + {a}))",
    "0.3 + arccoth(2 + {a})", "arcsech(1 / (2 + {a}))", "0.3 + arccsch(1 + {a})",
    "piecewise({a}, {holds}, {b})", "piecewise({a}, {holds}, {b})",
    "piecewise({a}, {holds}, {b}, {also}, {c})",
]  # fmt: skip
OF_SBML = [
    "0.3 - root(3, -{a})", "root(4, {a})", "log(3, 2 + {a})",
    "0.5 + floor(1.017 * {s}) / 2", "ceil(0.983 * {s}) / 2",
    "0.3 + rem(1.013 * {s}, 0.7)", "0.5 + quotient(1.013 * {s}, 0.7) / 3", "factorial(3) * {a} / 6",
    "0.5 + ({holds})", "max({a}, 0.99 * {b}, 0.98 * {c})", "pi * {a} / exponentiale",
    "piecewise({a}, xor({holds}, {also}), {b})", "piecewise({a}, implies({holds}, {also}), {b})",
    "piecewise({a}, lt(0.511, {s}, 1.511), {b})",
]  # fmt: skip
OF_PETAB = ["1.5 + sign({s} - 1.0171)", "pow({a}, 1.3)", "log2(2 + {a})", "log(2 + {a}, 3)"]


class Formulas:
    def __init__(self, draft, for_sbml, names, steady=None, with_time=False):
        """`steady` are those of the names that may be switched on; by default all."""
        self.draft, self.names, self.steady = draft, names, names if steady is None else steady
        self.for_sbml, self.with_time = for_sbml, with_time

    def draw(self, depth):
        draft = self.draft
        if depth <= 0:
            return draft.pick([*self.names, *self.names, str(draft.number())])
        own = OF_SBML if self.for_sbml else OF_PETAB
        template = draft.pick(own if draft.chance(0.25) else SHARED)
        steady = Formulas(draft, self.for_sbml, self.steady, with_time=self.with_time)
        makers = dict.fromkeys("abc", self.draw) | {"s": steady.draw}
        makers |= dict.fromkeys(("holds", "also"), steady.condition)
        parts = {
            key: make(depth - 1 - draft.chance(0.4))
            for key, make in makers.items()
            if f"{{{key}}}" in template
        }
        return f"({template.format(**parts)})"

    def condition(self, depth):
        draft = self.draft
        if depth > 0 and draft.chance(0.3):
            template = draft.pick(["({} && {})", "({} || {})", "(!{} && {})"])
            return template.format(self.condition(depth - 1), self.condition(depth - 1))
        relation = draft.pick([">", ">=", "<", "<="])
        if self.with_time and draft.chance(0.5):
            draft.uses_time = True
            return f"(time {relation} 0.61 + {self.draw(depth)})"
        return f"({self.draw(depth)} {relation} {draft.number(0.7, 1.5)}71)"
