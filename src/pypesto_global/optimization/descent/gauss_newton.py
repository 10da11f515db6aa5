"""Sets up the kernel's Gauss-Newton descent, and answers what it asks for.

On generated code the kernel runs the loop itself. For any other model Python runs it, so that no
exception of the user's has to cross C.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple, cast

import numpy as np

from ...arrays import Array
from ...kernel.binding import ffi, lib, numbers_at, owned, pointer_to, structure
from ...objective.accounting.budget import Stop
from ...objective.accounting.meter import TICK_SECONDS
from ...objective.accounting.record import NOWHERE, Point
from ...objective.cost import Cost
from ...objective.likelihood.evaluation import Evaluation, Quantity
from ...objective.likelihood.fast_path import FastModel
from ...simulation.interface import Accuracy
from .base import DescentSettings, read_jacobian

_RIGID = 1e4  # times a spring's constant, so that the others give way first
_REGULARIZED = 6  # iterations, in which the springs have done most of their work
_DEAR_JACOBIAN = 8  # evaluations of the value, from which longer steps are worth their trials
_GOOD_SAMPLE = 3  # iterates per descent that are offered to the record's good points


class Regularizer(NamedTuple):
    """Springs that tie the parameters to an anchor; the kernel's descent.c says what for."""

    anchor: Array
    strength: float  # the spring's constant in the unit box, over the sum of squared residuals
    held: int | None = None  # a parameter whose spring is all but rigid

    def springs(self) -> Array:
        springs = np.full(len(self.anchor), self.strength)
        if self.held is not None:
            springs[self.held] *= _RIGID
        return springs


class _End(NamedTuple):
    stage: int
    z: Array
    point: Point


def is_compiled(cost: Cost) -> bool:
    """Whether the kernel can evaluate the cost alone."""
    return cost.model.runs_in_kernel and cost.model.has_jacobian and not cost.constraints


def gauss_newton(cost: Cost, z: Array, settings: DescentSettings) -> tuple[Point, bool]:
    # Before the end of a run, the second accuracy of generated code is fine enough.
    is_enough = is_compiled(cost) and not (settings.polish and settings.is_final)
    finest = max(Accuracy.FINE if is_enough else Accuracy.FULL, cost.roughest)
    rules = {
        "roughest": finest if settings.polish else cost.roughest,
        "finest": cost.roughest if settings.stays_rough else finest,
        "rival": settings.rival,
        "tolerance": settings.tolerance * settings.is_tight,
        "patience": settings.patience,
        "is_near": settings.polish,
        "iterations": lib.MAX_ITERATIONS,
    }
    end = _follow(cost, z, rules)
    return end.point, end.stage == lib.CONVERGED


def settle(cost: Cost, z: Array, regularizer: Regularizer) -> Array:
    """Where the data and the springs roughly balance."""
    rules = {
        "anchor": regularizer.anchor,
        "springs": regularizer.springs(),
        "strength": regularizer.strength,
    }
    return _follow(cost, z, rules | {"roughest": cost.roughest, "iterations": _REGULARIZED}).z


def on_distorted_fit(cost: Cost, z: Array, iterations: int, is_near: bool) -> Array:
    """While the model's workspace is distorted. Its values are false, and are not recorded."""
    rules = dict.fromkeys(("roughest", "finest"), cost.roughest) | {"is_near": is_near}
    descent, own = _prepared(
        cost, rules | {"iterations": iterations, "rival": math.inf, "patience": 1}
    )
    return descent.in_kernel(cost, z, own, is_true=False).z


def _prepared(cost: Cost, rules: dict[str, Any]) -> tuple[_Descent, Any]:
    model = cost.model
    cost.descent = cost.descent or _Descent(cost)
    doubles = model.derivative_work > _DEAR_JACOBIAN or not model.has_jacobian
    return cost.descent, structure("Rules", doubles=doubles, crew=model.crew, **rules)


def _follow(cost: Cost, z: Array, rules: dict[str, Any]) -> _End:
    descent, own = _prepared(cost, rules)
    if is_compiled(cost):
        stage, end, point = cost.replay_log.remember(lambda: descent.in_kernel(cost, z, own))
        if stage != lib.UNSTARTED:
            cost.record.failed_derivatives = 0
        is_settled = stage != lib.UNSTARTED or "anchor" in rules or cost.model.is_slow
        if is_settled or cost.value(z, accuracy=rules["roughest"]) == math.inf:
            return _End(stage, end, Point(*point))
    return descent.in_python(cost, z, own)  # There, AMICI has its say where generated code fails.


class _Descent:
    def __init__(self, cost: Cost) -> None:
        bounds, n = cost.box.for_kernel(), len(cost.box.lower)
        self._own = own = owned(lib.new_descent(bounds), lib.free_descent, bounds)
        self._z, self._asked = numbers_at(own.z, n), numbers_at(own.asked, n)
        self._secant = numbers_at(own.secant, n * (n + 2))
        self._progress = np.frombuffer(ffi.buffer(ffi.addressof(own, "progress")), np.uint8)
        if cost.model.runs_in_kernel:
            sizes = cost.model.n_free, len(cast(FastModel, cost.model).layout.order)
            self._slots = [
                [pointer_to(np.empty(size)) for size in sizes] for _ in range(lib.N_SLOTS)
            ]
            self._iterates = np.empty((lib.MAX_ITERATIONS, cost.model.n_free + 2))
            self._course = structure("Course", iterates=self._iterates, per_z=np.empty(n))

    def _begin(self, z: Array, rules: Any) -> None:
        self._z[:] = z
        lib.begin_descent(self._own, rules)

    def in_kernel(self, cost: Cost, z: Array, rules: Any, is_true: bool = True) -> _End:
        model: Any = cost.model
        course, meter, stage = self._course, cost.meter, lib.ITERATED
        for slot, (point, deviations) in zip(self._own.slots, self._slots, strict=True):
            slot.point, slot.deviations = point, deviations
        self._begin(z, rules)
        model.workspace.full[:] = (
            model.plain.full
        )  # A profile moves a fixed value between descents.
        course.n_iterates = 0
        try:
            while stage < lib.CONVERGED:
                meter.admit()
                target = cost.verifier.loose_target if is_true else -math.inf
                pause = TICK_SECONDS, meter.evals_left, target
                arguments = self._own, model.workspace.pointer, model.handle, pause, course
                try:
                    call = functools.partial(lib.descend, *arguments)
                    stage = meter.wait_for(call, model.cancel) if model.is_slow else call()
                finally:
                    meter.count(course.n_plain, course.n_sensitive, course.n_failed)
                model.workspace.check_memory()
                if course.has_met_target:
                    cost.verifier.offer(self._last_iterate())
        except Stop:
            if is_true:
                self._report(cost, rules)
            raise
        if is_true:
            self._report(cost, rules)
        return _End(stage, self._z.copy(), self._last_iterate())

    def _last_iterate(self) -> Point:
        count = self._course.n_iterates
        return _point(self._iterates[count - 1]) if count else NOWHERE

    def _report(self, cost: Cost, rules: Any) -> None:
        rows, record = self._iterates[: self._course.n_iterates], cost.record
        if not len(rows):
            return
        if cost.on_evaluation:
            for row in rows:
                cost.on_evaluation(Evaluation(row[0], row[2:].copy()), Quantity.JACOBIAN)
        cost.verifier.offer(self._last_iterate())
        if rows[-1, 0] <= record.good_limit and not rules.anchor:
            good = rows[rows[:, 0] <= record.good_limit]
            for row in good[:: math.ceil(len(good) / _GOOD_SAMPLE)]:
                record.note_good(_point(row))

    def in_python(self, cost: Cost, z: Array, rules: Any) -> _End:
        """The state after each iteration is an answer in the replay log, so a run resumes there."""
        self._begin(z, rules)
        stage, point, place = lib.ITERATED, NOWHERE, len(cost.replay_log.answers)
        while stage < lib.CONVERGED:
            is_replayed = bool(cost.replay_log.replay)
            stage, point, *state = cost.replay_log.remember(
                functools.partial(self._iterate, cost, point)
            )
            del cost.replay_log.answers[place:-1]  # The last state says it all.
            if is_replayed:
                self._progress[:], self._z[:], self._secant[:] = state
                self._asked[:] = self._z
        return _End(stage, self._z.copy(), Point(*point))

    def _iterate(self, cost: Cost, point: Point) -> tuple[Any, ...]:
        own, accuracy, count = (
            self._own,
            Accuracy(self._own.progress.accuracy),
            self._own.progress.iteration,
        )
        base = read_jacobian(cost, self._asked.copy(), accuracy)
        told = {0: (base, _fill(own.slots[0], base, base))}
        slopes = _slopes_of(base)
        stage = lib.tell(own, slopes)
        while stage == lib.ASKING:
            trial = cost.read(self._asked.copy(), Quantity.RESIDUALS, accuracy)
            told[own.slot] = trial, _fill(own.slots[own.slot], trial, base)
            stage = lib.tell(own, ffi.NULL)
        if own.progress.iteration > count:
            point = cost.point(told[own.best][0])
        return stage, point, self._progress.astype(int), self._z.copy(), self._secant.copy()


def _point(row: Array) -> Point:
    value = float(row[0])
    return Point(value, value, row[2:].copy(), False, float(row[1]))


def _fill(slot: Any, evaluation: Evaluation, base: Evaluation) -> Any:
    """Returns what must stay alive for as long as the slot is read."""
    rows = evaluation.deviations
    is_usable = rows is not None and np.shape(rows) == np.shape(base.deviations)  # type: ignore[arg-type]
    slot.value, slot.unit = evaluation.value, evaluation.unit
    slot.squares = math.nan if evaluation.squares is None else evaluation.squares
    slot.n_rows = np.size(rows) if is_usable else 0  # type: ignore[arg-type]
    slot.deviations = held = pointer_to(rows) if is_usable else ffi.NULL
    return held


def _slopes_of(base: Evaluation) -> Any:
    if base.gradient is None or base.hessian is None or base.deviations is None:
        return ffi.NULL
    weights, n = np.broadcast_to(base.weights, base.deviations.shape), len(base.gradient)
    residuals = weights * base.deviations
    return structure(
        "Slopes",
        gradient=base.gradient,
        hessian=base.hessian,
        stride=n,
        misfit=residuals @ residuals,
        bend=ffi.addressof(lib, "dense_bend"),
        context=structure("DenseJacobian", n_columns=n, jacobian=base.jacobian, weights=weights),
    )
