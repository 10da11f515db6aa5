"""The profile of one parameter: pyPESTO walks, and our local solver fits each step.

pyPESTO sees the problem in the unit box, with a cheap objective in which the end of an interval
lies at the usual likelihood ratio. So one choice of step sizes suits every problem.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pypesto
import pypesto.optimize
import pypesto.profile
from pypesto.result import OptimizerResult

from ..arrays import Array
from ..objective.accounting.record import NOWHERE
from ..objective.likelihood.evaluation import Quantity
from ..objective.likelihood.prepared import PreparedProblem
from ..objective.likelihood.routes import Route, Trust, model_for
from ..objective.setup import box_of
from ..simulation.amici.quiet import lean_host
from ..simulation.interface import Accuracy
from .refit import refit, unverified_refit

RISE = 1.92  # of pyPESTO's objective, at the end of an interval
_AGREES = 0.02  # A difference of the two simulators that moves an end by half a per cent.
_SPRINGS = 0.3, 3.0  # a weak and a strong one, within the range of a search
_FAILED = 1e6  # what pyPESTO is told where no simulation works, to end the walk there


class _Steps(pypesto.optimize.Optimizer):
    def __init__(
        self,
        problem: PreparedProblem,
        column: int,
        fval: float,
        rise: float,
        route: Route,
        trust: Trust,
        verifies: bool = False,
    ) -> None:
        super().__init__()
        self.column, self._fval, self._stretch = column, fval, RISE / rise
        self._constraints = route.constraints
        self._index = problem.x_free_indices[column]
        self.whole = box_of(problem, np.arange(problem.dim))
        held = problem.holding({self._index: problem.bounds[0][column]})
        self._model: Any = model_for(held, route, trust)
        self._box = box_of(held, self._model.searched)
        is_alone = self._model.runs_in_kernel and not (route.limits or route.constraints)
        self.verifies = verifies or not (is_alone and len(self._model.searched))
        self.fitted: dict[float, tuple[Array, float]] = {}  # by the unit value of the parameter
        self.n_evals = self.n_derivative_evals = self._failures = 0

    def to_unit(self, x: Array) -> Array:
        return self.whole.unit(self.whole.inward(x))

    def _hold(self, u: Array) -> tuple[float, Array]:
        x = self.whole.outward(self.whole.lower + u * self.whole.width)
        self._model.plain.full[self._index] = x[self.column]
        return x[self.column], np.delete(x, self.column)

    def _seen_by_pypesto(self, value: float) -> float:
        return min((value - self._fval) * self._stretch, _FAILED)

    def value(self, u: Array) -> float:
        if len(u) == 1:  # With nothing left to fit, pyPESTO asks for no step but for values.
            return self._seen_by_pypesto(self.fit(u, u)[1])
        others = self._hold(u)[1][self._model.searched]
        self.n_evals += 1
        return self._seen_by_pypesto(
            self._model.evaluate(
                others, Quantity.VALUE, Accuracy.FULL if self.verifies else Accuracy.FINE
            ).value
        )

    def fit(self, u: Array, fallback: Array) -> tuple[Array, float]:
        """From pyPESTO's guess, and from the last point too if that leads past the threshold."""
        best = None
        for start in (u, np.where(np.arange(len(u)) == self.column, u, fallback)):
            held, others = self._hold(start)
            task = self._model, self._box, others, 1e-3 / self._stretch
            record = refit(*task, self._constraints) if self.verifies else unverified_refit(*task)
            self.n_evals += record.n_evals
            self.n_derivative_evals += record.n_derivative_evals
            end = record.verified if self.verifies else record.best
            end = end if end.merit == end.value else NOWHERE
            if best is None or end.value < best.value:
                best = end
            if self._seen_by_pypesto(best.value) < RISE or len(u) == 1:
                break
        assert best is not None
        x = np.insert(best.x if best.value < math.inf else others, self.column, held)
        self.fitted[u[self.column]] = x, best.value
        return np.where(np.arange(len(u)) == self.column, u, self.to_unit(x)), best.value

    def minimize(self, problem: pypesto.Problem, x0: Array, **_: Any) -> OptimizerResult:
        guess = problem.get_full_vector(x0)
        nearest = min(self.fitted, key=lambda at: abs(at - guess[self.column]))
        u, value = self.fit(guess, self.to_unit(self.fitted[nearest][0]))
        # pyPESTO answers inf with other step sizes, and gives up with an error after many.
        self._failures = 0 if value < math.inf else self._failures + 1
        seen = math.inf if 0 < self._failures < 4 else self._seen_by_pypesto(value)
        return OptimizerResult(
            x=u, fval=max(seen, -500.0), n_fval=0, n_grad=0, n_hess=0, time=0.0, exitflag=0
        )

    def lower_branch(self, x: Array) -> tuple[Array, float] | None:
        """A fit with the same value of the parameter that is well within the threshold.

        A walk keeps to one valley, in which another parameter may have ceased to act.
        """
        held, others = self._hold(self.to_unit(x))
        for spring in () if self.verifies else _SPRINGS:
            end = unverified_refit(
                self._model, self._box, others, 1e-2 / self._stretch, spring
            ).best
            if self._seen_by_pypesto(end.value) < 0.9 * RISE:
                exact = self._model.verify(end.x).value
                if self._seen_by_pypesto(exact) < RISE:
                    return np.insert(end.x, self.column, held), exact
        return None

    def confirm(self) -> bool:
        """Whether the user's objective agrees at the lowest point and around each end."""
        places = sorted(self.fitted)
        seen = np.array([self._seen_by_pypesto(self.fitted[at][1]) for at in places])
        crossings = np.flatnonzero(np.diff(np.r_[False, seen <= RISE, False]))
        for number in {seen.argmin(), *crossings, *(crossings - 1)} & set(range(len(places))):
            x = self.fitted[places[number]][0]
            self._model.plain.full[self._index] = x[self.column]
            exact = self._model.verify(np.delete(x, self.column)).value
            self.n_evals += 1
            if not math.isclose(
                self._seen_by_pypesto(exact), seen[number], rel_tol=_AGREES, abs_tol=_AGREES
            ):
                return False
            self.fitted[places[number]] = x, exact
        return True

    def is_least_squares(self) -> bool:
        return False


def walk(
    problem: PreparedProblem,
    *,
    column: int,
    x: Array,
    fval: float,
    rise: float,
    half_width: float,
    value: float,
    route: Route,
    trust: Trust,
    verifies: bool,
) -> dict[str, Any] | None:
    """The points of the profile in order, with inf where nothing could be simulated.

    It begins at the fit `x`, which has that `value`; the best fit has `fval`. `column` counts free
    parameters. `half_width` is a guess, on the parameter's own scale. Unless it `verifies` each
    step with the user's objective, that checks the points that the interval rests on, and
    where it disagrees there is no profile.
    """
    steps = _Steps(problem, column, fval, rise, route, trust, verifies)
    u, nudged = steps.to_unit(x), x.copy()
    nudged[column] += min(half_width, 1e300) * (1 if u[column] < 0.5 else -1)
    step = float(np.clip(abs(steps.to_unit(nudged)[column] - u[column]) / 4, 1e-12, 0.01))
    steps.fitted[u[column]] = x, value
    unit_problem = pypesto.Problem(
        pypesto.Objective(fun=_Shared(steps)), 0 * u, 0 * u + 1, copy_objective=False
    )
    result = pypesto.Result(unit_problem)
    result.optimize_result.append(
        OptimizerResult(
            "0", u, (value - fval) * RISE / rise, n_fval=0, n_grad=0, n_hess=0, exitflag=0, time=0.0
        )
    )
    options = pypesto.profile.ProfileOptions(
        default_step_size_absolute=step,
        min_step_size_absolute=step / 2,
        max_step_size_absolute=0.04,
        default_step_size_relative=0,
        min_step_size_relative=0,
        max_step_size_relative=0,
        step_size_factor=2.0,
        delta_ratio_max=0.25,
        ratio_min=math.exp(-RISE),
        step_size_precheck_mode="off",
    )
    with lean_host("pypesto.profile"):
        pypesto.profile.parameter_profile(
            unit_problem,
            result,
            steps,
            profile_index=[column],
            profile_options=options,
            progress_bar=False,
        )
        _sharpen_the_ends(steps, u[column], fval, rise)
        if not (steps.verifies or steps.confirm()):
            return None
    points = [steps.fitted[at] for at in sorted(steps.fitted)]
    return {
        "x": np.array([point for point, _ in points]),
        "fval": np.array([value for _, value in points]),
        "n_evals": steps.n_evals,
        "n_derivative_evals": steps.n_derivative_evals,
    }


def joined(one: dict[str, Any], other: dict[str, Any], column: int) -> dict[str, Any]:
    """The lower envelope of two walks."""
    kept = []
    for own, rival in ((one, other), (other, one)):
        places, values = rival["x"][:, column], np.minimum(rival["fval"], 1e300)
        there = np.interp(own["x"][:, column], places, values, left=math.inf, right=math.inf)
        kept.append(own["fval"] <= there if own is one else own["fval"] < there)
    x, fval = (np.concatenate([one[key][kept[0]], other[key][kept[1]]]) for key in ("x", "fval"))
    order = np.argsort(x[:, column], kind="stable")
    counts = {key: one[key] + other[key] for key in ("n_evals", "n_derivative_evals")}
    return {"x": x[order], "fval": fval[order]} | counts


def held_fit(
    problem: PreparedProblem, column: int, x: Array, rise: float, route: Route, trust: Trust
) -> tuple[Array, float]:
    """One step of a profile, from a point that has the parameter's value."""
    steps = _Steps(problem, column, math.inf, rise, route, trust)
    steps.fit(u := steps.to_unit(x), u)
    return steps.fitted[u[column]]


def lower_branch(
    problem: PreparedProblem,
    column: int,
    x: Array,
    fval: float,
    rise: float,
    route: Route,
    trust: Trust,
) -> tuple[Array, float] | None:
    return _Steps(problem, column, fval, rise, route, trust).lower_branch(x)


class _Shared:
    """pyPESTO copies the problem, but the model behind it must stay the optimizer's."""

    def __init__(self, steps: _Steps) -> None:
        self._steps = steps

    def __deepcopy__(self, memo: dict[int, object]) -> _Shared:
        return self

    def __call__(self, u: Array) -> float:
        return self._steps.value(u)


def crossing(inner: tuple[float, float], outer: tuple[float, float], rise: float) -> float:
    """Between two (position, rise) pairs. For a normal likelihood, its root is linear."""
    low, high = math.sqrt(max(inner[1], 0.0)), math.sqrt(outer[1])
    return inner[0] + (outer[0] - inner[0]) * (math.sqrt(rise) - low) / (high - low)


def _sharpen_the_ends(steps: _Steps, centre: float, fval: float, rise: float) -> None:
    for side in (-1, 1):
        for attempt in range(12):
            path = sorted(
                (at for at in steps.fitted if side * (at - centre) >= 0), reverse=side < 0
            )
            rises = [steps.fitted[at][1] - fval for at in path]
            last = max(n for n, value in enumerate(rises) if value <= rise)
            if last == len(path) - 1 or rises[last + 1] == math.inf:
                break
            if min(rise - rises[last], rises[last + 1] - rise) < 0.02 * rise:
                break
            u = steps.to_unit(steps.fitted[path[last]][0])
            guess = u.copy()
            guess[steps.column] = crossing(
                (path[last], rises[last]), (path[last + 1], rises[last + 1]), rise
            )
            if attempt > 2:  # The likelihood may jump there, and interpolation would only creep.
                guess[steps.column] = (path[last] + path[last + 1]) / 2
            steps.fit(guess, steps.to_unit(steps.fitted[path[last + 1]][0]))
