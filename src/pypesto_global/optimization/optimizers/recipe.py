"""All that an optimizer's keywords have decided."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...objective.domain.constraints import as_list
from ...objective.likelihood.added_rows import as_limits, limit_extension
from ...objective.likelihood.limits import Limits
from ...objective.likelihood.prepared import PreparedProblem
from ..driver.resume import Saving
from ..islands.cooperation import Cooperation
from ..islands.world import from_root
from ..search.base import Search
from .settings import Settings

_NOT_INHERITED = ("checkpoint", "resume", "max_iter", "limits", "cores", "searches")


@dataclass(frozen=True)
class Recipe:
    name: str
    title: str  # of the optimizer's class
    family: str  # the name under which a checkpoint knows the method
    search: type[Search[Any]]
    options: Any
    rules: Cooperation
    settings: Settings
    given: dict[str, Any]
    workers: int | None = 1  # None for one per core
    shares_budget: bool = False  # among the islands of an engine
    vary: Callable[[int, int], dict[str, Any]] | None = None  # options by island and dimension
    has_result_folder: bool = False
    start: dict[str, float] | None = None  # of a refit: linear values by name
    _limits: list[tuple[Any, Limits]] = field(default_factory=list)

    def with_settings(self, **changes: Any) -> Recipe:
        return replace(self, settings=replace(self.settings, **changes))

    @property
    def description(self) -> str:
        settings = vars(self.settings).items()
        shown = {
            k: v for k, v in settings if k != "limits" and v != getattr(Settings, k)
        } | self.given
        words = (f"{k}={v!r}" for k, v in shown.items() if k not in ("constraints", "limits"))
        return f"{self.title}({', '.join(words)})"

    def island_options(self, number: int, dim: int) -> Any:
        """An option that the user gave holds for all islands."""
        varied = self.vary(number, dim) if self.vary else {}
        return replace(self.options, **{k: v for k, v in varied.items() if k not in self.given})

    def seed(self) -> int:
        """Without one, from numpy's global generator, as pyPESTO's own starts are."""
        seed = self.settings.seed
        return int(np.random.randint(2**31) if seed is None else seed)

    def limits(self, prepared: PreparedProblem, alone: bool = True) -> Limits | None:
        """Kept for one study, since each start and each step of a profile asks."""
        if self.settings.limits is None:
            return None
        if not self._limits or self._limits[0][0] is not prepared.study:
            read = functools.partial(limit_extension, prepared, self.settings.limits)
            rows = read() if alone else from_root(read)  # Only one rank needs the file.
            self._limits[:] = [(prepared.study, as_limits(prepared, [rows]))]
        return self._limits[0][1]

    def saving(self, start_id: str | None, limits: Limits | None) -> Saving | None:
        settings = self.settings
        if (path := settings.checkpoint_of(start_id)) is None:
            return None
        solver = settings.local_solver
        method = {
            "method": self.family,
            "preset": settings.preset or "default",
            "local_solver": solver if isinstance(solver, str | None) else type(solver).__name__,
            "number of constraints": len(as_list(settings.constraints)),
            "limits": limits.table if limits else None,
        } | dataclasses.asdict(self.options)
        keywords: dict[str, Any] = {
            name: value
            for name, value in (self.given | {"preset": settings.preset}).items()
            if isinstance(value, str | int | float | None) and name not in _NOT_INHERITED
        } | ({"limits": limits.table} if limits else {})
        keywords |= {} if self.start is None else {"start": self.start}
        return Saving(
            path,
            settings.resume,
            method,
            self.name,
            keywords,
            settings.seed is not None,
            self.has_result_folder,
        )
