"""Which parameters are structurally open, what is determined of them, and which to fix."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy as sp
from petab.v1.math import petab_math_str

from ...errors import RunError
from ...problem.reading.study import Study
from ...simulation.amici.quiet import lean_host
from .combinations import Combinations, groups_in
from .rank import Kernel, kernel_of
from .sensitivities import Sensitivities

_TRIES, _MOST_POINTS = 8, 30
_AFFORDABLE = 40_000  # the work of all points that only serve to find formulas
MOST_PARAMETERS = 400


@dataclass(frozen=True)
class Structure:
    not_identifiable: list[str] = field(default_factory=list)
    n_open: int = 0
    combinations: list[sp.Expr] = field(default_factory=list)
    fix: list[str] = field(default_factory=list)
    undecided: list[str] = field(default_factory=list)
    n_unnamed: int = 0  # further combinations, for which no formula was found

    def as_json(self) -> dict[str, Any]:
        facts = {key: value for key, value in vars(self).items() if key != "n_unnamed"}
        return facts | {"combinations": list(map(as_text, self.combinations))}

    def sentences(self) -> list[str]:
        found = []
        if self.not_identifiable:
            formulas = list(map(as_text, self.combinations))
            formulas += [f"{self.n_unnamed} combinations with no simple formula"] * bool(
                self.n_unnamed
            )
            found.append(
                "No amount of data from these experiments could determine "
                f"{', '.join(self.not_identifiable)}."
                + f" Of these, the data can determine only {'; '.join(formulas)}." * bool(formulas)
                + f" Nothing is lost if you fit with --fix {' '.join(self.fix)}."
            )
        if self.undecided:
            names = self.undecided[:20] + [f"{len(self.undecided) - 20} more"] * (
                len(self.undecided) > 20
            )
            found.append(f"It is undecided whether any data could determine {', '.join(names)}.")
        return found


def as_text(formula: sp.Expr) -> str:
    text = str(petab_math_str(formula))
    return text if "iecewise" in text else str(formula).replace("**", "^")


def structure_of(
    studies: list[Study], keep: Collection[str] = (), with_formulas: bool = True
) -> Structure:
    """Locally, and whatever the priors. `keep` are not to be fixed."""
    names = [name for name, parameter in studies[0].parameters.items() if parameter.estimate]
    if not 0 < len(names) <= MOST_PARAMETERS:
        return Structure(undecided=names)
    try:
        with lean_host():
            return _examined(studies, Sensitivities(studies), keep, with_formulas)
    except RunError:
        return Structure(undecided=names)


def _examined(
    studies: list[Study], slopes: Sensitivities, keep: Collection[str], with_formulas: bool
) -> Structure:
    names, kernels, agreeing = np.array(slopes.names), list[Kernel](), list[Kernel]()
    for sample in slopes.samples(_TRIES):
        kernels.append(kernel_of(sample))
        if (rank := max(kernel.rank for kernel in kernels)) == len(names):
            return Structure()
        clear = [kernel for kernel in kernels if kernel.rank == rank and kernel.is_clear]
        votes = Counter(kernel.is_involved.tobytes() for kernel in clear).most_common(1)
        agreeing = [kernel for kernel in clear if kernel.is_involved.tobytes() == votes[0][0]]
        if len(agreeing) >= 3:
            break
    if len(agreeing) < 2:
        best = [kernel.is_involved for kernel in kernels if kernel.rank == rank]
        return Structure(undecided=names[np.any(best, axis=0) if best else slice(None)].tolist())
    first, formulas, n_unnamed = agreeing[0], list[sp.Expr](), 0
    more = slopes.samples(int(min(_MOST_POINTS, _AFFORDABLE / (slopes.work + 1))), False, 1)
    further = (k for sample in more if (k := kernel_of(sample, first.rank)).is_clear)

    def at_points(count: int) -> list[Kernel]:
        wanted = max(count - len(agreeing), 0)
        agreeing.extend(
            k._replace(is_involved=first.is_involved) for k in itertools.islice(further, wanted)
        )
        return agreeing[:count]

    combinations = Combinations(studies, slopes.names, at_points)
    for group in groups_in(first) if with_formulas else ():
        found, missing = combinations.of(group)
        formulas, n_unnamed = formulas + found, n_unnamed + missing
    order = np.lexsort((-np.arange(len(names)), slopes.is_dynamic))
    fix = _spanning(first.axes * first.is_involved, [n for n in order if names[n] not in keep])
    return Structure(
        names[first.is_involved].tolist(),
        len(names) - first.rank,
        formulas,
        names[sorted(fix)].tolist(),
        [],
        n_unnamed,
    )


def _spanning(axes: np.ndarray, order: list[int]) -> list[int]:
    """The first columns that span them, such as scales before rates, unless they barely count."""
    chosen, rest = list[int](), axes[:, order]
    while len(chosen) < len(axes) and (sizes := np.linalg.norm(rest, axis=0)).max(initial=0) > 1e-7:
        place = int(np.argmax(sizes >= 0.05 * sizes.max()))
        chosen.append(order[place])
        unit = rest[:, place] / sizes[place]
        rest = rest - np.outer(unit, unit @ rest)
    return chosen
