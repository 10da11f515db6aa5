"""Fills pyPESTO's result objects from what the islands report."""

from __future__ import annotations

import json
import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pypesto
from pypesto.C import FVAL, INNER_PARAMETERS, SPLINE_KNOTS
from pypesto.result import OptimizerResult

from ... import stored_results  # noqa: F401
from ...errors import RunError
from ...objective.accounting.budget import STOP_REASONS, StopReason
from ...objective.accounting.record import Optimum, Point, RunRecord, is_same, total
from ...objective.domain.constraints import INFEASIBLE
from ...objective.host.diagnosis import diagnose
from ...objective.likelihood.added_rows import limit_rows
from ...objective.likelihood.evaluation import AMICI, GENERATED
from ...objective.likelihood.limits import Limits
from ...objective.likelihood.objective_model import ObjectiveModel
from ...objective.likelihood.prepared import PreparedProblem
from ...objective.likelihood.routes import Route, Trust, model_for
from ...simulation.amici.quiet import lean_host
from ...simulation.interface import Accuracy
from ..driver.history import add_row
from ..driver.plan import Outcome
from ..driver.stopping import LEAST_AGREEING, evidence_of
from .recipe import Recipe

logger = logging.getLogger(__name__)
ITERATED_DESCENT = "iterated descent"
UNCONFIRMED = "The end of a descent of the same run. No work was left to confirm it as an optimum."
# A spent budget gives 0, and so do searches that do not agree.
_EXIT_FLAGS = {StopReason.TARGET: 2, StopReason.CONVERGED: 1, StopReason.INTERRUPTED: -2}


def joint(outcomes: list[Outcome]) -> Outcome:
    """The islands of one run as one."""
    reasons = {outcome.reason for outcome in outcomes}
    reason = next((reason for reason in StopReason if reason in reasons), StopReason.INTERRUPTED)
    lost = [f"island {n} {outcome.lost}" for n, outcome in enumerate(outcomes) if outcome.lost]
    if len(lost) == len(outcomes) and all(o.record.verified.value == math.inf for o in outcomes):
        raise RunError(f"No worker gave a result: {', '.join(lost)}.")
    record = total([outcome.record for outcome in outcomes])
    seconds = max(outcome.seconds for outcome in outcomes)
    # An island that has given up the generated simulator speaks for the run.
    told = max(outcomes, key=lambda outcome: (bool(outcome.route), bool(outcome.engine.reason)))
    return Outcome(
        record, reason, seconds, outcomes[0].history, {}, ", ".join(lost), told.route, told.engine
    )


def require_a_value(problem: pypesto.Problem, outcome: Outcome) -> None:
    if (record := outcome.record).verified.value == math.inf:
        if outcome.reason == StopReason.INTERRUPTED:  # which says nothing about the model
            raise KeyboardInterrupt
        first = record.first.x
        found = diagnose(problem.objective, problem.get_full_vector(first)) if first.size else ""
        advice = (
            f"At the first point, {found}" if found else "Check the model and narrow the bounds."
        )
        raise RunError(
            f"The objective had no finite value in {record.n_evals} evaluations. The last failure: "
            f"{record.last_failure or 'none was recorded'}. {advice}"
        )


def _hits(record: RunRecord) -> Optimum:
    found = (optimum for optimum in record.optima if is_same(optimum.point, record.verified))
    return next(found, Optimum(record.verified, 0, 0))


def result_of(
    problem: pypesto.Problem,
    outcome: Outcome,
    islands: list[Outcome],
    recipe: Recipe,
    **fields: Any,
) -> OptimizerResult:
    record, best = outcome.record, outcome.record.verified
    reason = outcome.reason or StopReason.INTERRUPTED
    evidence, has_searches = evidence_of(record), recipe.search.has_independent_searches
    is_agreed = has_searches and reason == StopReason.CONVERGED and record.searches
    wanted = recipe.settings.budget.wanted_searches
    if is_agreed and evidence.n_agreeing < min(LEAST_AGREEING, wanted):
        is_agreed, reason = False, StopReason.UNDECIDED  # The last polish has beaten them.
    cause = "enough independent searches agree" if is_agreed else STOP_REASONS[reason]
    message = f"Stopped because {cause}."
    result = _at(problem, _hits(record)._replace(point=best))
    if not result.feasible and best.value < math.inf:
        message += (
            " The result is infeasible: it violates a constraint by "
            f"{result.constraint_violation:.3g}."
        )
        logger.warning(message)
    if record.self_check:
        message += f" {record.self_check} The search went on without it."
    if record.strikes:
        message += " The search saw better values at points where the objective itself has none."
        logger.warning(message)
    if outcome.lost:
        message += f" Not all workers finished: {outcome.lost}."
        logger.warning(message)
    result.update(
        fields,
        x0=problem.get_full_vector(record.first.x) if record.first.x.size else result.x,
        fval0=record.first.value,
        n_fval=record.n_evals,
        n_grad=record.n_derivative_evals,
        exitflag=_EXIT_FLAGS.get(reason, 0) if result.feasible else -1,
        time=outcome.seconds,
        message=message,
        history=outcome.history,
        stop_reason=reason.value,
        route=outcome.route,
        simulator=outcome.engine.name or "",
        simulator_reason=outcome.engine.reason or "",
        self_check=record.self_check,
        unit=best.unit,
        n_failures=record.n_failures,
        search=ITERATED_DESCENT if has_searches else recipe.name,
        n_searches=evidence.n_searches,
        n_agreeing_searches=evidence.n_agreeing,
        n_descents=record.n_descents,
        n_independent_descents=record.n_independent,
        good_points=np.array([point.x for point in record.good_points if point.x.size]).reshape(
            -1, problem.dim or 1
        ),
        trace=np.array(
            [(n, *row) for n, island in enumerate(islands) for row in _trace(island)]
        ).reshape(-1, 4),
    )
    if any(island.log or island.lost for island in islands):
        result.islands = json.dumps([_account(island) for island in islands])
    return result


def _trace(island: Outcome) -> list[tuple[float, int, float]]:
    record = island.record
    # Checkpoints of format 1 hold values from loose tolerances, which can lie below the true best.
    rows = [(*when, max(value, record.verified.value)) for *when, value in record.trace]
    rows.append((island.seconds, record.n_evals, record.verified.value))
    return [row for row in rows if row[2] < math.inf]  # type: ignore[misc]


def _account(island: Outcome) -> dict[str, Any]:
    value = island.record.verified.value
    fval = value if value < math.inf else None
    return {"fval": fval, "n_evals": island.record.n_evals, **island.log, "lost": island.lost}


def _at(problem: pypesto.Problem, optimum: Optimum) -> OptimizerResult:
    point: Point = optimum.point
    x = point.x if point.value < math.inf else np.full(problem.dim, math.nan)
    result = OptimizerResult(x=x, fval=point.value, n_hess=0, n_res=0, n_sres=0)
    result.update_to_full(problem)
    result.feasible = bool(point.is_feasible)
    result.constraint_violation = 0.0 if result.feasible else point.merit / INFEASIBLE
    result.n_hits, result.n_independent_hits = optimum.hits, optimum.independent_hits
    return result


def other_optima(
    problem: pypesto.Problem,
    optima: Sequence[Optimum],
    ends: Sequence[Optimum],
    best: OptimizerResult,
) -> list[OptimizerResult]:
    """The run's counts and time stand with its best result, so that sums stay true."""
    results: list[OptimizerResult] = []
    every = [*((optimum, 1) for optimum in optima), *((end, 0) for end in ends)]
    for optimum, flag in sorted(every, key=lambda pair: pair[0].point.merit):
        result = _at(problem, optimum)
        result.update(id=str(len(results) + 1), n_fval=0, n_grad=0, time=0.0, exitflag=flag)
        result.update(
            message="A local optimum of the same run." if flag else UNCONFIRMED,
            optimizer=best.optimizer,
        )
        result.update(x0=result.x, fval0=result.fval)
        results.append(result)
    return results


def search_ends(
    problem: PreparedProblem, record: RunRecord, best: OptimizerResult
) -> list[OptimizerResult]:
    """With the values of the user's objective. `best` stands for the search that found it."""
    model = ObjectiveModel(problem)
    with lean_host():
        ends = [model.verify(x) for x in record.search_ends if x.size]
    ends.sort(key=lambda end: end.value)
    results = []
    for number, end in enumerate(ends[bool(best.n_agreeing_searches) :], start=1):
        result = _at(problem, Optimum(Point(end.value, end.value, end.point, True), 1, 1))
        result.update(id=str(number), n_fval=1, n_grad=0, time=0.0, exitflag=1, x0=result.x)
        result.update(message="The end of an independent search.", optimizer=best.optimizer)
        results.append(result)
    return results


def add_gradients(
    problem: PreparedProblem,
    found: list[OptimizerResult],
    outcome: Outcome,
    max_evals: float,
    cores: int,
) -> None:
    """On generated code they are too cheap to count. Else the best fit alone gets one."""
    record, best = outcome.record, found[0]
    is_generated, is_cut = outcome.engine.name == GENERATED, best.exitflag == -2
    if best.fval == math.inf or not problem.dim:
        return
    if not is_generated and (best.n_fval >= max_evals or is_cut):
        return
    route = Route(simulator="auto" if is_generated else AMICI, closed_forms=False)
    model = model_for(problem, replace(route, may_be_matrix_free=True), Trust(record.distrust))
    is_late = outcome.reason == StopReason.MAX_TIME and model.derivative_work > 0.2 * record.work
    if not model.has_gradient or (is_late and not is_generated):
        return
    best.n_fval += not is_generated
    best.n_grad += not is_generated
    # A run that was cut stands on a slope, which a looser tolerance gives well enough.
    accuracy = Accuracy.FINE if is_cut and model.is_slow else Accuracy.FULL
    for result in found if is_generated and not is_cut else [best]:
        # The search may not have needed the gradient, and a fault in it must not cost the fit.
        try:
            with lean_host(uses_blas=False), model.on_threads(cores if model.is_slow else 1):
                at = model.evaluate_gradient(result.x[problem.x_free_indices], accuracy)
        except Exception as error:
            logger.warning("The result has no gradient: %r", error)
            return
        if at.gradient is not None:
            result.grad = problem.get_full_vector(at.gradient, x_is_grad=True)


def close_history(result: OptimizerResult, problem: pypesto.Problem) -> None:
    if (history := result.history) is None:
        return
    if type(history) is not pypesto.CountHistory and result.feasible:
        free = problem.x_free_indices
        if result.grad is not None or not len(history):
            gradient = None if result.grad is None else result.grad[free]
            add_row(history, result.x[free], result.fval, result.n_fval, gradient)
    if hasattr(history, "_n_fval"):
        history._n_fval, history._n_grad = result.n_fval, result.n_grad
    history.finalize(message=result.message, exitflag=result.exitflag)


def add_inner_parameters(problem: pypesto.Problem, result: OptimizerResult) -> None:
    output = problem.objective(result.x[problem.x_free_indices], return_dict=True)
    result.n_fval += 1
    result.fval = float(output[FVAL])
    result.update({key: output[key] for key in (INNER_PARAMETERS, SPLINE_KNOTS) if key in output})


def add_limits(result: OptimizerResult, limits: Limits) -> None:
    rows = limit_rows(limits, result.x)
    result.limits, result.limit_states = limits.table, json.dumps(rows, default=float)
    if broken := [row["row"] for row in rows if row["state"] == "not met"]:
        text = "No point was found that meets the limits. The closest one breaks: "
        text += "; ".join(broken[:10])
        text += f"; and {len(broken) - 10} more." if len(broken) > 10 else "."
        result.message += f" {text}"
        logger.warning(text)
