"""Joins a resumed run to what its folder holds, so that the best fit never gets worse."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import pypesto

from ...errors import InputError
from ...objective.accounting.budget import StopReason
from . import folder as folders
from .products import FIT, REPORT, ResultFolder

# In units of the objective's noise. A smaller gain moves no interval, as for a profile's optimum.
_NO_GAIN, _ROUNDING = 0.01, 1e-5
_ADDED = ("profiles", "posterior")


@dataclass(frozen=True)
class EarlierFit:
    result: pypesto.Result
    summary: dict[str, Any]
    has_dependents: bool  # results that hold only for its best point

    @classmethod
    def in_folder(cls, keeper: ResultFolder, problem: pypesto.Problem) -> EarlierFit | None:
        """None unless the folder has a fit whose value still holds for this problem."""
        try:
            summary = folders.read_summary(keeper.folder)
            result = folders.read_result(keeper.folder, problem, allows_corrections=False)
        except InputError:
            return None
        return cls(result, summary, bool(set(keeper.dependents(FIT)) - {REPORT.name}))

    def is_beaten_by(self, value: float, unit: float, is_feasible: bool = True) -> bool:
        old = self.result.optimize_result[0]
        if not (old.get("feasible", True) and is_feasible):
            return not old.get("feasible", True)
        return bool(old.fval - value > unit * (_NO_GAIN if self.has_dependents else -_ROUNDING))

    def stand_in(self, result: pypesto.Result, unit: float) -> dict[str, Any]:
        """Makes it the best fit of `result`. Returns the entries of its summary that still hold."""
        new, old = result.optimize_result[0], self.result.optimize_result[0]
        result.profile_result = self.result.profile_result
        result.sample_result = self.result.sample_result
        kept = {key: self.summary[key] for key in _ADDED if key in self.summary}
        if new.feasible and new.fval - old.fval <= _NO_GAIN * unit:
            for twin in result.optimize_result.list[1:]:
                if (
                    math.dist(twin.x, old.x) < math.dist(new.x, old.x)
                    and twin.fval - new.fval <= _NO_GAIN * unit
                ):
                    twin.update(x=new.x, x0=new.x, fval=new.fval, grad=new.grad)
                    new.x = old.x
                twin.fval = max(
                    twin.fval, old.fval
                )  # by a rounding error, which would reorder them
            new.update(x=old.x, fval=old.fval, grad=new.grad if old.grad is None else old.grad)
            return kept
        best = pypesto.OptimizerResult("earlier", old.x, old.fval, old.grad, x0=old.x, time=0.0)
        best.update(n_fval=0, n_grad=0, exitflag=1, message="The folder's earlier fit.")
        best.free_indices = new.free_indices
        result.optimize_result.list.insert(0, best)
        new.message += " The folder's earlier fit is better than the search's, and stands."
        new.n_agreeing_searches = 0
        if new.stop_reason == StopReason.CONVERGED:
            new.stop_reason = StopReason.UNDECIDED.value
        return kept | {
            key: self.summary[key] for key in ["improved_by_profile"] & self.summary.keys()
        }
