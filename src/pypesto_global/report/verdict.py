"""The findings in sentences. None of them claims that the global optimum was found."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..analysis.fisher import Identifiability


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
        named = ", ".join(weak[:6]) + f" and {len(weak) - 6} more" * (len(weak) > 6)
        sentence += f" Do not rely on {named}: fix them from other sources, or add data on them."
        sentence += " Profiles would tell more." * (profiles is None)
    return [sentence, *(f"Warning: {warning}" for warning in (fisher.warnings if fisher else ()))]
