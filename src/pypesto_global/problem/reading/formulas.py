"""Parses formulas with PEtab's grammar. Nothing in a formula is ever executed."""

from __future__ import annotations

import contextlib
import math
import re
import sys
import threading
from collections.abc import Collection, Iterator
from functools import lru_cache

import sympy as sp
from petab.v1.math import sympify_petab

from .findings import quoted
from .tables import Row, looks_like_number

MAX_CHARACTERS = 20_000
MAX_NESTING = 50
MAX_EXPONENT = 10_000

IDENTIFIER = re.compile(r"[A-Za-z_]\w*", re.A)
WORD = re.compile(r"(?<![\w.])[A-Za-z_]\w*")  # an identifier within a formula
TIME = "time"
# Stands for an observable in its noise formula; no file can spell this name.
OWN_VALUE = sp.Symbol("<observable>", real=True)


_counting, _limits = threading.Lock(), list[int]()


def symbol(name: str) -> sp.Symbol:
    return sp.Symbol(name, real=True)


def names_in(expression: sp.Expr) -> set[str]:
    return {free.name for free in expression.free_symbols}


@contextlib.contextmanager
def deep_recursion() -> Iterator[None]:
    """A sum of n terms is a tree of depth n to the parsers. The limit is shared by all threads."""
    with _counting:
        _limits.append(sys.getrecursionlimit())
        sys.setrecursionlimit(max(_limits[0], 50_000))
    try:
        yield
    finally:
        with _counting:
            sys.setrecursionlimit(_limits.pop())


@lru_cache(maxsize=4096)
def parse_formula(text: str) -> sp.Expr:
    """The formula as a sympy expression; a ValueError says what is wrong with it."""
    if IDENTIFIER.fullmatch(text):
        return symbol(text)
    if len(text) > MAX_CHARACTERS:
        raise ValueError(f"it is longer than the limit of {MAX_CHARACTERS} characters")
    text = text.replace("**", "^").replace("\u2212", "-").replace("\u00a0", " ")
    if _nesting(text) > MAX_NESTING:
        raise ValueError(f"it is nested deeper than the limit of {MAX_NESTING} levels")
    with deep_recursion():
        try:
            if "^" in text or "exp" in text or "pow" in text:
                _constant_value(sympify_petab(text, evaluate=False))
            expression = sympify_petab(text)
        except OverflowError:
            raise ValueError("a constant in it is too large") from None
        except (ValueError, TypeError, AssertionError, AttributeError, IndexError) as error:
            raise ValueError(str(error).rpartition("': ")[2][:200]) from None
    if expression.has(sp.zoo, sp.nan, sp.I):
        raise ValueError("it divides by zero or is not a real number")
    whole = {
        number: sp.Integer(number)
        for number in expression.atoms(sp.Float)
        if abs(number) <= MAX_EXPONENT and float(number).is_integer()
    }
    return expression.xreplace(whole | {s: symbol(s.name) for s in expression.free_symbols})


def _nesting(text: str) -> int:
    depth = deepest = 0
    for character in text:
        depth += (character == "(") - (character == ")")
        deepest = max(deepest, depth)
    chains = re.findall(r"[-+!\s]+|(?:\^\s*[-+]?[\w.]+\s*)+", text)
    return max([deepest, *(sum(map(chain.count, "-+!^")) for chain in chains)])


def _constant_value(node: sp.Basic) -> float | None:
    """Evaluate constants in floating point, where a tower of powers overflows and cannot hang."""
    if node.is_Number:
        return float(node)
    values = [_constant_value(argument) for argument in node.args]
    if node.is_Pow and values[1] is not None and abs(values[1]) > MAX_EXPONENT:
        raise OverflowError
    numbers = [value for value in values if value is not None]
    if not values or len(numbers) < len(values):
        return None
    if not (node.is_Pow or node.is_Add or node.is_Mul or isinstance(node, sp.exp)):
        return None
    result = abs(node.func(*map(sp.Float, numbers)))
    if result.is_finite and math.isinf(float(result)):
        raise OverflowError
    return float(result) if result.is_finite else None


def read_formula(row: Row, column: str, known: Collection[str], what: str) -> sp.Expr | None:
    """The formula in a cell, whose identifiers must be `known`; None after reporting a fault."""
    text = row.text(column)
    if looks_like_number(text) and text not in known:
        value = row.parse_number(column, text)
        if math.isinf(value):
            row.fail(column, "the value is infinite. Enter a finite one.")
        return sp.Float(value) if math.isfinite(value) else None
    if not text:
        row.fail(column, "the cell is empty. Enter a formula or a number.")
        return None
    try:
        expression = parse_formula(text)
    except ValueError as error:
        row.fail(
            column,
            f"{quoted(text)} is not a valid formula: {error}. Use PEtab's math syntax, with "
            "decimal points.",
        )
        return None
    if "pi" not in known:
        expression = expression.xreplace({symbol("pi"): sp.Float(math.pi)})
    unknown = sorted(name for name in names_in(expression) if name not in known and name != TIME)
    for name in unknown:
        row.unknown(column, name, what, known)
    return None if unknown else expression
