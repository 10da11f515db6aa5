"""One run of a recipe on a problem. `fit`, `minimize` and the engine all go through it."""

from __future__ import annotations

import contextlib
import functools
import logging
import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pypesto
from pypesto.result import OptimizerResult

from ...arrays import Indices
from ...errors import InputError
from ...objective.accounting.budget import Budget, StopReason
from ...objective.accounting.record import Optimum, RunRecord
from ...objective.domain.constraints import as_list, as_text
from ...objective.likelihood.routes import Route
from ...objective.setup import SMALLEST_FAST_BUDGET, checked_bounds
from ...simulation.amici.quiet import lean_host
from ..driver.history import HistoryWriter
from ..driver.plan import Outcome, Plan
from ..driver.signals import Interruption
from ..islands.group import WorkerGroup, run_islands
from ..islands.neighbour import Neighbour
from ..islands.world import is_root
from ..search.single_descent import SingleDescent
from . import results
from .histories import open_history
from .optima import Optima, unconfirmed
from .preparation import prepared_for
from .recipe import Recipe
from .starts import starts_for

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Start:
    """One of pyPESTO's starts."""

    x0: Any = None
    id: str | None = None
    history_options: Any = None


class OptimizerRun:
    def __init__(
        self,
        recipe: Recipe,
        problem: pypesto.Problem,
        worker_group: WorkerGroup,
        interruption: Interruption,
        on_progress: Callable[[RunRecord, float], None] | None = None,
    ) -> None:
        self._recipe, self._worker_group = recipe, worker_group
        self._prepared = prepared_for(problem, recipe.settings)
        self.record = RunRecord()  # of all islands, once they have ended
        self._interruption, self._on_progress = interruption, on_progress
        checked_bounds(self._prepared)
        self._limits, self._seed = recipe.limits(self._prepared), recipe.seed()

    def solve(self, start: Start, n_optima: int = 0, **head_start: Any) -> list[OptimizerResult]:
        """One search on all islands of the group: the best result, then the other optima."""
        first, history = self.plan_alone(start), None
        size = int(min(self._worker_group.size, first.budget.max_evals))
        plans = [replace(first, **head_start)]
        if self._worker_group.size > 1:
            if first.make_history and (not self._worker_group.uses_ranks or is_root()):
                history = first.make_history(resumes=self._recipe.settings.resume)
            plans = [
                replace(
                    self._plan(start, n, size > 1), starts=first.starts[n::size], make_history=None
                )
                for n in range(size)
            ]
        follower = self._follower_of(history)
        islands = self._execute(plans, start.id)
        if follower:
            for island in sorted(islands, key=lambda own: -own.record.verified.value):
                follower.add_best_of(island.record)
        outcome = results.joint(islands)
        outcome.history = outcome.history if history is None else history
        results.require_a_value(self._prepared, outcome)
        self.record = outcome.record
        optima, ends = self._distinct_optima(first, outcome, n_optima)
        best = self._result(outcome, islands, start.id)
        best.n_hits = optima[0].hits if optima else best.n_hits
        return self._completed(best, outcome, optima[1:], ends * best.feasible)

    def _distinct_optima(
        self, plan: Plan, outcome: Outcome, most: int
    ) -> tuple[list[Optimum], list[Optimum]]:
        """And the ends that stay unconfirmed. Two evaluations are left for the best result."""
        record, budget = outcome.record, self._recipe.settings.budget
        left = Budget(budget.max_evals - record.n_evals - 2, budget.max_time - outcome.seconds)
        has_budget = left.max_evals >= SMALLEST_FAST_BUDGET and left.max_time > 0
        is_cut = outcome.reason == StopReason.INTERRUPTED
        if is_cut or not (
            most and has_budget and record.verified.is_feasible and self._prepared.dim
        ):
            return [], unconfirmed(record, [], set())
        with lean_host() if self._prepared.has_model else contextlib.nullcontext():
            optima = Optima(self._prepared, plan.route, record, left, self._interruption)
            found = optima.distinct(most)
        is_complete = budget.is_open and self._prepared.has_model and optima.has_finished
        return found, [] if is_complete else unconfirmed(record, found, optima.judged)

    def _follower_of(self, history: Any) -> HistoryWriter | None:
        """Islands in other processes can give the history only the best points that they report."""
        if history is None or type(history) is pypesto.CountHistory:
            return None
        writer, show = HistoryWriter(history, RunRecord(), self._columns), self._on_progress

        def follow(record: RunRecord, seconds: float) -> None:
            writer.add_best_of(record)
            if show:
                show(record, seconds)

        self._on_progress = follow
        return writer

    @property
    def _columns(self) -> Indices | None:
        return flat.columns if (flat := self._prepared.flattened) else None

    def _completed(
        self,
        best: OptimizerResult,
        outcome: Outcome,
        others: Sequence[Optimum] = (),
        ends: Sequence[Optimum] = (),
    ) -> list[OptimizerResult]:
        """With the other optima, and with gradients, in the parameters of the user's problem."""
        prepared, max_evals = self._prepared, self._recipe.settings.budget.max_evals
        found = [best, *results.other_optima(prepared, others, ends, best)]
        is_hierarchical = prepared.is_hierarchical or prepared.flattened
        cores = self._worker_group.cores_each(self._recipe.settings.cores)
        results.add_gradients(prepared, found, outcome, max_evals - bool(is_hierarchical), cores)
        if flat := prepared.flattened:
            found = list(map(flat.narrowed, found))
        problem = flat.original if flat else prepared
        if is_hierarchical and best.n_fval < max_evals and best.fval < math.inf:
            results.add_inner_parameters(problem, found[0])
        results.close_history(found[0], problem)
        return found

    def each_search(self, best: OptimizerResult) -> list[OptimizerResult]:
        found = results.search_ends(self._prepared, self.record, best)
        return [best, *(map(flat.narrowed, found) if (flat := self._prepared.flattened) else found)]

    def plan_alone(self, start: Start) -> Plan:
        """Of a run with no islands."""
        return replace(self._plan(start, 0), options=self._recipe.options)

    def solve_each(self, starts: list[Start]) -> list[OptimizerResult]:
        """Each start is an island, and has a result of its own."""
        if self._worker_group.shares_budget and self._recipe.settings.budget.max_evals < len(
            starts
        ):
            raise InputError("The shared max_evals must be at least the number of starts.")
        islands = self._execute([self._plan(s, n, True) for n, s in enumerate(starts)], None)
        results.require_a_value(self._prepared, results.joint(islands))
        found = []
        for island, start in zip(islands, starts, strict=True):
            # A history may be a file, which only one rank may close.
            own = island if is_root() else replace(island, history=None)
            found.append(self._completed(self._result(own, [own], start.id), own)[0])
            found[-1].history = island.history
        return found

    def profile_step(self, start: Start) -> OptimizerResult:
        """A failure gives inf, to which the profile answers with another step size."""
        starts = starts_for(self._prepared, start.x0, False, False)
        plan = replace(self.plan_alone(start), starts=starts)
        plan = replace(plan, save_every=None, batch_workers=1, given=frozenset())
        if plan.budget.is_open:
            plan = replace(plan, search=SingleDescent)
        _, islands = run_islands(
            self._prepared, [plan], self._worker_group, self._recipe.rules, None, self._interruption
        )
        if islands[0].reason == StopReason.INTERRUPTED:
            raise KeyboardInterrupt
        result = self._result(islands[0], islands, start.id)
        if self._prepared.is_hierarchical and result.fval < math.inf:
            results.add_inner_parameters(self._prepared, result)
        results.close_history(result, self._prepared)
        return result

    def _plan(self, start: Start, number: int, has_neighbours: bool = False) -> Plan:
        recipe, prepared = self._recipe, self._prepared
        settings, budget = recipe.settings, recipe.settings.budget
        users = prepared.flattened.original if prepared.flattened else prepared
        names = [users.x_names[index] for index in users.x_free_indices]
        if (prepared.is_hierarchical or prepared.flattened) and budget.max_evals > 1:
            budget = replace(budget, max_evals=budget.max_evals - 1)  # for its inner parameters
        history = pypesto.HistoryOptions.assert_instance(start.history_options or {})
        if history.storage_file is not None and start.id is None:
            raise InputError("A history that is stored in a file needs the id of the start.")
        is_first = start.id in (None, "0")
        return Plan(
            recipe.search,
            recipe.island_options(number, prepared.dim),
            settings.local_solver,
            Route(
                settings.preset != "paper",
                tuple(as_list(settings.constraints)),
                settings.threads,
                settings.simulator or "auto",
                self._limits,
                may_be_matrix_free=settings.local_solver == "auto",
            ),
            budget,
            self._seed,
            stream=(0 if is_first else zlib.crc32(str(start.id).encode()), number),
            starts=starts_for(prepared, start.x0, settings.seed is not None, is_first),
            batch_workers=int(settings.batch_workers or 1),
            cores=self._worker_group.cores_each(settings.cores),
            given=self._given(),
            make_member=functools.partial(Neighbour, recipe.rules) if has_neighbours else None,
            save_every=None if settings.checkpoint is None else settings.checkpoint_every or 30.0,
            make_history=functools.partial(open_history, start.id, names, history),
            history_columns=self._columns,
        )

    def _given(self) -> frozenset[str]:
        """The options that ask for something."""
        idle = {"cores": (1, "all"), "threads": (1,), "batch_workers": (1,)}
        given = self._recipe.given.items()
        return frozenset(
            name
            for name, value in given
            if value is not None and not (name in idle and value in idle[name])
        )

    def _execute(self, plans: list[Plan], start_id: str | None) -> list[Outcome]:
        recipe = self._recipe
        unused = recipe.rules.unused(len(plans))
        if recipe.settings.checkpoint is None:
            unused["checkpoint_every"] = "no checkpoint is written"
        for name in sorted(unused.keys() & self._given()):
            logger.warning("The option %s has no effect: %s.", name, unused[name])
        saving = recipe.saving(start_id, self._limits)
        plans, islands = run_islands(
            self._prepared,
            plans,
            self._worker_group,
            recipe.rules,
            saving,
            self._interruption,
            self._on_progress,
        )
        self._seed = plans[0].seed  # A checkpoint has its own.
        return islands

    def _result(
        self, outcome: Outcome, islands: list[Outcome], start_id: str | None
    ) -> OptimizerResult:
        recipe, prepared = self._recipe, self._prepared
        fields = {
            "id": start_id,
            "optimizer": recipe.description,
            "method": recipe.name,
            "seed": self._seed,
        }
        result = results.result_of(prepared, outcome, islands, recipe, **fields)
        if constraints := as_list(recipe.settings.constraints):
            result.constraints = as_text(constraints, prepared)
        if self._limits and result.fval < math.inf:
            results.add_limits(result, self._limits)
        return result
