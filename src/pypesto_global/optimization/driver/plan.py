"""What one island is told to do, and what it reports."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...arrays import Array, Indices
from ...objective.accounting.budget import Budget, StopReason
from ...objective.accounting.record import RunRecord
from ...objective.cost import Cost
from ...objective.likelihood.evaluation import Engine
from ...objective.likelihood.routes import Route
from ..search.base import Search
from ..search.landscape import Landscape
from ..search.segments import SearchThreads


@dataclass(frozen=True)
class Plan:
    search: type[Search[Any]]
    options: Any
    local_solver: Any
    route: Route
    budget: Budget
    seed: int
    stream: tuple[int, ...] = ()  # Runs with one seed and different streams are independent.
    starts: tuple[Array, ...] = ()
    batch_workers: int = 1
    cores: int = 1
    given: frozenset[str] = frozenset()  # the options that the user named
    make_member: Callable[[], Any] | None = None  # what makes the search one of several islands
    save_every: float | None = None
    saved: dict[str, Any] | None = None
    late: float = 0.0  # the seconds that the run had lasted when this island joined it
    ahead: SearchThreads | None = None  # which have searched for `late` seconds already
    make_history: Callable[..., Any] | None = None
    history_columns: Indices | None = None  # where the history has fewer parameters

    def search_on(self, cost: Cost) -> Search[Any]:
        land = Landscape(cost, self.local_solver, self.route.shortcuts, self.cores, self.ahead)
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=self.stream))
        return self.search(land, self.options, rng)

    @property
    def seconds_spent(self) -> float:
        return self.saved["portable"]["seconds"] if self.saved else 0.0

    @property
    def evals_spent(self) -> int:
        return self.saved["portable"]["record"]["n_evals"] if self.saved else 0


@dataclass
class Outcome:
    record: RunRecord
    reason: StopReason | None  # None while it runs
    seconds: float
    history: Any = None
    # what it sent, received and changed
    log: dict[str, Any] = field(default_factory=dict)
    lost: str = ""  # why the island did not finish
    route: str = ""
    engine: Engine = field(default_factory=Engine)
