"""The next experiment: from a fit and the rows that could be measured, to those that should be."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pypesto

from ...arrays import Array
from ...errors import InputError
from ...objective.host.qualitative import require_likelihood
from ...objective.likelihood.prepared import PreparedProblem, take_apart
from ...optimization.search.options import is_count
from ...problem.reading.extension import TableSource
from ...problem.reading.tables import typed
from ...simulation.amici.quiet import lean_host
from ..fisher import identifiability
from ..hierarchical import on_all_parameters
from ..host_problems import as_loaded
from ..information import has_limits
from ..prediction import Tables, listed
from ..sharing import checked_run
from ..simulated_fit import SimulatedFit, best_point
from ..variants import as_set_up, model_of
from ..verdicts import DETERMINED, Identifiability
from .allowed import allowed_fits, linearized
from .candidates import SHARE_OF_PEAK, candidates_for
from .choice import Fits, chosen_rows
from .targets import Targets

_LEAST_GAIN = 0.01
_LABELS = ["measurement", "measurementType", "censoringBounds"]


def design_experiment(
    problem: pypesto.Problem,
    result: pypesto.Result,
    candidates: TableSource | None = None,
    targets: str | Iterable[str] | None = None,
    rows: int = 5,
    *,
    conditions: Tables = None,
    observables: Tables = None,
    seed: int | None = None,
    cores: int | str = 1,
) -> pd.DataFrame:
    """The `rows` measurements that would narrow the targets most, in the order of their worth.

    `candidates` is a measurement table without values; by default it has the fitted conditions, on
    a grid of times. `targets` are parameters or formulas of them, by default all that are open.
    `gain` is the share by which a row shrinks the targets' typical width. `attrs["targets"]` has
    their intervals now and as expected, and `attrs["notes"]` what was assumed. The table is empty
    if no candidate can help.
    """
    further = listed(conditions), listed(observables)
    return design_of(problem, result, candidates, targets, rows, *further, seed, cores)[0]


@on_all_parameters
def design_of(
    problem: pypesto.Problem,
    result: pypesto.Result,
    candidates: TableSource | None,
    targets: str | Iterable[str] | None,
    rows: int,
    conditions: list[TableSource],
    observables: list[TableSource],
    seed: int | None,
    cores: int | str,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """And all candidates, with what each of the allowed fits predicts for them."""
    checked_run(None, seed, cores)
    require_likelihood(problem, "A design")
    if not is_count(rows):
        raise InputError(f"rows must be a whole number from 1, not {rows!r}.")
    fisher, rng = identifiability(problem, result), np.random.default_rng(seed or 0)
    notes = ["The fit's limits and constraints are not taken into account."] * has_limits(result)
    loaded, moved = as_loaded(problem, result)
    prepared = take_apart(loaded).seen_from(x := best_point(loaded, moved))
    if not (prepared.study and prepared.parts and 0 < fisher._rise < math.inf):
        raise InputError("A design needs the likelihood of PEtab tables, and more data than rates.")
    named = [targets] if isinstance(targets, str) else list(targets or ())
    aims = Targets(prepared, named or _open_parameters(prepared, fisher))
    own = candidates_for(prepared.study, candidates, conditions, observables)
    variance = (fisher.chi2 or 1.0) / (fisher.dof or 1) if fisher.noise == "residuals" else 1.0
    trust = SimulatedFit(prepared, moved).trust
    with lean_host():
        model = model_of(as_set_up(own.extension.study, prepared, x), **prepared.integrator)
        optima = [x, *(point for point, _ in fisher._rivals if loaded is problem)]
        members = allowed_fits(prepared, model, own, optima, fisher._rise, rng, trust)
    fits, usable = linearized(prepared, members, len(optima), aims, own, variance, fisher._rise)
    chosen = chosen_rows(fits, rows, rng) if usable.size else []
    scores = [fits.after(chosen[:n]).score() for n in range(len(chosen) + 1)]
    if 1 - math.exp(scores[-1] - scores[0]) < _LEAST_GAIN:
        chosen, scores = [], scores[:1]
        notes.append("No candidate can help. Offer other observables, conditions or times.")
    every = typed(own.extension.rows.drop(columns=_LABELS, errors="ignore")).dropna(
        axis=1, how="all"
    )
    table = (
        every.iloc[usable[chosen]].assign(gain=-np.expm1(np.diff(scores))).reset_index(drop=True)
    )
    expected = _intervals(aims, fits, chosen, x)
    if chosen and (idle := list(expected.index[expected["narrowed_by"] < 5 * _LEAST_GAIN])):
        notes.append(f"These rows hardly narrow {', '.join(idle)}.")
    if own.is_bare.any():
        notes.append(
            "A species that was never measured is taken as measured on an absolute scale, with a "
            f"noise of {100 * SHARE_OF_PEAK:g} % of its peak. "
            "--observables replaces both assumptions."
        )
    spread = pd.DataFrame([member.y for member in members]).T.add_prefix("fit ")
    table.attrs |= {"targets": expected.to_dict(orient="index"), "notes": notes}
    return table, every.join(spread)


def _open_parameters(problem: PreparedProblem, fisher: Identifiability) -> list[str]:
    """All of the model's, if none is open."""
    assert problem.parts
    noises = {problem.x_names[n] for n in set(problem.parts.inner.sigma) if n < problem.dim_full}
    verdicts = fisher.to_dataframe()["verdict"].loc[lambda own: ~own.index.isin(noises)]
    return list(verdicts.index[verdicts != DETERMINED]) or list(verdicts.index) or list(noises)


def _intervals(targets: Targets, fits: Fits, chosen: list[int], x: Array) -> pd.DataFrame:
    """If the best fit is the truth."""
    ends = np.array([end[0] for own in (fits, fits.after(chosen)) for end in own.intervals()])
    gain = 1 - (ends[3] - ends[2]) / (ends[1] - ends[0] + 1e-300)
    logs = targets.are_positive()
    ends[:, logs] = np.exp(np.minimum(ends[:, logs], 700))
    columns = dict(zip(("lower", "upper", "expected_lower", "expected_upper"), ends, strict=True))
    table = {"value": targets.at(x)[0], **columns, "narrowed_by": gain}
    return pd.DataFrame(table, pd.Index(targets.names, name="target"))
