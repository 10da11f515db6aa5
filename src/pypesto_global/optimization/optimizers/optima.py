"""Which ends of a run's descents are optima, and which of them are distinct.

A search gives a descent up once it crawls, so each end is followed further before it is listed.
Two ends with one value are distinct if a barrier separates them. To find out, a descent sets out
from their midpoint: on a ridge it comes to rest between them, and else it falls back to one.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...objective.accounting.budget import Budget, Stop, StopReason
from ...objective.accounting.record import COUNTS, Optimum, Point, RunRecord, is_same
from ...objective.likelihood.evaluation import Quantity
from ...objective.likelihood.prepared import PreparedProblem
from ...objective.likelihood.routes import Route, Trust
from ...objective.setup import cost_for
from ...simulation.interface import Accuracy
from ..descent.base import DescentSettings
from ..descent.limits import meet_limits
from ..descent.solvers import choose, solve
from ..driver.signals import Interruption

_SHARE, _FREE_WORK = 0.04, 3000  # of the run's work, and what costs no time that a user notices
_DEARER = 12.0  # is an evaluation at the full accuracy than one of a search
_PATIENCE = 20  # iterations of crawling, after which an end counts as no optimum
_BARRIER = 0.25  # the least height of one, in units of the value
_WORTH_TWINS = 4.0  # units above the best value
_DEPTH = 5


def unconfirmed(record: RunRecord, found: list[Optimum], judged: set[int]) -> list[Optimum]:
    """Ends whose values are the user's objective's own, and for which no work was left."""
    listed = [record.verified, *(optimum.point for optimum in found)]
    ends = (end for end in record.optima if end.point.exact and id(end) not in judged)
    return [end for end in ends if not any(is_same(end.point, point) for point in listed)]


class Optima:
    def __init__(
        self,
        problem: PreparedProblem,
        route: Route,
        record: RunRecord,
        left: Budget,
        interruption: Interruption,
    ) -> None:
        self._cost = cost = cost_for(problem, route, left, Trust(record.distrust))
        cost.verifier.verifies, cost.verifier.self_check = False, None
        cost.verifier.meet_limits = meet_limits if route.limits else None
        cost.record.second_opinions = record.second_opinions

        def listen() -> None:
            if interruption.number:
                raise Stop(StopReason.INTERRUPTED)

        cost.meter.on_tick = listen
        self.judged: set[int] = set()  # the ids of the run's optima that have been followed
        self.has_finished = False  # before its budget did
        self._run, self._solver = record, choose(cost, "auto")
        is_slow = cost.model.is_slow
        free = 0 if is_slow else min(_FREE_WORK, record.work / (1 if record.is_cheap else 4))
        self._allowance = max(_SHARE * record.work, free) / (1 if cost.model.is_exact else _DEARER)
        if is_slow:  # One descent could take as long as the run did.
            most_evals = min(left.max_evals, self._allowance // 2)
            cost.meter.budget = replace(left, max_evals=most_evals)
            cost.meter.hold_back(0.0)

    def distinct(self, most: int) -> list[Optimum]:
        """Verified, best first. The run's record gets the counts, and any better point."""
        run, own = self._run, self._cost.record
        best = next((o for o in run.optima if is_same(o.point, run.verified)), None)
        found = [(best or Optimum(run.verified, 0, 0))._replace(point=run.verified)]
        with contextlib.suppress(Stop):
            self._split(found, 0)
            until = own.work + self._allowance
            for optimum in (optimum for optimum in run.optima if optimum is not best):
                if own.work < until and len(found) < most:
                    self._add(found, optimum)
                    self.judged.add(id(optimum))
            self.has_finished = True
        for name in COUNTS:
            setattr(run, name, getattr(run, name) + getattr(own, name))
        lowest = min(found, key=lambda optimum: optimum.point.merit)
        if lowest.point.merit < run.verified.merit:
            run.best = run.verified = lowest.point
        return sorted(found, key=lambda o: (o.point is not run.verified, o.point.merit))

    def _add(self, found: list[Optimum], optimum: Optimum) -> None:
        end, has_converged = self._descent(optimum.point.x, 1e-9)
        is_new = has_converged and not any(is_same(end, other.point) for other in found)
        if is_new and (point := self._verified(end)).is_feasible:
            found.append(optimum._replace(point=point))
            is_good = point.merit < self._run.verified.merit + _WORTH_TWINS * point.unit
            if is_good and is_same(point, optimum.point):
                self._split(found, len(found) - 1)

    def _split(self, found: list[Optimum], place: int) -> None:
        """Adds those of its twins that a barrier sets apart."""
        family, until = [place], self._cost.record.work + self._allowance
        for x, hits in found[place].twins if len(found[place].twins) > 1 else ():
            if self._cost.record.work > until:
                return
            home = next((n for n in family if not self._look_apart(found[n].point.x, x)), None)
            if home is None:
                end, has_converged = self._descent(x, 1e-7)
                level = max(end.merit, found[place].point.merit) + _BARRIER * end.unit
                joined = (n for n in family if self._are_joined(found[n].point.x, end.x, level))
                if (home := next(joined, None) if has_converged else place) is None:
                    if not (point := self._verified(end)).is_feasible:
                        continue
                    family.append(home := len(found))
                    found.append(Optimum(point, 0, 0))
            for n, change in ((place, -hits), (home, hits)):
                found[n] = found[n]._replace(hits=found[n].hits + change)

    def _descent(self, x: Array, tolerance: float) -> tuple[Point, bool]:
        cost = self._cost
        settings = DescentSettings(
            polish=True, is_final=tolerance < 1e-5, tolerance=tolerance, patience=_PATIENCE
        )
        end, has_converged = solve(cost, cost.repaired(cost.position(x)), self._solver, settings)
        return end, has_converged and end.is_feasible

    def _verified(self, point: Point) -> Point:
        if point.exact:
            return point
        self._cost.meter.admit()
        return self._cost.verifier.verify(point)

    def _unit(self, x: Array) -> Array:
        return self._cost.box.unit(self._cost.position(x))

    def _look_apart(self, one: Array, other: Array) -> bool:
        """Whether a parameter that the data determine at both points differs between them."""
        gaps = np.abs(self._unit(one) - self._unit(other))
        if not gaps.max(initial=0.0) > 1e-3:
            return False
        spreads = self._spreads(one)
        return bool(
            (gaps > 2 * spreads).any() and (gaps > 2 * (spreads + self._spreads(other))).any()
        )

    def _spreads(self, x: Array) -> Array:
        """Standard errors in the unit box, whose own width is a weak prior. 0 where not known."""
        cost, width = self._cost, self._cost.box.width
        if cost.model.has_jacobian:
            at = cost.read(cost.position(x), Quantity.JACOBIAN, Accuracy.FINE)
            if at.hessian is not None:
                sizes, axes = np.linalg.eigh(at.hessian * np.outer(width, width) / at.unit)
                return np.sqrt(axes**2 @ (1 / (np.maximum(sizes, 0.0) + 12)))
        return np.zeros(len(width))

    def _are_joined(self, one: Array, other: Array, level: float, depth: int = _DEPTH) -> bool:
        cost, (start, end) = self._cost, map(self._cost.position, (one, other))
        line = (start + share * (end - start) for share in (0.5, 0.23, 0.81))
        if not depth or all(
            cost.value(cost.repaired(z), accuracy=Accuracy.FINE) <= level for z in line
        ):
            return True
        guess = one.copy()
        guess[cost.model.searched] = cost.box.outward(0.52 * start + 0.48 * end)
        middle = self._descent(guess, 1e-3)[0]
        if not middle.merit <= level:
            return False
        longer = max(math.dist(self._unit(middle.x), self._unit(x)) for x in (one, other))
        is_between = longer < 0.9 * math.dist(self._unit(one), self._unit(other))
        return is_between and all(
            self._are_joined(x, middle.x, level, depth - 1) for x in (one, other)
        )
