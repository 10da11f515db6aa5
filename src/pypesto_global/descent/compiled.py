"""Runs Gauss-Newton descents in C, where the model's likelihood is compiled too."""

from __future__ import annotations

import ctypes
import math
from enum import IntEnum
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..cost.budget import Stop
from ..cost.cost import Cost
from ..cost.record import NOWHERE, Point
from ..likelihood.compiled import CompiledModel
from ..likelihood.evaluation import Evaluation, Quantity
from ..models.native import structure
from ..simulation.interface import Accuracy
from . import gauss_newton as reference
from . import tether as tethers
from . import trials
from .base import DescentSettings
from .tether import Tether

_HEADER = Path(__file__).with_name("descent.h")
_PAUSE_SECONDS = 0.05
_GOOD_SAMPLE = 3  # iterates per descent that are offered to the record's good points


class _Ending(IntEnum):
    RUNNING = 0
    CONVERGED = 1
    DROPPED = 2
    UNSTARTED = 3
    OUT_OF_EVALUATIONS = 4
    NEAR_TARGET = 5


def is_compiled(cost: Cost) -> bool:
    return (
        isinstance(cost.model, CompiledModel)
        and not cost.constraints
        and bool(cost.box.width.all())
    )


def compiled_gauss_newton(cost: Cost, z: Array, settings: DescentSettings) -> tuple[Point, bool]:
    def run() -> tuple[Point, int]:
        finest = Accuracy.FULL if settings.polish and settings.is_final else Accuracy.FINE
        state = _state(cost, z, max(finest * settings.polish, cost.roughest))
        state.finest = finest
        state.radius = reference.FIRST_RADIUS / (10 if settings.polish else 1)
        state.rival, state.patience = settings.rival, settings.patience
        state.polish = settings.tolerance * settings.is_tight
        state.max_iterations = reference.MAX_ITERATIONS
        ending = _follow(cost, state)
        return _last_point(state), int(ending)

    point, ending = cost.remember(run)
    if ending == _Ending.UNSTARTED:  # There AMICI has its say.
        return reference.gauss_newton(cost, z, settings)
    return Point(*point), ending == _Ending.CONVERGED


def compiled_settle(cost: Cost, z: Array, tether: Tether) -> Array:
    def run() -> Array:
        state = _state(cost, z, cost.roughest)
        state.radius, state.max_iterations = tethers.FIRST_RADIUS, tethers.ITERATIONS
        state.strength = tether.strength
        state.held["anchor"][:], state.held["springs"][:] = tether.anchor, tether.springs()
        _follow(cost, state)
        return state.held["z"].copy()

    return cost.remember(run)


def _state(cost: Cost, z: Array, accuracy: int) -> Any:
    model: Any = cost.model
    box, n = cost.box, len(z)
    if (state := cost.workspace) is None:
        state = cost.workspace = structure(_HEADER, "Descent")(
            lower=box.lower,
            upper=box.upper,
            width=box.width,
            is_log=box.is_log,
            tolerances=[reference.TOLERANCE[level] for level in Accuracy],
            hopeless=reference.HOPELESS,
            crawl=reference.CRAWL,
            contender=reference.CONTENDER,
            doublings=trials.DOUBLINGS,
            settled=tethers.SETTLED,
            anchor=np.zeros(n),
            springs=np.zeros(n),
            z=np.zeros(n),
            values=np.zeros(reference.WINDOW + 1),
            secant=np.zeros(n * (n + 2)),
            iterates=np.empty((reference.MAX_ITERATIONS, model.n_free + 2)),
            room=np.zeros(model.library.room_needed(ctypes.byref(model.likelihood))),
        )
    state.held["z"][:], state.accuracy, state.strength = z, accuracy, 0.0
    state.iteration = state.crawls = state.n_values = state.has_secant = state.n_iterates = 0
    return state


def _follow(cost: Cost, state: Any) -> _Ending:
    model: Any = cost.model
    arguments = ctypes.byref(model.likelihood), ctypes.byref(state), ctypes.c_double(_PAUSE_SECONDS)
    ending = _Ending.RUNNING
    while ending in (_Ending.RUNNING, _Ending.NEAR_TARGET, _Ending.OUT_OF_EVALUATIONS):
        try:
            state.evaluations_left, state.target = cost.admit_many(), cost.loose_target
        except Stop:
            _report(cost, state)
            raise
        state.n_plain = state.n_sensitive = state.n_failed = 0
        ending = _Ending(model.library.descend(*arguments))
        cost.count(state.n_plain, state.n_sensitive, state.n_failed)
        if ending == _Ending.NEAR_TARGET:
            cost.offer(_last_point(state))
    _report(cost, state)
    return ending


def _point(row: Array) -> Point:
    value = float(row[0])
    return Point(value, value, row[2:].copy(), False, float(row[1]))


def _last_point(state: Any) -> Point:
    return _point(state.held["iterates"][state.n_iterates - 1]) if state.n_iterates else NOWHERE


def _report(cost: Cost, state: Any) -> None:
    if not state.n_iterates:
        return
    rows, record = state.held["iterates"][: state.n_iterates], cost.record
    if cost.on_evaluation:
        for row in rows:
            cost.on_evaluation(Evaluation(row[0], row[2:].copy()), Quantity.JACOBIAN)
    cost.offer(_last_point(state))
    if rows[-1, 0] <= record.good_limit and not state.strength:
        good = rows[rows[:, 0] <= record.good_limit]
        for row in good[:: math.ceil(len(good) / _GOOD_SAMPLE)]:
            record.note_good(_point(row))
