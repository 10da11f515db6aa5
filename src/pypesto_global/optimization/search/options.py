"""Declares the options of a search: the default, the published value and what is allowed."""

from __future__ import annotations

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from ...errors import InputError

_SAME: Any = object()


def _option(default: Any, paper: Any, allowed: Callable[[Any], bool], words: str) -> Any:
    paper = default if paper is _SAME else paper
    metadata = {"paper": paper, "allowed": allowed, "words": words}
    return dataclasses.field(default=default, metadata=metadata)


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and value == value


def is_count(value: Any, least: int = 1) -> bool:
    return is_number(value) and least <= value < math.inf and value == int(value)


def count(default: int | None, paper: Any = _SAME, least: int = 1) -> Any:
    field = _option(default, paper, lambda v: is_count(v, least), f"a whole number from {least}")
    return dataclasses.field(default=default, metadata=field.metadata | {"type": int})


def share(default: float, paper: Any = _SAME, most: float = 1.0) -> Any:
    words = f"a number from 0 to {most:g}"
    return _option(default, paper, lambda v: is_number(v) and 0 <= v <= most, words)


def flag(default: bool, paper: Any = _SAME) -> Any:
    return _option(default, paper, lambda v: isinstance(v, bool | np.bool_), "True or False")


def choice(*names: str, paper: Any = _SAME) -> Any:
    """The first name is the default."""
    words = "one of " + ", ".join(map(repr, names))
    return _option(names[0], paper, lambda v: isinstance(v, str) and v in names, words)


def build(kind: Any, preset: str, given: dict[str, Any]) -> Any:
    """The options of that dataclass: those given, and the preset's for the rest."""
    chosen = {}
    for field in dataclasses.fields(kind):
        facts, value = field.metadata, given.get(field.name)
        if value is None:
            chosen[field.name] = facts["paper"] if preset == "paper" else field.default
        elif facts["allowed"](value):
            plain = value.item() if isinstance(value, np.generic) else value
            chosen[field.name] = int(plain) if "type" in facts else plain
        else:
            raise InputError(f"{field.name} must be {facts['words']}, not {value!r}.")
    return kind(**chosen)
