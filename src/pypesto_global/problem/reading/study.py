"""A checked PEtab problem, in one form for both versions of the format."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import sympy as sp

from .index import Index
from .sbml import ModelFacts

Override = float | str  # a number, or the identifier of a parameter


@dataclass(frozen=True)
class Prior:
    kind: str
    arguments: tuple[float, ...]


@dataclass(frozen=True)
class Parameter:
    id: str
    scale: str
    lower: float
    upper: float
    nominal: float
    estimate: bool
    prior: Prior | None
    start_prior: Prior | None


@dataclass(frozen=True)
class Observable:
    id: str
    formula: sp.Expr
    noise: sp.Expr  # OWN_VALUE stands for the observable
    transformation: str
    distribution: str
    placeholders: tuple[str, ...]
    noise_placeholders: tuple[str, ...]


@dataclass(frozen=True)
class Period:
    time: float
    changes: dict[str, sp.Expr]


@dataclass(frozen=True)
class Experiment:
    id: str
    periods: tuple[Period, ...]

    @property
    def preequilibrates(self) -> bool:
        return self.periods[0].time == -math.inf

    @property
    def start(self) -> float:
        return self.periods[self.preequilibrates].time


@dataclass(frozen=True, slots=True)
class Measurement:
    observable: str
    experiment: str
    time: float
    value: float
    overrides: tuple[Override, ...]  # for the placeholders, then for the noise placeholders
    censoring: tuple[float, float] | None = None  # the range in which the value is known to lie


@dataclass(frozen=True)
class Study:
    path: Path
    version: int
    model: ModelFacts
    parameters: dict[str, Parameter]
    observables: dict[str, Observable]
    experiments: dict[str, Experiment]
    measurements: list[Measurement]
    tables: dict[str, pd.DataFrame]  # the tidied cells, as text
    aliases: dict[str, str]  # parameters of the table that the model knows by another name
    index: Index

    def __deepcopy__(self, memo: dict[int, object]) -> Study:
        return self  # Never changed, and pyPESTO copies problems often.
