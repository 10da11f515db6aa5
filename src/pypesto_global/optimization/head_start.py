"""Searches on generated code while AMICI's model is still being built.

Only the description of the problem is needed for that. The run then takes over what the threads
have computed, in the usual order, so that a seed gives the same result with an empty cache as with
a full one. Nothing is reported before AMICI has verified it.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from typing import Any

import pypesto

from ..blas import one_blas_thread
from ..errors import InputError
from ..objective.accounting.meter import TICK_SECONDS
from ..objective.accounting.record import RunRecord
from ..objective.host.builder import StudyBuilder
from ..objective.host.designs import design_of
from ..objective.host.experiments import settings_of
from ..objective.host.load import problem_around, problem_of
from ..objective.likelihood.evaluation import GENERATED
from ..objective.likelihood.prepared import PreparedProblem
from ..objective.setup import cost_for
from ..simulation.amici.background import BackgroundBuild
from .driver.loop import POLISH_SHARE
from .driver.plan import Plan
from .search.segments import SearchThreads


def _not_built(x: Any) -> float:
    raise AssertionError("Threads verify nothing, so they never call the user's objective.")


def described_problem(builder: StudyBuilder, amici: Callable[[], Any]) -> PreparedProblem:
    """With all that generated code needs, and no objective that could verify it."""
    problem = PreparedProblem(problem_around(builder.study, [pypesto.Objective(fun=_not_built)]))
    settings = builder.foreseen_settings
    design = design_of(builder.description, problem.x_names, problem.x_scales, settings, amici)
    problem.parts, problem.has_model = problem.parts_of(design), True
    return problem


class HeadStart:
    def __init__(self, builder: StudyBuilder) -> None:
        self._builder, self._built = builder, Future[PreparedProblem]()
        self._threads: SearchThreads | None = None
        self._began = self._halted = math.inf

    def load(
        self,
        plan_for: Callable[[pypesto.Problem], Plan],
        on_progress: Callable[[RunRecord, float], None],
    ) -> pypesto.Problem:
        """The problem, once AMICI's model is there. Threads may then still be at work."""
        build = BackgroundBuild(self._builder.description.lowered)
        try:
            with one_blas_thread():
                self._search_until_the_end_of(build, plan_for, on_progress)
            problem = problem_of([self._builder])
        except BaseException:
            self.close()
            raise
        finally:
            build.end()
        self._built.set_result(prepared := PreparedProblem(problem))
        if settings_of(prepared.amici) != self._builder.foreseen_settings:
            self.close()  # AMICI's trial simulation has asked for other tolerances.
        return problem

    def _search_until_the_end_of(
        self,
        build: BackgroundBuild,
        plan_for: Callable[[pypesto.Problem], Plan],
        on_progress: Callable[[RunRecord, float], None],
    ) -> None:
        plan = plan_for(described := described_problem(self._builder, self._amici_objects))
        try:
            cost = cost_for(described, replace(plan.route, simulator=GENERATED), plan.budget)
        except InputError:  # The run will say why it is on AMICI.
            threads = None
        else:
            self._threads = threads = plan.search_on(cost).run_ahead()
        self._began, budget = time.monotonic(), plan.budget
        if threads and budget.max_time < math.inf and not budget.ends_on_evidence:
            threads.go_on_to(math.inf)
        while not build.ends_within(TICK_SECONDS):
            if threads and not threads.is_halted:
                on_progress(threads.progress, seconds := time.monotonic() - self._began)
                if seconds > budget.max_time - min(POLISH_SHARE * budget.max_time, 60):
                    self._halted = time.monotonic()
                    threads.halt()
        if threads:
            threads.go_on_to(budget.wanted_searches)

    def _amici_objects(self) -> Any:
        objective: Any = self._built.result().amici
        return self._builder.objects_of(objective.amici_model.clone(), objective.amici_solver)

    @property
    def for_the_plan(self) -> dict[str, Any]:
        if self._threads is None:
            return {}
        return {"ahead": self._threads, "late": min(time.monotonic(), self._halted) - self._began}

    def close(self) -> None:
        self._built.cancel()
        if self._threads:
            self._threads.close()
        self._threads = None
