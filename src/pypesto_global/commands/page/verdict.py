"""The findings in sentences. None of them claims that the global optimum was found."""

from __future__ import annotations

import math
from typing import Any

import pandas as pd

from ...analysis.goodness import Goodness
from ...analysis.verdicts import Identifiability, origin_of
from ...objective.accounting.budget import SEARCHES
from ...optimization.driver.stopping import LEAST_AGREEING, Evidence
from ...optimization.optimizers.methods import citation_of
from ...optimization.optimizers.results import ITERATED_DESCENT


def _evidence(summary: dict[str, Any]) -> Evidence:
    return Evidence(summary.get("n_searches", 0), summary.get("n_agreeing_searches", 0))


def _is_well_shown(summary: dict[str, Any]) -> bool:
    evidence = _evidence(summary)
    return evidence.n_agreeing >= LEAST_AGREEING and evidence.n_searches >= SEARCHES


def is_best_answer(summary: dict[str, Any]) -> str:
    if not summary.get("feasible", True):
        return "No: it breaks a limit or a constraint."
    if summary.get("improved_by_profile") or summary["stop_reason"] == "undecided":
        return "Perhaps not."
    if _is_well_shown(summary):
        return "Probably."
    return "Possibly." if summary["stop_reason"] == "converged" else "It is too early to tell."


def evidence_sentence(summary: dict[str, Any]) -> str:
    """What the run has shown about better fits, in one sentence."""
    evidence = _evidence(summary)
    counts = (
        f"{evidence.n_agreeing} of {evidence.n_searches} independent searches reached this value"
    )
    if summary.get("improved_by_profile"):
        return f"{summary['improved_by_profile']} The search had missed it, so run a longer one."
    if evidence.n_agreeing >= min(LEAST_AGREEING, evidence.n_searches) > 1:
        return (
            f"{counts}, and none beat it. So a better fit, if there is one, is hard to find: "
            f"at 95 % confidence, one search finds it with a chance below "
            f"{math.ceil(100 * evidence.excluded_chance)} %."
        )
    if evidence.n_searches:
        return f"Only {counts}, which is no evidence that it is the best: a longer run may beat it."
    best = summary["optima"][0] if summary["optima"] else {"hits": 0}
    reason = (
        "No independent search has ended"
        if summary.get("search") == ITERATED_DESCENT
        else "This method makes no independent searches"
    )
    return (
        f"{reason}, so there is no evidence that this fit is the best; {best['hits']} of "
        f"{summary['n_descents']} descents converged to it."
    )


def search_sentence(summary: dict[str, Any]) -> str:
    """What ran, and what to cite for it."""
    if (search := summary.get("search")) is None:
        return "An earlier version made this fit, and did not record which search ran."
    cooperation = (
        f", with islands that cooperate as in saCeSS: cite {citation_of('sacess')} for that"
        * bool(summary["islands"])
    )
    if search == ITERATED_DESCENT:
        return (
            f"The search was the iterated descent of pypesto-global{cooperation}. "
            "Cite this package, pyPESTO and, where used, AMICI and PEtab."
        )
    return f"The search was {search}: cite {citation_of(search)}, this package and pyPESTO."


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
    for finding in found.findings["finding"].loc[lambda own: own.str.startswith("noise")][:3]:
        answer = answer if answer == "No." else "Not with this kind of noise."
        grounds.append(finding.replace("noise: the", "The", 1))
    for kind, words in (("misfit", "Misfit in"), ("trend", "A trend is left in the residuals of")):
        if places := found.findings["where"][
            found.findings["finding"].str.startswith(kind)
        ].tolist():
            answer = answer if answer.startswith("No") else "Not everywhere."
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
    search = summary.get("search", summary["method"])
    return [
        f"The best value is {summary['fval']:.8g}{chi2}, after {summary['n_evals']:,} evaluations "
        f"in {summary['wall_seconds']:.1f} s ({search}, seed {summary['seed']}).",
        summary["message"],
        evidence_sentence(summary),
        *limit_sentences(summary),
    ]


def parameter_sentences(fisher: Identifiability | None, profiles: pd.DataFrame | None) -> list[str]:
    """`fisher` has already been overruled by the profiles."""
    if (table := fisher.to_dataframe() if fisher else profiles) is None:
        return []
    verdicts = table["verdict"]
    weak = [name for name, word in verdicts.items() if word not in ("determined", "identifiable")]
    sentence = (
        f"The data determine {len(verdicts) - len(weak)} of {len(verdicts)} parameters, by "
        f"{origin_of(fisher) if fisher else 'profile likelihoods'}."
    )
    if weak:
        named = _some(weak, 6)
        sentence += (
            f" Do not rely on {named}. The command `design` says what to measure for them, and "
            "`reduce` looks for a simpler model."
        )
        sentence += " Profiles would tell more." * (profiles is None)
    structure = (fisher._structure_notes or []) if fisher else []
    return [
        sentence,
        *structure[:2],
        *(f"Warning: {warning}" for warning in (fisher.warnings if fisher else ())),
    ]
