"""Keeps the result folder usable during the run, which a launcher may kill at any moment."""

from __future__ import annotations

import logging
import math
import time
from typing import Any

import pypesto

from ...errors import RunError
from ...objective.accounting.record import RunRecord
from ...objective.likelihood.evaluation import AMICI, GENERATED, Engine
from ...objective.likelihood.prepared import PreparedProblem
from ...optimization.driver.plan import Outcome
from ...optimization.optimizers import results
from ...optimization.optimizers.recipe import Recipe
from .earlier import EarlierFit
from .export import write_fit
from .products import COPY, DONE, FIT, REPORT, ResultFolder
from .summary import summarize

logger = logging.getLogger(__name__)
_LEAST_SECONDS = 2.0
# A whole result is not given up for the beginnings of a run that may fail, or soon be whole itself.
_GRACE_SECONDS = 5.0


class Interim:
    """It may run beside the search on another thread, so it simulates nothing."""

    def __init__(
        self,
        keeper: ResultFolder,
        problem: PreparedProblem,
        recipe: Recipe,
        command: str,
        fields: dict[str, Any],
    ) -> None:
        self._keeper, self._problem, self._command, self.fields = keeper, problem, command, fields
        self._recipe = recipe
        # A run may be resumed with the same problem in a form that has no tables to copy.
        keeps_copy = recipe.settings.resume and not problem.study
        self.renewed = (FIT, REPORT, DONE) if keeps_copy else (FIT, COPY, REPORT, DONE)
        self._next, self._value = 0.0, math.inf
        self.earlier: EarlierFit | None = None  # while the folder has it

    def spare_the_result(self, earlier: EarlierFit | None) -> None:
        grace = min(_GRACE_SECONDS, self._recipe.settings.checkpoint_every or math.inf)
        self.earlier, self._next = earlier, time.monotonic() + grace

    def offer(self, record: RunRecord, seconds: float) -> None:
        began, best = time.monotonic(), record.verified
        if began < self._next or not (best.is_feasible and best.merit < self._value):
            return
        # What is no true gain waits for the end of the run.
        if self.earlier and not self.earlier.is_beaten_by(best.value + 0.1 * best.unit, best.unit):
            return
        name = GENERATED if record.is_cheap else AMICI if self._problem.amici_parts else None
        outcome = Outcome(record, None, seconds, engine=Engine(name))
        found = results.result_of(
            self._problem, outcome, [outcome], self._recipe, id="0", **self.fields
        )
        found.message = "This is the best fit so far of a run that has not ended. Resume it."
        result = pypesto.Result(self._problem.original)
        result.optimize_result.append(found)
        summary = summarize(self._problem, result, self._command, None)
        try:
            with self._keeper.change(*self.renewed, outdated=FIT) as stage:
                write_fit(stage, self._problem, result, summary)
            self.earlier = None
        except RunError as error:
            logger.warning("The result so far was not written. %s", error)
        now = time.monotonic()
        self._next, self._value = now + max(_LEAST_SECONDS, 50 * (now - began)), best.merit
