"""Tells a fit's structurally open parameters from those that only lack data."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pypesto
import sympy as sp

from ...arrays import Array
from ...objective.likelihood.prepared import take_apart
from ...problem.reading.formulas import symbol
from ..scales import free_names, to_linear
from ..variants import as_set_up
from ..verdicts import DETERMINED, SEVERAL, Identifiability
from .structure import Structure, as_text, structure_of

_MOST_PARAMETERS = 100  # Beyond this it would delay the report, and `check` says it.
_COLUMNS = ["combination", "value", "lower", "upper", "verdict"]


def with_structure(
    problem: pypesto.Problem, x: Array, fisher: Identifiability
) -> tuple[Identifiability, pd.DataFrame]:
    """With the column `cause`, and the table of the combinations that can be determined."""
    prepared, table = take_apart(problem), fisher.to_dataframe()
    is_open = np.isinf(table["std_error"])
    if not is_open.any():  # The sensitivities at the fit have the full rank.
        found = Structure()
    elif prepared.studies and problem.dim <= _MOST_PARAMETERS:
        found = structure_of([as_set_up(study, problem, x) for study in prepared.studies])
    else:
        found = Structure(undecided=list(table.index[is_open]))
    is_weak = ~table["verdict"].isin([DETERMINED, SEVERAL])
    is_structural = table.index.isin(found.not_identifiable) & is_open
    is_undecided = table.index.isin(found.undecided) & is_open
    causes = "structural", "undecided", "practical"
    table["cause"] = np.select([is_structural, is_undecided, is_weak], causes, "none")
    table.loc[is_structural & ~is_weak, "verdict"] = "not identifiable"
    notes = replace(found, undecided=[]).sentences() if is_structural.any() else []
    rows = [_row(problem, x, fisher, formula) for formula in found.combinations]
    return replace(fisher, _table=table, _structure_notes=notes), pd.DataFrame(
        rows, columns=_COLUMNS
    )


def _row(
    problem: pypesto.Problem, x: Array, fisher: Identifiability, formula: sp.Expr
) -> tuple[object, ...]:
    """By the delta method, and over all distinct fits. A product keeps its sign."""
    names, ends = list(map(symbol, free_names(problem))), list[tuple[float, ...]]()
    for point, whitening in (
        (x, fisher._whitening),
        *zip((own for own, _ in fisher._rivals), fisher._rival_whitenings, strict=True),
    ):
        at = dict(zip(names, map(sp.Float, to_linear(problem, point)), strict=True))
        value, *slopes = (
            complex(part.xreplace(at)).real for part in (formula, *map(formula.diff, names))
        )
        reach = math.inf if whitening is None else float(np.linalg.norm(whitening @ slopes))
        if not reach < 30 * abs(value):
            ends.append((value, 0.0 if formula.is_Mul and value > 0 else -math.inf, math.inf))
        elif formula.is_Add:
            ends.append((value, value - reach, value + reach))
        else:
            ends.append((value, *sorted(value * np.exp(np.array([-1, 1]) * reach / abs(value)))))
    (value, low, high), lower, upper = ends[0], min(e[1] for e in ends), max(e[2] for e in ends)
    verdict = DETERMINED if upper - lower < 2 * abs(value) else "poorly determined"
    is_split = any(other[1] > high or other[2] < low for other in ends)
    return as_text(formula), value, lower, upper, SEVERAL if is_split else verdict
