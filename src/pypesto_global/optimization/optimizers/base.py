"""What makes a search a pyPESTO optimizer.

pyPESTO's `minimize` decorators are not used: their history would overrule our counts, and their
`allow_failed_starts` would turn a bug in the user's objective into a log line.
"""

from __future__ import annotations

from typing import Any, ClassVar, TypeVar

import pypesto
import pypesto.optimize
from pypesto.result import OptimizerResult

from ...cores import available_cores
from ...objective.accounting.budget import StopReason
from ...objective.likelihood.prepared import take_apart
from ..driver import signals
from ..islands.cooperation import Cooperation
from ..islands.group import WorkerGroup, group_for
from ..search import options as option_rules
from ..search.base import Search
from .recipe import Recipe
from .run import OptimizerRun, Start
from .settings import Settings, split_keywords
from .starts import is_profile_step


class GlobalOptimizer(pypesto.optimize.Optimizer):
    """The keywords are described in docs/python.md and, per method, in docs/methods.md."""

    name: ClassVar[str]
    _purpose: ClassVar[str]  # for the command `list`
    _citation: ClassVar[str]  # for the report
    _search: ClassVar[type[Search[Any]]]
    _option_kinds: ClassVar[tuple[Any, ...]]  # dataclasses; the first is the search's

    def __init__(
        self,
        *,
        max_evals: int | None = None,
        max_time: float | None = None,
        target: float | None = None,
        seed: int | None = None,
        constraints: Any = None,
        preset: str | None = "default",
        **options: Any,
    ) -> None:
        super().__init__()
        title = type(self).__name__
        common = split_keywords(title, options, Settings, *self._option_kinds)[0]
        settings = Settings(
            max_evals,
            max_time,
            target=target,
            seed=seed,
            constraints=constraints,
            preset=preset,
            **common,
        )
        own, rules = (
            option_rules.build(kind, preset or "default", options)
            for kind in (self._option_kinds[0], Cooperation)
        )
        family = self._search.__name__.lower()
        self._recipe = self._completed(
            Recipe(self.name, title, family, self._search, own, rules, settings, options)
        )

    def _completed(self, recipe: Recipe) -> Recipe:
        """With what is the method's own. It refuses options that do not go together."""
        return recipe

    def __repr__(self) -> str:
        return self._recipe.description

    def is_least_squares(self) -> bool:
        return False

    def check_x0_support(self, x_guesses: Any = None) -> bool:
        return True

    def supports_maxtime(self) -> bool:
        return True

    def supports_maxeval(self) -> bool:
        return True

    def supports_maxiter(self) -> bool:
        return True

    def set_maxtime(self, seconds: float) -> None:
        self._recipe = self._recipe.with_settings(max_time=seconds)

    def set_maxeval(self, evaluations: int) -> None:
        self._recipe = self._recipe.with_settings(max_evals=evaluations)

    def set_maxiter(self, iterations: int) -> None:
        self._recipe = self._recipe.with_settings(max_iter=iterations)

    def minimize(
        self,
        problem: pypesto.Problem,
        x0: Any = None,
        id: str | None = None,
        history_options: Any = None,
        optimize_options: Any = None,
    ) -> OptimizerResult:
        start = Start(x0, id, history_options)
        if is_profile_step():
            return OptimizerRun(
                self._recipe, take_apart(problem), WorkerGroup(), signals.Interruption()
            ).profile_step(start)
        worker_group = own_group(self._recipe)
        with signals.deferred(
            worker_group.size > 1 or self._recipe.settings.checkpoint is not None
        ) as caught:
            result = OptimizerRun(self._recipe, problem, worker_group, caught).solve(start)[0]
        caught.pass_on()
        if (
            result.stop_reason == StopReason.INTERRUPTED
            and not caught.number
            and "islands" not in result
        ):
            raise KeyboardInterrupt  # so that pyPESTO does not go on to the next start
        return result


OPTIMIZERS: dict[str, type[GlobalOptimizer]] = {}
Method = TypeVar("Method", bound=type[GlobalOptimizer])


def method(optimizer: Method) -> Method:
    """Offers it by its name to `fit` and to the command line."""
    OPTIMIZERS[optimizer.name] = optimizer
    return optimizer


def purposes() -> dict[str, str]:
    return {name: optimizer._purpose for name, optimizer in OPTIMIZERS.items()}


def citation_of(name: str) -> str:
    return OPTIMIZERS[name]._citation if name in OPTIMIZERS else "its paper"


def recipe_of(optimizer: GlobalOptimizer) -> Recipe:
    return optimizer._recipe


def own_group(recipe: Recipe) -> WorkerGroup:
    """Only saCeSS has islands without being asked for them."""
    return group_for(recipe.workers or available_cores()) if recipe.shares_budget else WorkerGroup()
