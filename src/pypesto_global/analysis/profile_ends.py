"""One parameter's profile through all distinct fits, and its reading as an interval."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pypesto

from ..arrays import Array
from ..objective.likelihood.prepared import PreparedProblem
from ..objective.likelihood.routes import Route, Trust, model_for
from ..objective.setup import box_of
from ..simulation.amici.quiet import lean_host
from .fisher import open_lower_ends
from .held_ends import FREE, WIDER, Hold, hold_of
from .profile_walk import crossing, held_fit, joined, lower_branch, walk
from .refit import refit
from .scales import to_linear
from .verdicts import SEVERAL

_BRANCHES = 3  # that are followed beyond one end


def widened_fit(
    problem: PreparedProblem, x: Array, fval: float, rise: float, route: Route, trust: Trust
) -> tuple[Array, float]:
    """And by how much it is better."""
    model = model_for(wide := problem.widened(WIDER), route, trust)
    with lean_host():
        end = refit(model, box_of(wide, model.searched), x, 1e-4 * rise, route.constraints).verified
    return (end.x, fval - end.merit) if end.merit < fval else (x, 0.0)


@dataclass(frozen=True)
class ProfileTask:
    """The profile of one parameter through all distinct fits, and what holds its ends."""

    fits: list[tuple[Array, float]]
    widened: tuple[Array, float]
    rise: float
    route: Route
    trust: Trust

    def __call__(
        self, column: int, guess: float, path: dict[str, Any] | None, problem: PreparedProblem
    ) -> dict[str, Any]:
        """`path` is an earlier one from the best fit, if there is any."""
        fval = self.fits[0][1]
        how: dict[str, Any] = {"rise": self.rise, "route": self.route, "trust": self.trust}

        def with_walk_from(x: Array, value: float) -> dict[str, Any]:
            along = functools.partial(walk, problem, column=column, x=x, fval=fval, **how)
            found = along(value=value, half_width=guess, verifies=False)
            found = found or along(value=value, half_width=guess, verifies=True)
            assert found
            return joined(path, found, column) if path else found

        for fit in self.fits[path is not None :]:
            path = with_walk_from(*fit)
        assert path
        for side in (-1, 1):
            for _ in range(_BRANCHES):
                beyond = np.flatnonzero(path["fval"] <= fval + self.rise)[min(-side, 0)] + side
                if not (0 <= beyond < len(path["fval"]) and path["fval"][beyond] < math.inf):
                    break
                with lean_host():
                    branch = lower_branch(problem, column, path["x"][beyond], fval, **how)
                if not branch:
                    break
                path = with_walk_from(*branch)
        inside = np.flatnonzero(path["fval"] <= fval + self.rise)
        with lean_host():
            holds = [
                self._hold(problem, column, path, last, side)
                for side, last in ((-1, inside[0]), (1, inside[-1]))
            ]
        return path | {"holds": holds, "n_fits": len(self.fits)}

    def _hold(
        self, problem: PreparedProblem, column: int, path: dict[str, Any], last: int, side: int
    ) -> Hold:
        values, threshold = path["fval"], self.fits[0][1] + self.rise
        if not (0 <= last + side < len(values) and values[last + side] < math.inf):
            return FREE
        is_close = threshold - values[last] < 0.05 * self.rise
        end, wide = last if is_close else last + side, problem.widened(WIDER)
        x, value = held_fit(wide, column, path["x"][end], self.rise, self.route, self.trust)
        drop = max(values[end] - value, 0.0) - self.widened[1]
        return hold_of(problem, drop, self.rise, x, self.widened[0])


def interval_of(
    problem: pypesto.Problem,
    column: int,
    path: dict[str, Any],
    x: Array,
    fval: float,
    rise: float,
    obstacle: str,
) -> dict[str, Any]:
    box = box_of(problem, np.arange(problem.dim))
    positions, rises = [box.inward(point)[column] for point in path["x"]], path["fval"] - fval
    inside = np.flatnonzero(rises <= rise)
    ends, notes, n_open = [], [], 0
    sides = zip((-1, 1), inside[[0, -1]], ("lower", "upper"), path["holds"], strict=True)
    for side, last, word, (holders, is_open) in sides:
        beyond, reached = last + side, to_linear(problem, path["x"][last])[column]
        if not 0 <= beyond < len(rises):
            notes.append(f"reaches the {word} bound")
        elif rises[beyond] == math.inf:
            notes.append(f"{obstacle} beyond {reached:.4g}")
        elif is_open:
            notes.append(f"only the bounds of {holders} hold the {word} end, at {reached:.4g}")
        else:
            z = box.inward(x)
            z[column] = crossing(
                (positions[last], rises[last]), (positions[beyond], rises[beyond]), rise
            )
            ends.append(to_linear(problem, box.outward(z))[column])
            notes += [f"the {word} end depends on the bounds of {holders}"] * bool(holders)
            continue
        n_open += 1
        ends.append(math.inf if side > 0 else open_lower_ends(problem)[column])
    verdict = ("identifiable", "open on one side", "flat")[n_open]
    gaps = np.flatnonzero(np.diff(inside) > 1) if path["n_fits"] > 1 else ()
    for gap in gaps:
        low, high = to_linear(problem, path["x"][inside[gap : gap + 2]])[:, column]
        notes.append(f"distinct fits; those between {low:.4g} and {high:.4g} are worse")
        verdict = verdict if n_open else SEVERAL
    return {
        "value": to_linear(problem, x)[column],
        "lower": ends[0],
        "upper": ends[1],
        "verdict": verdict,
        "note": "; ".join(notes),
    }
