"""report.html: one file, without scripts or links to anything outside it."""

from __future__ import annotations

import logging
from collections.abc import Callable
from html import escape
from importlib import resources
from pathlib import Path
from typing import Any

import pandas as pd
import pypesto

from ..analysis.fisher import Identifiability
from ..analysis.goodness import goodness, residual_table
from ..analysis.information import best_point
from ..analysis.profile_walk import RISE
from ..analysis.scales import free_names, to_linear
from ..likelihood.routes import transparent_models
from ..models.load import study_of
from ..simulation.interface import SimulationFailed
from . import data_figures, search_figures
from .canvas import style
from .panels import inputs_of, panels_for
from .verdict import (
    fit_sentences,
    goodness_answer,
    is_best_answer,
    parameter_sentences,
    search_sentence,
)

logger = logging.getLogger(__name__)
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_FIT = "Dots are data and lines the best fit. The shade holds 95 % of the noise around it."
_PATHS = "Below each are the other parameters that move most along it, in units of their ranges."
_BANDS = (
    "Dashed lines span the predictions of the good points from the search and the profiles. These "
    "are not a posterior sample, and the true uncertainty can be wider."
)


def _text(*sentences: str) -> str:
    return "".join(f"<p>{escape(sentence)}</p>" for sentence in sentences)


def _answer(question: str, answer: str, grounds: list[str]) -> str:
    return f"<h3>{question} <em>{escape(answer)}</em></h3>{_text(' '.join(grounds))}"


def _table(table: pd.DataFrame, index: bool = True) -> str:
    html = table.to_html(
        index=index, index_names=False, border=0, na_rep="", float_format="{:.5g}".format
    )
    return f'<div class="table">{html}</div>'


def _figures(draw: Callable[[], list[str]]) -> str:
    try:
        with style():
            return f'<div class="figures">{"".join(draw())}</div>'
    except Exception as error:  # The rest of the page is still worth having.
        logger.warning("A figure of the report could not be drawn: %s", error)
        return f'<p class="gap">This figure could not be drawn: {escape(str(error))}</p>'


def page(
    problem: pypesto.Problem,
    result: pypesto.Result,
    summary: dict[str, Any],
    fisher: Identifiability | None,
    profiles: pd.DataFrame | None,
    bands: pd.DataFrame | None,
    gaps: list[str],
) -> str:
    x, sections = best_point(problem, result), {"Verdict": ""}
    answers = [_answer("Is this the best fit?", is_best_answer(summary), fit_sentences(summary))]
    if len(models := transparent_models(problem)) == 1:
        try:
            rows = residual_table(models[0], x)
        except SimulationFailed as error:
            gaps = [*gaps, f"The data cannot be drawn: {error}."]
        else:
            study = study_of(problem)
            sections["Data and fit"] = _text(_FIT, *[_BANDS] * (bands is not None)) + _figures(
                lambda: data_figures.fits(
                    problem,
                    x,
                    panels_for(rows, inputs_of(models[0], study, summary["parameters"]), study),
                    bands,
                )
            )
            noise = fisher.noise if fisher else "estimated"
            is_counted = fisher and fisher.dof is not None
            used = rows["residual"].count() - fisher.dof if fisher and is_counted else problem.dim
            found = goodness(rows, used, noise)
            answers.append(_answer("Does it describe the data?", *goodness_answer(found, noise)))
            listed = "" if found.findings.empty else _table(found.findings[:30], False)
            sections["Residuals"] = listed + _figures(lambda: data_figures.residuals(rows))
    if sentences := parameter_sentences(fisher, profiles):
        answers.append(_answer("Which parameters are determined?", "", sentences))
    sections["Verdict"] = "".join(answers) + _text(*gaps)
    if summary.get("limits"):
        sections["Limits"] = _table(pd.DataFrame(summary["limits"]), False)
    sections["Convergence and optima"] = _search_section(result, summary)
    if fisher:
        sections["Parameters"] = (
            _text(*fisher.notes())
            + _table(_parameter_table(problem, fisher))
            + _figures(lambda: search_figures.intervals(problem, fisher))
        )
        sections["Correlations"] = _figures(lambda: search_figures.correlations(fisher))
    else:
        sections["Parameters"] = _table(
            pd.Series(summary["parameters"])[free_names(problem)].to_frame("value")
        )
    if profiles is not None:
        sections["Profiles"] = (
            _text("The 95 % interval is where a profile lies above the dashed line.", _PATHS)
            + _table(profiles.replace({"verdict": {"identifiable": "determined"}}))
            + _figures(
                lambda: search_figures.profiles(problem, result, fisher._rise if fisher else RISE)
            )
        )
    versions = ", ".join(f"{name} {version}" for name, version in summary["versions"].items())
    sections["Repeat the run"] = f"<pre>{escape(summary['command'])}</pre>" + _text(
        f"Seed {summary['seed']}. A run without islands repeats exactly on any number of "
        "cores, unless the clock ended it.",
        search_sentence(summary),
        *filter(None, [_simulator_sentence(summary), summary.get("self_check")]),
        versions,
    )
    return _document(f"Fit of {Path(summary.get('problem') or 'a problem').stem}", sections)


def _simulator_sentence(summary: dict[str, Any]) -> str:
    if summary.get("simulator_reason"):
        return f"The search ran on AMICI's simulator: {summary['simulator_reason']}."
    return "A generated simulator steered the search; all values are AMICI's." * bool(
        summary.get("simulator")
    )


def _parameter_table(problem: pypesto.Problem, fisher: Identifiability) -> pd.DataFrame:
    table = fisher.to_dataframe()[["value", "std_error", "lower", "upper", "verdict"]]
    bounds = {
        "lower bound": to_linear(problem, problem.lb),
        "upper bound": to_linear(problem, problem.ub),
    }
    return table.rename(
        columns={"std_error": "standard error", "lower": "from", "upper": "to"}
    ).assign(**bounds)


def _search_section(result: pypesto.Result, summary: dict[str, Any]) -> str:
    optima = pd.DataFrame(summary["optima"][:10])
    optima.columns = pd.Index(["value", "descents that ended here", "independent ones"])
    optima["value"] = optima["value"].map("{:.8g}".format)
    html = '<div class="figures">' + _figures(lambda: search_figures.convergence(summary))
    html += _figures(lambda: search_figures.waterfall(result)) + "</div>"
    html += _text(
        "Only descents that converged are listed, and not those that were ended early."
    ) + _table(optima, False)
    if summary["islands"]:
        islands = pd.DataFrame(summary["islands"]).drop(columns="settings", errors="ignore")
        if "reconfigurations" in islands:
            islands["reconfigurations"] = islands["reconfigurations"].str.len()
        html += _table(islands.rename(index="island {}".format))
    return html


def _document(title: str, sections: dict[str, str]) -> str:
    css = resources.files(__package__).joinpath("report.css").read_text()
    links = " ".join(f'<a href="#s{n}">{name}</a>' for n, name in enumerate(sections))
    body = "\n".join(
        f'<section id="s{n}"><h2>{name}</h2>{html}</section>'
        for n, (name, html) in enumerate(sections.items())
    )
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>{escape(title)}</title><style>{css}</style></head>\n"
        f"<body><h1>{escape(title)}</h1><nav>{links}</nav>\n{body}\n</body></html>\n"
    )
