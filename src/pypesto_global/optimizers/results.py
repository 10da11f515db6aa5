"""Fills pyPESTO's result objects from what the islands report."""

from __future__ import annotations

import json
import logging
import math
from typing import Any

import numpy as np
import pypesto
from pypesto.C import FVAL, INNER_PARAMETERS, MODE_FUN, SPLINE_KNOTS
from pypesto.result import OptimizerResult

from ..errors import RunError
from ..evaluation.budget import STOP_REASONS
from ..evaluation.constraints import INFEASIBLE
from ..evaluation.tally import Optimum, Point, Tally, is_same, total
from ..islands.plan import Outcome

logger = logging.getLogger(__name__)
_EXIT_FLAGS = {"target": 2, "converged": 1, "interrupted": -2}  # A spent budget gives 0.


def joint(outcomes: list[Outcome]) -> Outcome:
    """The islands of one run as one."""
    reasons = {outcome.reason for outcome in outcomes}
    order = ("target", "interrupted", "max_time", "max_evals", "max_iter", "converged")
    reason = next((reason for reason in order if reason in reasons), "interrupted")
    lost = [f"island {n} {outcome.lost}" for n, outcome in enumerate(outcomes) if outcome.lost]
    if len(lost) == len(outcomes) and all(o.tally.verified.value == math.inf for o in outcomes):
        raise RunError(f"No worker gave a result: {', '.join(lost)}.")
    tally = total([outcome.tally for outcome in outcomes])
    seconds = max(outcome.seconds for outcome in outcomes)
    return Outcome(tally, reason, seconds, outcomes[0].history, lost=", ".join(lost))


def require_a_value(tally: Tally) -> None:
    if tally.verified.value == math.inf:
        raise RunError(
            f"The objective had no finite value in {tally.n_evals} evaluations. The last failure: "
            f"{tally.last_failure or 'none was recorded'}. Check the model and narrow the bounds."
        )


def _hits(tally: Tally) -> Optimum:
    found = (optimum for optimum in tally.optima if is_same(optimum.point, tally.verified))
    return next(found, Optimum(tally.verified, 0, 0))


def result_of(
    problem: pypesto.Problem, outcome: Outcome, islands: list[Outcome], **fields: Any
) -> OptimizerResult:
    tally, best = outcome.tally, outcome.tally.verified
    message = f"Stopped because {STOP_REASONS[outcome.reason or 'interrupted']}."
    result = _at(problem, _hits(tally)._replace(point=best))
    if not result.feasible and best.value < math.inf:
        message += (
            " The result is infeasible: it violates a constraint by "
            f"{result.constraint_violation:.3g}."
        )
        logger.warning(message)
    if outcome.lost:
        message += f" Not all workers finished: {outcome.lost}."
        logger.warning(message)
    result.update(
        fields,
        x0=problem.get_full_vector(tally.first.x) if tally.first.x.size else result.x,
        fval0=tally.first.value,
        n_fval=tally.n_evals,
        n_grad=tally.n_derivative_evals,
        exitflag=_EXIT_FLAGS.get(outcome.reason, 0) if result.feasible else -1,
        time=outcome.seconds,
        message=message,
        history=outcome.history,
        stop_reason=outcome.reason or "interrupted",
        n_failures=tally.n_failures,
        n_descents=tally.n_descents,
        n_independent_descents=tally.n_independent,
        good_points=np.array([point.x for point in tally.good_points if point.x.size]).reshape(
            -1, problem.dim or 1
        ),
        trace=np.array(
            [(n, *row) for n, island in enumerate(islands) for row in _trace(island)]
        ).reshape(-1, 4),
    )
    if any(island.log or island.lost for island in islands):
        result.islands = json.dumps([_account(island) for island in islands])
    _close_history(result, problem)
    return result


def _trace(island: Outcome) -> list[tuple[float, int, float]]:
    tally = island.tally
    # A value from loose tolerances can lie below the true best.
    rows = [(*when, max(value, tally.verified.value)) for *when, value in tally.trace]
    rows.append((island.seconds, tally.n_evals, tally.verified.value))
    return [row for row in rows if row[2] < math.inf]  # type: ignore[misc]


def _account(island: Outcome) -> dict[str, Any]:
    value = island.tally.verified.value
    fval = value if value < math.inf else None
    return {"fval": fval, "n_evals": island.tally.n_evals, **island.log, "lost": island.lost}


def _at(problem: pypesto.Problem, optimum: Optimum) -> OptimizerResult:
    point: Point = optimum.point
    x = point.x if point.value < math.inf else np.full(problem.dim, math.nan)
    result = OptimizerResult(x=x, fval=point.value, n_hess=0, n_res=0, n_sres=0)
    result.update_to_full(problem)
    result.feasible = bool(point.merit == point.value < math.inf)
    result.constraint_violation = 0.0 if result.feasible else point.merit / INFEASIBLE
    result.n_hits, result.n_independent_hits = optimum.hits, optimum.independent_hits
    return result


def other_optima(
    problem: pypesto.Problem, tally: Tally, best: OptimizerResult
) -> list[OptimizerResult]:
    """The run's counts and time stand with its best result, so that sums stay true."""
    results: list[OptimizerResult] = []
    for optimum in tally.optima if best.feasible else ():
        if optimum.point.exact and not is_same(optimum.point, tally.verified):
            result = _at(problem, optimum)
            result.update(id=str(len(results) + 1), n_fval=0, n_grad=0, time=0.0, exitflag=1)
            result.update(message="A local optimum of the same run.", optimizer=best.optimizer)
            result.update(x0=result.x, fval0=result.fval)
            results.append(result)
    return results


def _close_history(result: OptimizerResult, problem: pypesto.Problem) -> None:
    if (history := result.history) is None:
        return
    if type(history) is not pypesto.CountHistory and not len(history) and result.feasible:
        # Islands in other processes leave the result's history only their best point.
        history.update(result.x[problem.x_free_indices], (0,), MODE_FUN, {FVAL: result.fval})
    if hasattr(history, "_n_fval"):
        history._n_fval, history._n_grad = result.n_fval, result.n_grad
    history.finalize(message=result.message, exitflag=result.exitflag)


def add_inner_parameters(problem: pypesto.Problem, result: OptimizerResult) -> None:
    output = problem.objective(result.x[problem.x_free_indices], return_dict=True)
    result.n_fval += 1
    result.update({key: output[key] for key in (INNER_PARAMETERS, SPLINE_KNOTS) if key in output})
