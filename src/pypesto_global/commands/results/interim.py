"""Keeps the result folder usable during the run, which a launcher may kill at any moment."""

from __future__ import annotations

import logging
import math
import time
from pathlib import Path
from typing import Any

import pypesto

from ...objective.accounting.record import RunRecord
from ...objective.likelihood.evaluation import AMICI, GENERATED, Engine
from ...objective.likelihood.prepared import PreparedProblem
from ...optimization.driver.plan import Outcome
from ...optimization.optimizers import results
from ...optimization.optimizers.recipe import Recipe
from . import folder as folders
from .export import write_problem
from .summary import summarize

logger = logging.getLogger(__name__)
_LEAST_SECONDS = 2.0


class Interim:
    """It may run beside the search on another thread, so it simulates nothing."""

    def __init__(
        self,
        folder: Path,
        problem: PreparedProblem,
        recipe: Recipe,
        command: str,
        fields: dict[str, Any],
    ) -> None:
        self._folder, self._problem, self._command, self._fields = folder, problem, command, fields
        self._recipe = recipe
        self._next, self._value = 0.0, math.inf

    def offer(self, record: RunRecord, seconds: float) -> None:
        began = time.monotonic()
        if began < self._next or not (
            record.verified.is_feasible and record.verified.merit < self._value
        ):
            return
        name = GENERATED if record.is_cheap else AMICI if self._problem.amici_parts else None
        outcome = Outcome(record, None, seconds, engine=Engine(name))
        best = results.result_of(
            self._problem, outcome, [outcome], self._recipe, id="0", **self._fields
        )
        best.message = "This is the best fit so far of a run that has not ended. Resume it."
        result = pypesto.Result(self._problem.original)
        result.optimize_result.append(best)
        try:
            store(
                self._folder,
                self._problem,
                result,
                summarize(self._problem, result, self._command, False),
            )
        except OSError as error:
            logger.warning("The result so far was not written: %s", error)
        now = time.monotonic()
        self._next, self._value = (
            now + max(_LEAST_SECONDS, 50 * (now - began)),
            record.verified.merit,
        )


def store(
    folder: Path, problem: pypesto.Problem, result: pypesto.Result, summary: dict[str, Any]
) -> None:
    """All that the other commands need. What an earlier result left is removed."""
    for name in folders.DERIVED:
        (folder / name).unlink(missing_ok=True)
    write_problem(folder, problem, result.optimize_result[0].x)
    folders.write_result(folder, problem, result, summary)
