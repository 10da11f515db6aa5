"""The report of a fit."""

from __future__ import annotations

import functools
import math
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd
import pypesto

from ...analysis.ensemble import bands_of
from ...analysis.goodness import goodness, rows_of
from ...analysis.profile_walk import RISE
from ...analysis.scales import free_names, to_linear
from ...analysis.simulated_fit import SimulatedFit
from ...analysis.verdicts import Identifiability, in_common_words
from ...objective.host.load import studies_of
from ...objective.host.measurements import simulated_rows
from ...objective.host.qualitative import is_qualitative
from ...objective.likelihood.prepared import take_apart
from ...simulation.interface import SimulationFailed
from . import data_figures, posterior_figures, search_figures
from .markup import Figures, answered, document, paragraphs, table_of
from .panels import inputs_of, panels_for, time_label
from .verdict import (
    fit_sentences,
    goodness_answer,
    is_best_answer,
    parameter_sentences,
    search_sentence,
)

_FIT = (
    "Dots are data and lines the best fit. The shade holds 95 % of the noise around it. "
    "A triangle on a dotted line is a value beyond that limit."
)
_ORDER = "In a good fit, the data of each observable rise with its simulation."
_CAUSES = (
    "Where the cause is structural, no amount of data from these experiments would help. Where it "
    "is practical, more or better data would."
)
_PATHS = "Below each are the other parameters that move most along it, in units of their ranges."
_PREDICTIVE = "Dashed lines hold 95 % of the posterior's predictions, without the noise."
_BANDS = (
    "Dashed lines span the predictions of the good points from the search and the profiles. These "
    "are not a posterior sample, and the true uncertainty can be wider."
)


def page(
    fit: SimulatedFit,
    summary: dict[str, Any],
    fisher: Identifiability | None,
    profiles: pd.DataFrame | None,
    combinations: pd.DataFrame | None,
    bands: pd.DataFrame | None,
    gaps: list[str],
) -> str:
    problem, result, x, sections = fit.problem, fit.result, fit.x, {"Verdict": ""}
    figures = Figures()
    rivals = [fisher._about_rivals] if fisher and fisher._about_rivals else []
    best_answer = is_best_answer(summary) + " It is not the only one." * bool(rivals)
    answers = [answered("Is this the best fit?", best_answer, [*rivals, *fit_sentences(summary)])]
    posterior = summary.get("posterior")
    about_bands = _PREDICTIVE if posterior and posterior["converged"] else _BANDS
    studies = studies_of(problem)
    try:
        simulated = fit.rows
    except SimulationFailed as error:
        simulated, gaps = [], [*gaps, f"The data cannot be drawn: {error}."]
    if len(simulated) == max(len(studies), 1):
        tables = [rows_of(model.design, prediction) for model, prediction in simulated]
        rows, drawings = pd.concat(tables, ignore_index=True), ""
        for n, own in enumerate(tables):
            drawings += figures(functools.partial(_fits, fit, n, own, summary, bands))
        sections["Data and fit"] = paragraphs(_FIT, *[about_bands] * (bands is not None)) + drawings
        noise = fisher.noise if fisher else "estimated"
        is_counted = fisher and fisher.dof is not None
        used = rows["residual"].count() - fisher.dof if fisher and is_counted else problem.dim
        found = goodness(rows, used, noise)
        answers.append(answered("Does it describe the data?", *goodness_answer(found, noise)))
        listed = "" if found.findings.empty else table_of(found.findings[:30], False)
        sections["Residuals"] = listed + figures(
            lambda: data_figures.residuals(rows, time_label(studies[0]) if studies else "time")
        )
    elif studies and is_qualitative(problem):
        values = simulated_rows(take_apart(problem).amici, problem.get_full_vector(x))[0]
        sections["Data and fit"] = paragraphs(_ORDER) + figures(
            lambda: data_figures.against_simulation(studies[0], values)
        )
    if sentences := parameter_sentences(fisher, profiles):
        answers.append(answered("Which parameters are determined?", "", sentences))
    if posterior:
        answer = "Yes" if posterior["converged"] else "No"
        answers.append(answered("Can the posterior be relied on?", answer, posterior["notes"][:1]))
    sections["Verdict"] = "".join(answers) + paragraphs(*gaps)
    if reduction := summary.get("reduction"):
        steps = pd.DataFrame(reduction["steps"], columns=reduction["columns"])
        sections["Reduction"] = paragraphs(*reduction["notes"]) + table_of(steps, False)
    if summary.get("limits"):
        sections["Limits"] = table_of(pd.DataFrame(summary["limits"]), False)
    sections["Convergence and optima"] = _search_section(result, summary, figures)
    if fisher and problem.dim:
        sections["Parameters"] = (
            paragraphs(*fisher.notes())
            + table_of(_parameter_table(problem, fisher, summary))
            + _causes(fisher, combinations)
            + figures(lambda: search_figures.intervals(problem, fisher))
        )
        sections["Correlations"] = figures(lambda: search_figures.correlations(fisher))
    else:
        sections["Parameters"] = table_of(
            pd.Series(summary["parameters"])[free_names(problem)].to_frame("value")
        )
    if profiles is not None:
        sections["Profiles"] = (
            paragraphs("The 95 % interval is where a profile lies above the dashed line.", _PATHS)
            + table_of(in_common_words(profiles))
            + figures(
                lambda: search_figures.profiles(problem, result, fisher._rise if fisher else RISE)
            )
        )
    if posterior:
        sections["Posterior"] = _posterior_section(problem, result, posterior, figures)
    versions = ", ".join(f"{name} {version}" for name, version in summary["versions"].items())
    sections["Repeat the run"] = f"<pre>{escape(summary['command'])}</pre>" + paragraphs(
        f"Seed {summary['seed']}. A run without islands repeats exactly on any number of "
        "cores, unless the clock ended it.",
        search_sentence(summary),
        *filter(None, [_simulator_sentence(summary), summary.get("self_check")]),
        versions,
    )
    path = Path(summary.get("problem") or "a problem")
    title = f"Fit of {path.parent.name if path.stem == 'problem' else path.stem}"
    return figures.put_into(document(title, sections))


def _fits(
    fit: SimulatedFit,
    number: int,
    rows: pd.DataFrame,
    summary: dict[str, Any],
    bands: pd.DataFrame | None,
) -> list[str]:
    """Of the likelihood with that number."""
    study = fit.problem.studies[number] if fit.problem.studies else None
    panels = panels_for(rows, inputs_of(fit.rows[number][0], study, summary["parameters"]), study)
    part, models = fit.problem.summands[number], fit.models[number : number + 1]
    return data_figures.fits(
        panels, lambda shown: bands_of(part, models, fit.x[None], shown=shown), bands
    )


def _posterior_section(
    problem: pypesto.Problem, result: pypesto.Result, facts: dict[str, Any], figures: Figures
) -> str:
    table, draws = (
        pd.DataFrame.from_dict(facts["parameters"], orient="index"),
        result.sample_result.trace_x,
    )
    drawings = (
        lambda: posterior_figures.marginals(problem, result, draws),
        lambda: posterior_figures.pairs(problem, draws),
        lambda: posterior_figures.traces(problem, draws, table["ess"].to_numpy()),
    )
    lines = ["The line on a marginal is the profile likelihood."] * bool(result.profile_result.list)
    return paragraphs(*facts["notes"], *lines) + table_of(table) + "".join(map(figures, drawings))


def _simulator_sentence(summary: dict[str, Any]) -> str:
    if summary.get("simulator_reason"):
        return f"The search ran on AMICI's simulator: {summary['simulator_reason']}."
    return "A generated simulator steered the search; the objective's values are AMICI's." * bool(
        summary.get("simulator")
    )


def _causes(fisher: Identifiability, combinations: pd.DataFrame | None) -> str:
    if set(fisher.to_dataframe().get("cause", ())) <= {"none"}:
        return ""
    if combinations is None or combinations.empty:
        return paragraphs(_CAUSES)
    shown = combinations.rename(columns={"lower": "from", "upper": "to"})
    return paragraphs(_CAUSES, "These combinations can be determined:") + table_of(shown, False)


def _parameter_table(
    problem: pypesto.Problem, fisher: Identifiability, summary: dict[str, Any]
) -> pd.DataFrame:
    table = fisher.to_dataframe().filter(
        ["value", "std_error", "lower", "upper", "verdict", "cause"]
    )
    table = table.replace({"cause": {"none": None}}).dropna(axis=1, how="all")
    if reduction := summary.get("reduction"):
        full = pd.DataFrame.from_dict(reduction["full"], orient="index").astype(float)
        table["full model, from"] = full["lower"].fillna(-math.inf)
        table["full model, to"] = full["upper"].fillna(math.inf)
    bounds = {
        "lower bound": to_linear(problem, problem.lb),
        "upper bound": to_linear(problem, problem.ub),
    }
    return table.rename(
        columns={"std_error": "standard error", "lower": "from", "upper": "to"}
    ).assign(**bounds)


def _search_section(result: pypesto.Result, summary: dict[str, Any], figures: Figures) -> str:
    optima = pd.DataFrame([own for own in summary["optima"] if own.get("confirmed", True)][:10])[
        ["fval", "hits"]
    ]
    optima.columns = pd.Index(["value", "descents that ended here"])
    optima["value"] = optima["value"].map("{:.8g}".format)
    html = '<div class="figures">' + figures(lambda: search_figures.convergence(summary))
    html += figures(lambda: search_figures.waterfall(result)) + "</div>"
    html += paragraphs(
        "A search makes many descents, which are local fits. An optimum is listed only if a "
        "further descent stayed there. Two with one value are listed if a barrier parts them."
    ) + table_of(optima, False)
    if summary["islands"]:
        islands = pd.DataFrame(summary["islands"]).drop(columns="settings", errors="ignore")
        if "reconfigurations" in islands:
            islands["reconfigurations"] = islands["reconfigurations"].str.len()
        html += table_of(islands.rename(index="island {}".format))
    return html
