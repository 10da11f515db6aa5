"""The extremes of a prediction over all parameters within the likelihood threshold.

A spring pulls the prediction toward a value, and the parameters are fitted again. Whatever the
value, the end of that descent is a point of the prediction's profile likelihood (Kreutz, Raue and
Timmer 2012), and the spring's force is the profile's slope there. The spring is a limit whose two
ends coincide.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
import pypesto

from ..arrays import Array
from ..errors import RunError
from ..objective.accounting.budget import Budget
from ..objective.accounting.record import NOWHERE
from ..objective.cost import Cost
from ..objective.likelihood.evaluation import Quantity
from ..objective.likelihood.fast_path import FastModel
from ..objective.likelihood.limits import Limits
from ..objective.likelihood.prepared import take_apart
from ..objective.likelihood.routes import Route, Trust, model_for
from ..objective.setup import box_of
from ..optimization.descent.limits import descend_aside, meet_limits
from ..simulation.interface import Accuracy, SimulationFailed
from .distant_fits import distant_fits
from .held_ends import FREE, WIDER, Hold, hold_of
from .profile_walk import crossing

_PULLS = 40
_SLACK = 0.15  # the spring's width, as a share of the distance from the fit
_CLOSE = 0.01  # to the threshold, as a share of it
SIMULATIONS_FAIL = "not bounded by the data; simulations fail beyond it"


class Doubt(Exception):
    """The two simulators disagree at a point that an interval rests on."""


class End(NamedTuple):
    value: float
    note: str  # empty if the data bound it


class _Place(NamedTuple):
    x: Array
    y: float
    rise: float  # of the objective, over the best fit
    slope: float = 0.0  # of the rise by y


class PredictionProfile:
    """`limits` end with the rows to predict, which have no limit of their own."""

    def __init__(
        self, problem: pypesto.Problem, limits: Limits, x: Array, rise: float, trust: Trust
    ) -> None:
        model = cast(FastModel, model_for(problem, Route(limits=limits, closed_forms=False), trust))
        self._model, self._x, self._rise = model, x, rise
        self._cost = Cost(model, box_of(problem, model.searched), Budget())
        self._has_limits = bool(np.isfinite([limits.lower, limits.upper]).any())
        self._best = model.value_at(x, Accuracy.FULL)
        self._problem = take_apart(problem)
        # With no closed forms, the model knows nothing of the bounds, and serves wider ones too.
        self._wide = Cost(model, box_of(self._problem.widened(WIDER), model.searched), Budget())

    def agrees_at_fit(self, y: Array) -> bool:
        """With AMICI's values of the last rows, whose conditions no self-check has seen."""
        own = self._model.outputs(self._x)[-len(y) :]
        return bool(np.allclose(own, y, rtol=1e-3, atol=1e-6 * np.abs(y).max() + 1e-12))

    def other_fits(self, known: Sequence[Array]) -> list[Array]:
        """Points within the threshold, far apart: a flat direction hides what a gradient needs."""
        thrown = distant_fits(self._cost, self._x, self._best, self._rise, np.random.default_rng(0))
        found = [self._x, *known, *map(self._feasible, thrown)]
        limit = self._best + self._rise
        return [self._x, *(x for x in found[1:] if self._model.value_at(x, Accuracy.FULL) < limit)]

    def _feasible(self, x: Array) -> Array:
        return meet_limits(self._cost, NOWHERE._replace(x=x)).x if self._has_limits else x

    def ends(self, row: int, fits: list[Array]) -> tuple[End, End]:
        places = [self._place(row, x) for x in fits]
        centre, ends = places[0].y, []
        self._confirmed(row, centre, places[0])
        places = [place for place in places if math.isfinite(place.y)]
        for side in (-1, 1):
            end = self._follow(row, side, centre, places[0])
            farthest = max(places, key=lambda place: side * place.y)
            if side * (farthest.y - centre) > 0.3 * side * (end.value - centre):
                other = self._follow(row, side, centre, farthest)
                end = max(end, other, key=lambda end: side * end.value)
            ends.append(end)
        if ends[1].value - ends[0].value <= 1e-6 * abs(centre):  # No free parameter acts on it.
            return End(ends[0].value, ""), End(ends[1].value, "")
        return ends[0], ends[1]

    def _place(self, row: int, x: Array, model: FastModel | None = None) -> _Place:
        model = model or self._model
        y = model.outputs(x)[row]
        return _Place(x, y, (math.inf if math.isnan(y) else model.last_value) - self._best)

    def _pulled(
        self, row: int, start: _Place, aim: float, width: float, cost: Cost | None = None
    ) -> _Place | None:
        free = self._model.walls
        walls = free.copy()
        walls[:, row] = aim, aim, width
        self._model.move_walls(walls)
        try:
            end = descend_aside(cost or self._cost, self._model, start.x, 1e-4 * self._rise, False)
            if end.value == math.inf:
                return None
            place = self._place(row, end.x if cost else self._feasible(end.x))
        finally:
            self._model.move_walls(free)
        is_sound = math.isfinite(place.y + place.rise)
        return place._replace(slope=(aim - place.y) / width**2) if is_sound else None

    def _follow(self, row: int, side: int, centre: float, inner: _Place) -> End:
        rise, outer, stalls, failures = self._rise, None, 0, 0
        step, slack = self._first_step(row, centre), _SLACK
        for _ in range(_PULLS):
            aim = inner.y + side * step
            width = slack * abs(aim - centre) / math.sqrt(2 * rise)
            aim += side * width**2 * abs(inner.slope) * (not stalls)  # by which the spring gives
            if not (found := self._pulled(row, inner, aim, width)):
                step, failures = step / 4, failures + 1
                if failures > 4:
                    return End(self._confirmed(row, centre, inner).y, SIMULATIONS_FAIL)
                continue
            if abs(found.rise - rise) < _CLOSE * rise:
                return self._finish(row, side, centre, found)
            gain = side * (found.y - inner.y)
            if found.rise > rise:
                outer = found
            elif gain > 0.2 * step:
                inner, stalls = found, 0
            else:  # It does not follow, although the data let it. Pull harder.
                inner, stalls, slack = found if gain > 0 else inner, stalls + 1, slack / 3
                if stalls > 3 and gain < 1e-4 * abs(inner.y - centre) + 1e-300:
                    break
            if outer and side * (outer.y - inner.y) > 0:
                step = abs(crossing((inner.y, inner.rise), (outer.y, outer.rise), rise) - inner.y)
                if abs(outer.y - inner.y) < 1e-3 * abs(inner.y - centre):
                    return self._finish(
                        row, side, centre, inner._replace(slope=math.inf)
                    )  # a cliff
            else:
                outer, growth = None, math.sqrt(rise / max(inner.rise, 1e-6 * rise)) - 1
                step = step if stalls else min(growth, 9.0) * max(abs(inner.y - centre), step / 10)
        y = self._confirmed(row, centre, inner).y
        if names := self._hold(row, side, centre, inner._replace(slope=math.inf)).names:
            return End(y, f"not bounded by the data; the bounds of {names} hold it")
        holder = "the limits, the model" if self._has_limits else "the model"
        return End(y, f"not bounded by the data; {holder} or the parameters' bounds hold it")

    def _slopes(self, x: Array) -> Array:
        """Of each row, or NaN."""
        for model in (self._model, self._model.on_amici):
            with contextlib.suppress(SimulationFailed):
                return np.asarray(model.predict(x, with_slopes=True).mean_slopes)
        return np.full((len(self._model.design.data), len(x)), np.nan)

    def _first_step(self, row: int, centre: float) -> float:
        error = self.standard_errors[row] * math.sqrt(2 * self._rise)
        error = error if math.isfinite(error) else 0.0
        return float(min(error, 0.5 * abs(centre) or math.inf)) or 1e-3 * (abs(centre) or 1.0)

    @cached_property
    def standard_errors(self) -> Array:
        """By linearizing, with the width of the bounds where the data say nothing."""
        model, box, x = self._model, self._cost.box, self._x
        sizes = box.large_steps(x) * np.where(box.is_linear, 1.0, box.width)
        sizes = np.where(box.is_linear, box.width, sizes)
        slopes = self._slopes(x)
        hessians = (
            own.evaluate(x, Quantity.GRADIENT, Accuracy.FULL).hessian
            for own in (model, model.on_amici)
        )
        if (hessian := next((found for found in hessians if found is not None), None)) is None:
            raise RunError("The sensitivities at the fit cannot be computed.")
        curvatures, axes = np.linalg.eigh(hessian * sizes * sizes[:, None])
        along = slopes[model.design.limited] * sizes @ axes
        return np.sqrt(along**2 @ (1 / (np.maximum(curvatures, 0.0) + 12)))

    def _confirmed(self, row: int, centre: float, found: _Place) -> _Place:
        """The place by AMICI. Raises Doubt where the generated code has led astray."""
        exact = self._place(row, found.x, self._model.on_amici)
        allowed = 0.01 * abs(found.y - centre) + 1e-4 * abs(found.y) + 1e-9 * abs(centre)
        if not (
            abs(exact.y - found.y) <= allowed + 1e-12
            and abs(exact.rise - found.rise) <= 0.1 * self._rise
        ):
            raise Doubt
        return exact

    def _finish(self, row: int, side: int, centre: float, found: _Place) -> End:
        """AMICI has the last word, and the slope covers what is left to the threshold."""
        exact = self._confirmed(row, centre, found)
        left = (self._rise - exact.rise) / found.slope if found.slope else 0.0
        value = exact.y + (left if abs(left) < 0.05 * abs(exact.y - centre) else 0.0)
        names, is_open = self._hold(row, side, centre, found)
        note = (
            "not bounded by the data; the bounds of {} hold it"
            if is_open
            else "it depends on the bounds of {}"
        )
        return End(value, note.format(names) * bool(names))

    @cached_property
    def _widened(self) -> _Place:
        end = descend_aside(self._wide, self._model, self._x, 1e-4 * self._rise, False)
        gain = self._best - self._model.value_at(end.x, Accuracy.FULL) if end.x.size else 0.0
        return _Place(end.x, math.nan, -gain) if gain > 0 else _Place(self._x, math.nan, 0.0)

    def _hold(self, row: int, side: int, centre: float, found: _Place) -> Hold:
        """The same spring pulls within the problem's own bounds, and within wider ones."""
        box, distance = self._cost.box, abs(found.y - centre)
        unit = np.array([box.unit(box.inward(x)) for x in (found.x, self._x)])
        if not (distance > 0 and (np.minimum(unit, 1 - unit) < 0.02).any()):
            return FREE
        width = _SLACK * distance / math.sqrt(2 * self._rise)
        is_steep = not abs(found.slope) * distance < 20 * self._rise
        aim = found.y + side * (0.15 * distance if is_steep else width**2 * abs(found.slope))
        own, wide = (self._pulled(row, found, aim, width, cost) for cost in (None, self._wide))
        if not (own and wide):
            return FREE
        before, after = (place.rise + 0.5 * (place.slope * width) ** 2 for place in (own, wide))
        drop = max(before - after, 0.0) + self._widened.rise
        return hold_of(self._problem, drop, self._rise, wide.x, self._widened.x)
