"""Finds the inner parameters (scales, offsets and sigmas) in the observable formulas.

A data point is predicted as `scale * h + offset`, with the standard deviation `sigma * c`, or
`scale * sigma * c` if the noise is *tied* to the scale. A parameter that has one such role
wherever it occurs never reaches AMICI: the model runs with 1 or 0 in its place and gives h and c.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import sympy as sp

from ...arrays import Indices
from ...problem.reading.formulas import OWN_VALUE, symbol
from ...simulation.design import Design
from ...simulation.interface import Demand

_NEUTRAL = {"scale": 1.0, "offset": 0.0, "sigma": 1.0}


@dataclass
class _Use:
    """An observable with the problem's parameters put in, and the rows that it predicts."""

    formula: sp.Expr
    noise: sp.Expr
    parameters: dict[sp.Symbol, int]
    rows: list[Indices] = field(default_factory=list)
    roles: dict[str, sp.Symbol] = field(default_factory=dict)


class InnerParameters:
    """Per row, positions in the vector of all linear parameter values followed by 1 and 0."""

    def __init__(self, design: Design, free: Indices) -> None:
        n_parameters, n_rows = len(design.log_of_base), len(design.data)
        self.one, self.zero = n_parameters, n_parameters + 1
        self.scale, self.sigma = np.full((2, n_rows), self.one)
        self.offset = np.full(n_rows, self.zero)
        self.tied = np.zeros(n_rows, dtype=bool)
        self.constant_noise = design.given_sigmas.copy()  # c; NaN where AMICI must compute it
        self.neutral: dict[int, float] = {}
        names = design.model.parameters
        self.is_dynamic = design.model.is_dynamic | (design.model.channels is None)
        # per condition, the model parameters that its data depend on
        self.needed = [self.is_dynamic.copy() for _ in design.conditions]
        if design.model.channels:
            uses = self._uses(design, {symbol(name): i for i, name in enumerate(names)})
            candidates = set(range(n_parameters))
            for condition in design.conditions:
                candidates -= set(condition.source[self.is_dynamic])
            _assign(uses, candidates, set(free))
            for use in uses:
                self._apply(use)

    def demand(self, columns: Indices) -> Demand:
        return Demand(columns, self.neutral, self.is_dynamic, self.needed, self.constant_noise)

    def _uses(self, design: Design, positions: dict[sp.Symbol, int]) -> list[_Use]:
        uses: dict[object, _Use] = {}
        mentioned: dict[int, dict[sp.Symbol, int]] = {}
        for condition, needed in zip(design.conditions, self.needed, strict=True):
            rows = condition.rows
            kinds = 2 * design.channels[rows] + np.isnan(design.given_sigmas[rows])
            for kind in np.unique(kinds):
                channel = design.channel(kind // 2)
                noise = channel.noise if kind % 2 else sp.S.One
                if kind not in mentioned:
                    symbols = channel.formula.free_symbols | noise.free_symbols
                    mentioned[kind] = {s: positions[s] for s in symbols if s in positions}
                where = list(mentioned[kind].values())
                needed[where] = True
                key = kind, condition.source[where].tobytes(), condition.constants[where].tobytes()
                if key not in uses:
                    renaming, parameters = {}, {}
                    for name, position in mentioned[kind].items():
                        if (source := int(condition.source[position])) >= 0:
                            renaming[name] = sp.Symbol(f"parameter {source}")
                            parameters[renaming[name]] = source
                        else:
                            value = condition.constants[position]
                            renaming[name] = (
                                sp.Integer(value) if value in (0, 1) else sp.Float(value)
                            )
                    formula = channel.formula.xreplace(renaming)
                    uses[key] = _Use(formula, noise.xreplace(renaming), parameters)
                uses[key].rows.append(rows[kinds == kind])
        return list(uses.values())

    def _apply(self, use: _Use) -> None:
        rows = np.concatenate(use.rows)
        for role, name in use.roles.items():
            getattr(self, role)[rows] = use.parameters[name]
            self.neutral[use.parameters[name]] = _NEUTRAL[role]
        self.tied[rows] = "scale" in use.roles and use.noise.has(use.roles["scale"])
        noise = use.noise.xreplace(dict.fromkeys(use.roles.values(), sp.S.One))
        if noise.is_number:
            unset = rows[np.isnan(self.constant_noise[rows])]
            self.constant_noise[unset] = float(noise) if noise.is_real else -1.0


def _assign(uses: list[_Use], candidates: set[int], free: set[int]) -> None:
    """Drop candidates until each of the rest has one role in all of its uses."""
    counts = Counter(index for use in uses for index in use.parameters.values())
    while True:
        role_of: dict[int, str] = {}
        rejected = set()
        for use in uses:
            present = [name for name, index in use.parameters.items() if index in candidates]
            # Of two factors, take the more specific one: there are more of its kind.
            ranks = {n: (i not in free, counts[i], i) for n, i in use.parameters.items()}
            use.roles = _roles_in(use, sorted(present, key=ranks.__getitem__))
            rejected |= {use.parameters[name] for name in present if name not in use.roles.values()}
            for role, name in use.roles.items():
                if role_of.setdefault(use.parameters[name], role) != role:
                    rejected.add(use.parameters[name])
        if not rejected:
            return
        candidates -= rejected


def _roles_in(use: _Use, names: list[sp.Symbol]) -> dict[str, sp.Symbol]:
    roles: dict[str, sp.Symbol] = {}
    formula, noise = use.formula, use.noise
    for name in names:
        if not formula.has(name) and _degree(noise, name) == 1:
            roles.setdefault("sigma", name)
    if noise.has(OWN_VALUE):
        return roles
    terms = sp.Add.make_args(formula)
    for name in names:
        if name in terms and sum(term.has(name) for term in terms) == 1 and not noise.has(name):
            roles["offset"] = name
            formula = sp.Add(*(term for term in terms if term != name))
            break
    for name in names:
        if _degree(formula, name) == 1 and (not noise.has(name) or _degree(noise, name) == 1):
            roles.setdefault("scale", name)
    return roles


def _degree(expression: sp.Expr, name: sp.Symbol) -> int | None:
    """k if the expression is name**k times something free of the name, else None."""
    if expression == name:
        return 1
    if not expression.has(name):
        return 0
    degrees = [_degree(argument, name) for argument in expression.args]
    known = [degree for degree in degrees if degree is not None]
    if len(known) < len(degrees):
        return None
    if expression.is_Mul:
        return sum(known)
    if expression.is_Add and len(set(known)) == 1:
        return known[0]
    if expression.is_Pow and expression.exp.is_Integer:
        return known[0] * int(expression.exp)
    return None
