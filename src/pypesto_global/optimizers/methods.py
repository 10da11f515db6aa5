"""The five optimizers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar

from ..cores import available_cores
from ..errors import InputError
from ..islands.cooperation import Cooperation
from ..islands.team import Team, team_for
from ..search import options as option_rules
from ..search.adaptive_ess import AdaptiveESS
from ..search.base import Search
from ..search.dops import DOPS, DOPSOptions
from ..search.ess import ESS, ESSOptions, island_settings
from ..search.ieacop import IEACOP, IEACOPOptions
from ..search.ssm import SSm, SSmOptions
from .base import GlobalOptimizer


class SSmOptimizer(GlobalOptimizer):
    """Scatter search with filtered local searches (Rodriguez-Fernandez et al. 2006)."""

    name, _search, _option_kinds = "ssm", SSm, (SSmOptions,)


class ESSOptimizer(GlobalOptimizer):
    """Enhanced scatter search (Egea et al. 2009), with an adaptive mix of descents."""

    name, _search = "ess", ESS
    _option_kinds: ClassVar[tuple[Any, ...]] = (ESSOptions,)

    def _search_class(self) -> type[Search[Any]]:
        descends = self._settings.local_solver is not None
        return AdaptiveESS if self._own.adaptive and descends else ESS


class IEACOPOptimizer(GlobalOptimizer):
    """Evolutionary search with self-adapting local searches (Tangherloni et al. 2024)."""

    name, _search, _option_kinds = "ieacop", IEACOP, (IEACOPOptions,)


class DOPSOptimizer(GlobalOptimizer):
    """Particle swarms, then dynamically dimensioned search (Sagar et al. 2018)."""

    name, _search, _option_kinds = "dops", DOPS, (DOPSOptions,)

    def _check(self) -> None:
        if self._own.n_swarms > self._own.n_particles:
            raise InputError("n_swarms must not exceed n_particles.")


@dataclass(frozen=True)
class _Workers:
    workers: int | None = option_rules.count(None)


class SaCeSSOptimizer(ESSOptimizer):
    """Cooperating eSS islands on processes or MPI ranks (Penas et al. 2017)."""

    name, _shares_budget = "sacess", True
    _option_kinds = (ESSOptions, Cooperation, _Workers)

    def _check(self) -> None:
        self._workers = option_rules.build(_Workers, "default", self._given).workers

    def _team(self) -> Team:
        return team_for(self._workers or available_cores())

    def _island_options(self, number: int, dim: int) -> Any:
        """A setting that the user gave holds for all islands."""
        settings = island_settings(number, dim, self._own.adaptive)
        return replace(self._own, **{k: v for k, v in settings.items() if k not in self._given})


OPTIMIZERS: dict[str, type[GlobalOptimizer]] = {
    optimizer.name: optimizer
    for optimizer in (SSmOptimizer, ESSOptimizer, IEACOPOptimizer, DOPSOptimizer, SaCeSSOptimizer)
}
