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
from .base import OPTIMIZERS as OPTIMIZERS
from .base import GlobalOptimizer, method
from .base import citation_of as citation_of
from .base import purposes as purposes
from .recipe import Recipe


@method
class SSmOptimizer(GlobalOptimizer):
    """Scatter search with filtered local searches (Rodriguez-Fernandez et al. 2006)."""

    name, _search, _option_kinds = "ssm", SSm, (SSmOptions,)
    _purpose = "scatter search with filtered local searches"
    _citation = "Rodriguez-Fernandez et al. (2006)"


@method
class ESSOptimizer(GlobalOptimizer):
    """Our iterated descent, or with `adaptive=False` enhanced scatter search (Egea et al. 2009)."""

    name, _search = "ess", ESS
    _option_kinds: ClassVar[tuple[Any, ...]] = (ESSOptions,)
    _purpose = "our iterated descent, the default; with --preset paper, enhanced scatter search"
    _citation = "Egea et al. (2009) and Penas et al. (2017)"

    def _completed(self, recipe: Recipe) -> Recipe:
        descends = recipe.options.adaptive and recipe.settings.local_solver is not None
        return replace(recipe, search=IteratedDescent) if descends else recipe


@method
class IEACOPOptimizer(GlobalOptimizer):
    """Evolutionary search with self-adapting local searches (Tangherloni et al. 2024)."""

    name, _search, _option_kinds = "ieacop", IEACOP, (IEACOPOptions,)
    _purpose = "evolutionary search with self-adapting local searches"
    _citation = "Tangherloni et al. (2024)"


@method
class DOPSOptimizer(GlobalOptimizer):
    """Particle swarms, then dynamically dimensioned search (Sagar et al. 2018)."""

    name, _search, _option_kinds = "dops", DOPS, (DOPSOptions,)
    _purpose = "particle swarms, then dynamically dimensioned search"
    _citation = "Sagar et al. (2018)"

    def _completed(self, recipe: Recipe) -> Recipe:
        if recipe.options.n_swarms > recipe.options.n_particles:
            raise InputError("n_swarms must not exceed n_particles.")
        return recipe


@dataclass(frozen=True)
class _Workers:
    workers: int | None = option_rules.count(None)


@method
class SaCeSSOptimizer(ESSOptimizer):
    """Cooperating eSS islands on processes or MPI ranks (Penas et al. 2017)."""

    name = "sacess"
    _option_kinds = (ESSOptions, Cooperation, _Workers)
    _purpose = "cooperating islands of ess; the default with several workers"
    _citation = "Penas et al. (2017)"

    def _completed(self, recipe: Recipe) -> Recipe:
        return replace(
            super()._completed(recipe),
            workers=option_rules.build(_Workers, "default", recipe.given).workers,
            shares_budget=True,
            vary=functools.partial(island_settings, adaptive=recipe.options.adaptive),
        )
