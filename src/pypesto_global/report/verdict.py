"""The findings in sentences. None of them claims that the global optimum was found."""

from __future__ import annotations

import math
from typing import Any

import pandas as pd

from ..analysis.fisher import Identifiability
from ..analysis.goodness import Goodness


def is_best_answer(summary: dict[str, Any]) -> str:
    best = summary["optima"][0] if summary["optima"] else {"independent_hits": 0}
    if not summary.get("feasible", True):
        return "No: it breaks a limit or a constraint."
    if summary.get("improved_by_profile"):
        return "Perhaps not."
    if best["independent_hits"] >= 3:
        return "Probably."
    return "Possibly." if summary["stop_reason"] == "converged" else "It is too early to tell."


def goodness_answer(found: Goodness, noise: str) -> tuple[str, list[str]]:
    """A few words, and their grounds."""
    facts = f"chi2 is {found.chi2:.5g} on {found.dof} degrees of freedom"
    if found.dof <= 0:
        return "The data cannot tell.", ["There are no more data points than parameters."]
    if math.isnan(found.p_value):
        answer = "Yes, as far as the residuals show."
        origin = (
            "estimated from the fit" if noise == "estimated" else "not given (all sigmas are 1)"
        )
        grounds = [f"The noise is {origin}, so chi2 cannot test the model."]
    elif found.p_value < 0.01:
        answer = "No."
        grounds = [
            f"{facts} (p = {found.p_value:.2g}): the misfit is larger than the stated noise."
        ]
    else:
        answer = "Yes."
        remark = ": the stated noise seems too large" * (found.p_value > 0.999)
        grounds = [f"{facts} (p = {found.p_value:.2g}){remark}."]
    for kind, words in (("misfit", "Misfit in"), ("trend", "A trend is left in the residuals of")):
        if places := found.findings["where"][
            found.findings["finding"].str.startswith(kind)
        ].tolist():
            answer = answer if answer == "No." else "Not everywhere."
            grounds.append(f"{words} {_some(places, 3)}.")
    if found.findings.empty:
        grounds.append("No observable or condition stands out, or leaves a trend.")
    return answer, grounds


def limit_sentences(summary: dict[str, Any]) -> list[str]:
    if not (limits := summary.get("limits")):
        return []
    sentences = []
    for state, words in (
        ("not met", "Not met"),
        ("active", "Active, so that they hold the fit back"),
    ):
        if rows := [limit["row"] for limit in limits if limit["state"] == state]:
            sentences.append(f"{words}: {_some(rows, 4)}.")
    ending = "" if sentences else ", none of them active"
    opening = f"The fit was made under {len(limits)} limits on its outputs{ending}."
    return [
        " ".join(
            [opening, *sentences, "Profiles and predictions respect them; Fisher intervals do not."]
        )
    ]


def _some(names: list[str], most: int) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


def fit_sentences(summary: dict[str, Any]) -> list[str]:
    chi2 = "" if summary.get("chi2") is None else f" (chi2 = {summary['chi2']:.5g})"
    best = summary["optima"][0] if summary["optima"] else {"hits": 0, "independent_hits": 0}
    hits, independent = best["hits"], best["independent_hits"]
    evidence = (
        f"{independent} of {summary['n_independent_descents']} independent descents reached the "
        f"best value, and {hits} of all {summary['n_descents']}. "
    )
    if not summary["n_descents"]:
        evidence = "The run ended before any descent did. "
    elif not summary["n_independent_descents"]:
        evidence = f"{hits} of {summary['n_descents']} descents, none of them independent, "
        evidence += "reached the best value. "
    if summary.get("improved_by_profile"):
        evidence = (
            f"{summary['improved_by_profile']} The search had missed it, so run a longer one."
        )
    elif independent < 3:
        evidence += "That is little evidence: a longer run or another seed may find a better fit."
    else:
        evidence += "That is no proof: a better optimum with a small basin may still exist."
    return [
        f"The best value is {summary['fval']:.8g}{chi2}, after {summary['n_evals']:,} evaluations "
        f"in {summary['wall_seconds']:.1f} s ({summary['method']}, seed {summary['seed']}).",
        summary["message"],
        evidence,
        *limit_sentences(summary),
    ]


def parameter_sentences(fisher: Identifiability | None, profiles: pd.DataFrame | None) -> list[str]:
    """Where a parameter has a profile, that overrules the linear approximation."""
    verdicts: dict[str, str] = {}
    sources = []
    if fisher:
        verdicts |= fisher.to_dataframe()["verdict"].to_dict()
    if profiles is None or verdicts.keys() - set(profiles.index):
        sources.append("the Fisher information")
    if profiles is not None:
        verdicts |= profiles["verdict"].to_dict()
        sources.append("profile likelihoods")
    if not verdicts:
        return []
    weak = [name for name, word in verdicts.items() if word not in ("determined", "identifiable")]
    sentence = (
        f"The data determine {len(verdicts) - len(weak)} of {len(verdicts)} parameters, by "
        f"{' and '.join(sources)}."
    )
    if weak:
        named = _some(weak, 6)
        sentence += f" Do not rely on {named}: fix them from other sources, or add data on them."
        sentence += " Profiles would tell more." * (profiles is None)
    return [sentence, *(f"Warning: {warning}" for warning in (fisher.warnings if fisher else ()))]
