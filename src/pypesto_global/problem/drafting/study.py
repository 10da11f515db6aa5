"""A lab's study as its files state it, before it is cast into PEtab's tables."""

from __future__ import annotations

from dataclasses import dataclass

import sympy as sp

from ..reading.tables import Row
from .matching import Meaning
from .sheets import Sheet

BELOW, ABOVE = "left-censored", "right-censored"


@dataclass(frozen=True)
class Step:
    """Something that is done to an experiment. At the time -inf, it holds until a steady state."""

    time: float
    target: str
    value: sp.Expr
    adds: bool
    place: str


@dataclass(frozen=True)
class Point:
    sheet: Sheet
    row: Row
    column: str
    quantity: Meaning
    time: float
    value: float  # or the limit
    censoring: str  # BELOW, ABOVE or empty
    noise: float  # NaN if none is given
    settings: tuple[tuple[str, float], ...]
    labels: dict[str, str]
    doses: tuple[Step, ...] = ()  # from the data's own rows
    precedes_dose: bool = False  # one of the same time

    def fail(self, message: str) -> None:
        self.row.fail(self.column, message)
