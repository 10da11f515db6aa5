"""Analyses a stored fit and writes its report. Nothing that fails here may cost the fit."""

from __future__ import annotations

import functools
import logging
import textwrap
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import pypesto

from ...analysis.ensemble import bands_of, ensemble_near
from ...analysis.fisher import identifiability_of, open_lower_ends
from ...analysis.scales import free_names
from ...analysis.simulated_fit import SimulatedFit
from ...analysis.structure.at_the_fit import with_structure
from ...analysis.verdicts import Identifiability, decided_by, origin_of
from ...errors import RunError, lacks_memory
from ...files import write_table, write_whole
from ...objective.host.qualitative import NO_LIKELIHOOD, is_qualitative
from ...objective.likelihood.routes import Route, is_too_wide, model_for
from ..page.page import page
from ..page.verdict import fit_sentences
from . import folder as folders
from .export import export

logger = logging.getLogger(__name__)


class Published(NamedTuple):
    account: str  # of the fit, for a terminal
    gaps: list[str]
    failure: str  # why there is no report
    intervals: str | None  # where they come from


def publish(
    stage: Path,
    folder: Path,
    fit: SimulatedFit,
    summary: dict[str, Any],
    with_bands: bool = False,
) -> Published:
    """Into `stage`, on its way to `folder`."""
    problem, result, gaps = fit.problem, fit.result, list[str]()

    def attempt(what: str, compute: Any) -> Any:
        try:
            return compute()
        except Exception as error:
            if isinstance(error, OSError) or lacks_memory(error):
                raise
            gaps.append(f"{what} could not be made: {error}")
            logger.warning(gaps[-1])
            return None

    # The folder's copy of the problem gets the fit's values, but no other problem takes its place.
    copy, study = folder / folders.FITTED / "problem.yaml", problem.study
    is_own = not copy.exists() or bool(study and study.path.resolve() == copy.resolve())
    attempt("The fitted problem", lambda: export(stage, fit, is_own))
    fisher, remark = None, [NO_LIKELIHOOD] * is_qualitative(problem)
    if not remark:
        fisher = attempt("The Fisher intervals", lambda: _affordable_fisher(fit))
    profiles, bands, combinations = None, None, None
    if summary.get("profiles") and result.profile_result.list:
        profiles = attempt("The table of profiles", lambda: profile_table(problem, summary))
    if fisher:
        examine = functools.partial(with_structure, problem, fit.x)
        fisher = decided_by(fisher, profiles)
        fisher, combinations = attempt("The structure", lambda: examine(fisher)) or (fisher, None)
        if combinations is not None and len(combinations):
            write_table(stage / folders.COMBINATIONS, combinations.set_index("combination"))
        intervals = fisher.to_dataframe().replace({"at_bound": {"": "no"}})
        write_table(stage / folders.INTERVALS, intervals)
    if summary.get("posterior", {}).get("converged"):
        draws = result.sample_result.trace_x.reshape(-1, problem.dim)
        members = draws[:: 1 + len(draws) // 200]
        bands = attempt("The bands", lambda: bands_of(problem, fit.models, members, 0.95))
    elif with_bands or profiles is not None:
        rise = fisher._rise if fisher else None
        bands = attempt(
            "The bands",
            lambda: bands_of(problem, fit.models, ensemble_near(fit, rise, 60).x_vectors.T),
        )
    html = attempt(
        "The report",
        lambda: page(fit, summary, fisher, profiles, combinations, bands, gaps + remark),
    )
    if html:
        write_whole(stage / folders.REPORT, html)
    values = pd.Series(summary["parameters"])[free_names(problem)]
    table = repr(fisher) if fisher else values.to_string(float_format="{:.5g}".format)
    failure = "" if html else f"{gaps[-1]}. The results are in {folder}, without a report."
    account = "\n\n".join(
        [table, *(textwrap.fill(text, 100) for text in remark), fit_account(folder, summary)]
    )
    return Published(account, gaps, failure, origin_of(fisher) if fisher else None)


def fit_account(folder: Path, summary: dict[str, Any]) -> str:
    sentences = [textwrap.fill(sentence, 100) for sentence in fit_sentences(summary)]
    return "\n".join([*sentences, f"The result is in {folder}."])


def _affordable_fisher(fit: SimulatedFit) -> Identifiability:
    routes = [start.route for start in fit.result.optimize_result.list if "route" in start]
    # The first release did not store the route.
    if (routes[0] if routes else model_for(fit.problem, Route()).route) == "adjoint" and (
        not fit.checked or is_too_wide(fit.problem, fit.checked[0][0].design)
    ):
        raise RunError("forward sensitivities are too dear here. identifiability() computes them.")
    return identifiability_of(fit)


def profile_table(problem: pypesto.Problem, summary: dict[str, Any]) -> pd.DataFrame:
    table = pd.DataFrame.from_dict(summary["profiles"], orient="index")
    ends = (
        table[["lower", "upper"]]
        .astype(float)
        .fillna(
            {
                "lower": pd.Series(open_lower_ends(problem), free_names(problem)),
                "upper": float("inf"),
            }
        )
    )
    return table.assign(**ends)
