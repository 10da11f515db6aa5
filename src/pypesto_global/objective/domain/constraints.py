"""Equalities and inequalities on the full parameter vector."""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from ...arrays import Array, Indices
from ...errors import InputError

TOLERANCE = 1e-6
# An infeasible point ranks by its violation times this, behind every feasible point.
INFEASIBLE = 1e200
Constraint: TypeAlias = LinearConstraint | NonlinearConstraint


def as_list(given: Any) -> list[Constraint]:
    listed = [] if given is None else given if isinstance(given, list | tuple) else [given]
    for constraint in listed:
        if not isinstance(constraint, Constraint):
            raise InputError(
                "constraints takes scipy.optimize.LinearConstraint and NonlinearConstraint "
                f"objects, not {type(constraint).__name__}."
            )
        if np.any(np.asarray(constraint.lb) > np.asarray(constraint.ub)):
            raise InputError("A constraint's lower limit is above its upper limit.")
    return list(listed)


def as_text(constraints: list[Constraint], problem: Any) -> str:
    """For a result, which can hold no function. The columns are those of all parameters."""
    entries: list[Any] = []
    for own in constraints:
        if isinstance(own, NonlinearConstraint):
            entries.append(None)
            continue
        given = np.atleast_2d(own.A @ np.eye(own.A.shape[1]))
        matrix = np.zeros((len(given), problem.dim_full))
        matrix[:, slice(None) if given.shape == matrix.shape else problem.x_free_indices] = given
        entries.append([matrix.tolist(), np.ravel(own.lb).tolist(), np.ravel(own.ub).tolist()])
    return json.dumps(entries)


def _entries(result: Any) -> list[Any]:
    starts = result.optimize_result.list if hasattr(result, "optimize_result") else [result]
    return next((json.loads(text) for start in starts if (text := start.get("constraints"))), [])


def has_constraints(result: Any) -> bool:
    return bool(_entries(result))


def stored_constraints(result: Any, what: str) -> tuple[Constraint, ...]:
    """Those that the fit was made under. `what` names the analysis that needs them."""
    if None in (entries := _entries(result)):
        raise InputError(
            f"{what} would ignore the fit's nonlinear constraints, which a result cannot store. "
            "State them as linear ones on the parameters' scales, or as limits."
        )
    return tuple(LinearConstraint(*entry) for entry in entries)


def refuse_constraints(result: Any, what: str) -> None:
    if has_constraints(result):
        raise InputError(
            f"{what} would ignore the fit's constraints. State them as bounds or limits, or fit "
            "without them."
        )


class Constraints:
    def __init__(self, given: list[Constraint], example: Array, free: Indices) -> None:
        """`example` is a full parameter vector in the box, and supplies the fixed values."""
        self._full, self._free = example, free
        self._functions = [self._function(constraint) for constraint in given]
        sizes = [np.size(function(example.copy())) for function in self._functions]
        try:
            self.lower, self.upper = (
                np.concatenate(
                    [
                        np.broadcast_to(getattr(c, side), n)
                        for c, n in zip(given, sizes, strict=True)
                    ]
                ).astype(float)
                for side in ("lb", "ub")
            )
        except ValueError:
            raise InputError(
                f"The constraints return {sizes} values, which their limits do not match."
            ) from None
        self.is_equality = self.lower == self.upper

    def _function(self, constraint: Constraint) -> Callable[[Array], Any]:
        if isinstance(constraint, NonlinearConstraint):
            return constraint.fun
        width = constraint.A.shape[1]
        if width not in (len(self._full), len(self._free)):
            raise InputError(
                f"A linear constraint has {width} columns, but the problem has "
                f"{len(self._full)} parameters, of which {len(self._free)} are free."
            )
        columns = slice(None) if width == len(self._full) else self._free
        return lambda x: constraint.A @ x[columns]

    def values(self, point: Array) -> Array:
        full = self._full.copy()
        full[self._free] = point
        return np.concatenate([np.ravel(function(full.copy())) for function in self._functions])

    def excess(self, values: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return values - np.clip(values, self.lower, self.upper)

    def violation(self, point: Array) -> float:
        worst = float(np.abs(self.excess(self.values(point))).max())
        return min(worst, 1e100) if worst == worst else 1e100

    def project(
        self, z: Array, lower: Array, upper: Array, outward: Callable[[Array], Array]
    ) -> Array:
        """A nearby point that violates less, by minimum-norm Newton steps. Costs no evaluation."""
        width, best, least = upper - lower, z, np.inf
        active = self.is_equality.copy()
        for _ in range(20):
            values = self.values(outward(z))
            excess = self.excess(values)
            worst = np.abs(excess).max()
            if worst < least:
                best, least = z, worst
            if not 1e-3 * TOLERANCE < worst < np.inf:
                break
            active |= excess != 0
            steps = np.where(z + 1e-7 * width > upper, -1e-7, 1e-7)
            shifted = [self.values(outward(row)) for row in z + np.diag(steps * width)]
            jacobian = (np.array(shifted) - values).T[active] / steps
            if not np.isfinite(jacobian).all():
                break
            downhill = -jacobian.T @ excess[active]
            jacobian[:, ((z <= lower) & (downhill < 0)) | ((z >= upper) & (downhill > 0))] = 0
            move = np.linalg.lstsq(jacobian, -excess[active], rcond=None)[0]
            z = np.clip(z + move * width, lower, upper)
        return best
