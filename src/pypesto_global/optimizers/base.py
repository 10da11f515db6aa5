"""What makes a search a pyPESTO optimizer.

pyPESTO's `minimize` decorators are not used: their history would overrule our counts, and their
`allow_failed_starts` would turn a bug in the user's objective into a log line.
"""

from __future__ import annotations

import dataclasses
import functools
import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pypesto
import pypesto.optimize
from pypesto.problem import HierarchicalProblem
from pypesto.result import OptimizerResult

from ..cost.budget import StopReason
from ..cost.constraints import as_list
from ..cost.record import RunRecord
from ..cost.setup import checked_bounds
from ..driver import signals
from ..driver.plan import Outcome, Plan
from ..driver.resume import Saving
from ..errors import InputError
from ..islands.cooperation import Cooperation
from ..islands.neighbour import Neighbour
from ..islands.team import Team, run_islands
from ..islands.world import from_root, is_root
from ..likelihood.added_rows import as_limits, limit_extension
from ..likelihood.limits import Limits
from ..likelihood.routes import Route
from ..models.load import study_of
from ..search import options as option_rules
from ..search.base import Search
from ..search.single_descent import SingleDescent
from . import results
from .histories import open_history
from .settings import Settings, split_keywords
from .starts import is_profile_step, starts_for


@dataclass(frozen=True)
class Start:
    """One of pyPESTO's starts."""

    x0: Any = None
    id: str | None = None
    history_options: Any = None


class GlobalOptimizer(pypesto.optimize.Optimizer):
    """The keywords are described in docs/python.md and, per method, in docs/methods.md."""

    name: ClassVar[str]
    _search: ClassVar[type[Search[Any]]]
    _option_kinds: ClassVar[tuple[Any, ...]]  # dataclasses; the first is the search's
    _shares_budget: ClassVar[bool] = False  # among the islands of an engine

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
        self._given = options
        self._known_limits: tuple[Any, Limits] | None = None
        common = split_keywords(type(self).__name__, options, Settings, *self._option_kinds)[0]
        self._settings = Settings(
            max_evals,
            max_time,
            target=target,
            seed=seed,
            constraints=constraints,
            preset=preset,
            **common,
        )
        self._own = option_rules.build(self._option_kinds[0], preset or "default", options)
        self._rules = option_rules.build(Cooperation, preset or "default", options)
        self._check()

    def _check(self) -> None:
        """Refuse options that do not go together."""

    def __repr__(self) -> str:
        shown = {
            k: v
            for k, v in vars(self._settings).items()
            if k != "limits" and v != getattr(Settings, k)
        } | self._given
        shown.pop("constraints", None)
        shown.pop("limits", None)
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in shown.items())})"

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
        self._settings = replace(self._settings, max_time=seconds)

    def set_maxeval(self, evaluations: int) -> None:
        self._settings = replace(self._settings, max_evals=evaluations)

    def set_maxiter(self, iterations: int) -> None:
        self._settings = replace(self._settings, max_iter=iterations)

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
            return self._profile_step(problem, start)
        team = self._team()
        with signals.deferred(team.size > 1 or self._settings.checkpoint is not None) as caught:
            result = self._solve(problem, start, team, caught)[0]
        caught.pass_on()
        if (
            result.stop_reason == StopReason.INTERRUPTED
            and not caught.number
            and "islands" not in result
        ):
            raise KeyboardInterrupt  # so that pyPESTO does not go on to the next start
        return result

    def _team(self) -> Team:
        return Team()

    def _island_options(self, number: int, dim: int) -> Any:
        return self._own

    def _search_class(self) -> type[Search[Any]]:
        return self._search

    def _plan(self, problem: pypesto.Problem, start: Start, seed: int, number: int | None) -> Plan:
        """`number` is that of the island, or None for a run that is alone."""
        settings, budget = self._settings, self._settings.budget
        names = [problem.x_names[index] for index in problem.x_free_indices]
        checked_bounds(problem)
        if isinstance(problem, HierarchicalProblem) and budget.max_evals > 1:
            budget = replace(budget, max_evals=budget.max_evals - 1)  # for its inner parameters
        history = pypesto.HistoryOptions.assert_instance(start.history_options or {})
        if history.storage_file is not None and start.id is None:
            raise InputError("A history that is stored in a file needs the id of the start.")
        is_first = start.id in (None, "0")
        return Plan(
            self._search_class(),
            self._own if number is None else self._island_options(number, problem.dim),
            settings.local_solver,
            Route(
                settings.preset != "paper",
                tuple(as_list(settings.constraints)),
                settings.threads,
                settings.simulator or "auto",
                self._limits(problem),
            ),
            budget,
            seed,
            stream=(0 if is_first else zlib.crc32(str(start.id).encode()), number or 0),
            starts=starts_for(problem, start.x0, settings.seed is not None, is_first),
            batch_workers=int(settings.batch_workers or 1),
            save_every=None if settings.checkpoint is None else settings.checkpoint_every or 30.0,
            make_history=functools.partial(open_history, start.id, names, history),
        )

    def _limits(self, problem: pypesto.Problem, alone: bool = True) -> Limits | None:
        """Kept for one study, since each start and each step of a profile asks."""
        if self._settings.limits is None:
            return None
        if self._known_limits is None or self._known_limits[0] is not study_of(problem):
            # Only one rank needs the file.
            read = functools.partial(limit_extension, problem, self._settings.limits)
            self._known_limits = (
                study_of(problem),
                as_limits(problem, [read() if alone else from_root(read)]),
            )
        return self._known_limits[1]

    def _seed(self) -> int:
        """Without one, from numpy's global generator, as pyPESTO's own starts are."""
        seed = self._settings.seed
        return int(np.random.randint(2**31) if seed is None else seed)

    def _saving(self, start_id: str | None) -> Saving | None:
        settings = self._settings
        if (path := settings.checkpoint_of(start_id)) is None:
            return None
        solver = settings.local_solver
        method = {
            "method": self._search.__name__.lower(),
            "preset": settings.preset or "default",
            "local_solver": solver if isinstance(solver, str | None) else type(solver).__name__,
            "number of constraints": len(as_list(settings.constraints)),
        }
        options = dataclasses.asdict(self._own)
        given = self._given | {"preset": settings.preset}
        keywords = {
            name: value
            for name, value in given.items()
            if isinstance(value, str | int | float | None)
            and name not in ("checkpoint", "resume", "max_iter", "limits")
        }
        if self._known_limits:
            method["limits"] = keywords["limits"] = self._known_limits[1].table
        else:
            method["limits"] = None
        return Saving(
            path, settings.resume, method | options, self.name, keywords, settings.seed is not None
        )

    def _solve(
        self,
        problem: pypesto.Problem,
        start: Start,
        team: Team,
        interruption: signals.Interruption,
        on_progress: Callable[[RunRecord, float], None] | None = None,
        n_optima: int = 0,
    ) -> list[OptimizerResult]:
        """One run, on one island or on several: the best result, then the other optima."""
        seed, history = self._seed(), None
        if team.size == 1:
            plans = [self._plan(problem, start, seed, None)]
        else:
            first = self._plan(problem, start, seed, 0)
            if first.make_history and (not team.uses_ranks or is_root()):
                history = first.make_history(resumes=self._settings.resume)
            size = int(min(team.size, first.budget.max_evals))
            plans = [
                replace(
                    first,
                    options=self._island_options(number, problem.dim),
                    stream=(first.stream[0], number),
                    starts=first.starts[number::size],
                    make_history=None,
                    make_member=functools.partial(Neighbour, self._rules, number, size)
                    if size > 1
                    else None,
                )
                for number in range(size)
            ]
        # Verifying the optima can take as long as the search, so the islands share that too.
        share = min(n_optima, max(math.ceil(n_optima / len(plans)), 2))
        plans = [replace(plan, n_optima=share) for plan in plans]
        plans, islands = run_islands(
            problem, plans, team, self._rules, self._saving(start.id), interruption, on_progress
        )
        outcome = results.joint(islands)
        outcome.history = outcome.history if history is None else history
        results.require_a_value(problem, outcome.record)
        best = self._result(problem, outcome, islands, start.id, plans[0].seed)
        return [best, *results.other_optima(problem, outcome.record, best)]

    def _result(
        self,
        problem: pypesto.Problem,
        outcome: Outcome,
        islands: list[Outcome],
        start_id: str | None,
        seed: int,
    ) -> OptimizerResult:
        fields = {"id": start_id, "optimizer": repr(self), "method": self.name, "seed": seed}
        result = results.result_of(problem, outcome, islands, **fields)
        if (limits := self._limits(problem)) and result.fval < math.inf:
            results.add_limits(result, limits)
        has_room = result.n_fval < self._settings.budget.max_evals and result.fval < math.inf
        if isinstance(problem, HierarchicalProblem) and has_room:
            results.add_inner_parameters(problem, result)
        return result

    def _profile_step(self, problem: pypesto.Problem, start: Start) -> OptimizerResult:
        """A failure gives inf, to which the profile answers with another step size."""
        plan = self._plan(problem, start, self._seed(), None)
        plan = replace(
            plan,
            starts=starts_for(problem, start.x0, False, False),
            save_every=None,
            batch_workers=1,
        )
        if plan.budget.is_open:
            plan = replace(plan, search=SingleDescent)
        _, islands = run_islands(problem, [plan], Team(), self._rules, None, signals.Interruption())
        if islands[0].reason == StopReason.INTERRUPTED:
            raise KeyboardInterrupt
        return self._result(problem, islands[0], islands, start.id, plan.seed)
