"""The five optimizers."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from ...errors import InputError
from ..islands.cooperation import Cooperation
from ..search import options as option_rules
from ..search.dops import DOPS, DOPSOptions
from ..search.ess import ESS, ESSOptions, island_settings
from ..search.ieacop import IEACOP, IEACOPOptions
from ..search.iterated_descent import IteratedDescent
from ..search.ssm import SSm, SSmOptions
from .base import GlobalOptimizer
from .recipe import Recipe


class SSmOptimizer(GlobalOptimizer):
    """Scatter search with filtered local searches (Rodriguez-Fernandez et al. 2006)."""

    name, _search, _option_kinds = "ssm", SSm, (SSmOptions,)


class ESSOptimizer(GlobalOptimizer):
    """Our iterated descent, or with `adaptive=False` enhanced scatter search (Egea et al. 2009)."""

    name, _search = "ess", ESS
    _option_kinds: ClassVar[tuple[Any, ...]] = (ESSOptions,)

    def _completed(self, recipe: Recipe) -> Recipe:
        descends = recipe.options.adaptive and recipe.settings.local_solver is not None
        return replace(recipe, search=IteratedDescent) if descends else recipe


class IEACOPOptimizer(GlobalOptimizer):
    """Evolutionary search with self-adapting local searches (Tangherloni et al. 2024)."""

    name, _search, _option_kinds = "ieacop", IEACOP, (IEACOPOptions,)


class DOPSOptimizer(GlobalOptimizer):
    """Particle swarms, then dynamically dimensioned search (Sagar et al. 2018)."""

    name, _search, _option_kinds = "dops", DOPS, (DOPSOptions,)

    def _completed(self, recipe: Recipe) -> Recipe:
        if recipe.options.n_swarms > recipe.options.n_particles:
            raise InputError("n_swarms must not exceed n_particles.")
        return recipe


@dataclass(frozen=True)
class _Workers:
    workers: int | None = option_rules.count(None)


class SaCeSSOptimizer(ESSOptimizer):
    """Cooperating eSS islands on processes or MPI ranks (Penas et al. 2017)."""

    name = "sacess"
    _option_kinds = (ESSOptions, Cooperation, _Workers)

    def _completed(self, recipe: Recipe) -> Recipe:
        return replace(
            super()._completed(recipe),
            workers=option_rules.build(_Workers, "default", recipe.given).workers,
            shares_budget=True,
            vary=functools.partial(island_settings, adaptive=recipe.options.adaptive),
        )


OPTIMIZERS: dict[str, type[GlobalOptimizer]] = {
    optimizer.name: optimizer
    for optimizer in (SSmOptimizer, ESSOptimizer, IEACOPOptimizer, DOPSOptimizer, SaCeSSOptimizer)
}
