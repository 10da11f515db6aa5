"""What one island is told to do, and what it reports."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ..evaluation.budget import Budget
from ..evaluation.reading import Array
from ..evaluation.routes import Route
from ..evaluation.tally import Tally
from ..search.base import Search
from .cooperation import Cooperation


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
    n_optima: int = 0  # how many of the other optima to verify at the end
    cooperation: Cooperation | None = None
    save_every: float | None = None
    saved: dict[str, Any] | None = None
    late: float = 0.0  # the seconds that the run had lasted when this island joined it
    make_history: Callable[[], Any] | None = None


@dataclass
class Outcome:
    tally: Tally
    reason: str
    seconds: float
    history: Any = None
    # what it sent, received and changed
    log: dict[str, Any] = field(default_factory=dict)
    lost: str = ""  # why the island did not finish
