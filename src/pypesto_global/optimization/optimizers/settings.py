"""Checks an optimizer's keywords when it is made."""

from __future__ import annotations

import dataclasses
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import pypesto.optimize

from ...errors import InputError, did_you_mean
from ...objective.accounting.budget import Budget
from ...objective.domain.constraints import as_list
from ...objective.likelihood.evaluation import AMICI, GENERATED
from ..descent.solvers import SOLVERS
from ..search.options import is_count, is_number

SIMULATORS = ("auto", AMICI, GENERATED)


@dataclass(frozen=True)
class Settings:
    """The keywords that all methods take."""

    max_evals: int | None = None
    max_time: float | None = None
    max_iter: int | None = None
    target: float | None = None
    seed: int | None = None
    constraints: Any = None
    preset: str | None = "default"
    local_solver: Any = "auto"
    simulator: str | None = "auto"
    batch_workers: int = 1
    threads: int | None = None
    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_every: float = 30.0
    resume: bool = False
    limits: Any = None
    cores: int | str | None = 1
    searches: int | None = None

    def __post_init__(self) -> None:
        for name in ("max_evals", "max_iter", "batch_workers", "threads", "searches"):
            self._require(name, is_count(getattr(self, name)), "a whole number from 1")
        self._require(
            "cores", self.cores == "all" or is_count(self.cores), "a whole number from 1, or 'all'"
        )
        for name in ("max_time", "checkpoint_every"):
            value = getattr(self, name)
            self._require(name, is_number(value) and value > 0, "a positive number of seconds")
        self._require("target", is_number(self.target) and self.target != math.inf, "a number")
        self._require("seed", is_count(self.seed, least=0), "a whole number from 0")
        self._require("preset", self.preset in ("default", "paper"), "'default' or 'paper'")
        self._require("checkpoint", isinstance(self.checkpoint, str | os.PathLike), "a file's path")
        self._require("resume", isinstance(self.resume, bool), "True or False")
        self._require("simulator", self.simulator in SIMULATORS, "'auto', 'amici' or 'generated'")
        if self.simulator == GENERATED and self.preset == "paper":
            raise InputError("preset='paper' uses AMICI, so it cannot have simulator='generated'.")
        names = ["auto", *SOLVERS]
        self._require(
            "local_solver",
            self.local_solver in names or isinstance(self.local_solver, pypesto.optimize.Optimizer),
            f"None, a pyPESTO optimizer, or one of {', '.join(map(repr, names))}",
        )
        self._require(
            "limits",
            isinstance(self.limits, str | os.PathLike | pd.DataFrame),
            "a path or a DataFrame",
        )
        as_list(self.constraints)
        if self.resume and self.checkpoint is None:
            raise InputError("resume=True needs the checkpoint to resume from.")

    def _require(self, name: str, is_right: bool, words: str) -> None:
        if (value := getattr(self, name)) is not None and not is_right:
            raise InputError(f"{name} must be {words}, not {value!r}.")

    @property
    def budget(self) -> Budget:
        given = {field.name: getattr(self, field.name) for field in dataclasses.fields(Budget)}
        return Budget(**{name: value for name, value in given.items() if value is not None})

    def checkpoint_of(self, start: str | None) -> Path | None:
        """Independent starts each have a file of their own."""
        if self.checkpoint is None:
            return None
        path = Path(self.checkpoint).expanduser()
        return path if start in (None, "0") else path.with_stem(f"{path.stem}-{start}")


def split_keywords(owner: str, given: dict[str, Any], *kinds: Any) -> list[dict[str, Any]]:
    """The keywords by the dataclass that they belong to."""
    names = [[field.name for field in dataclasses.fields(kind)] for kind in kinds]
    known = [name for group in names for name in group]
    for name in given.keys() - known:
        raise UnknownOption(
            f"{owner} has no option '{name}'.{did_you_mean(name, known)} "
            f"Its options are: {', '.join(known)}."
        )
    return [{name: given[name] for name in group if name in given} for group in names]


class UnknownOption(InputError, TypeError):
    """Also a TypeError, as for any unexpected keyword."""
