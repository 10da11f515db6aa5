"""The paragraph on methods for a paper, from the facts of a result folder."""

from __future__ import annotations

import re
import textwrap
from typing import Any

from ...optimization.optimizers.methods import citation_of
from ...optimization.optimizers.results import ITERATED_DESCENT
from .verdict import evidence_sentence, limit_sentences

_PYPESTO = (
    "Schälte et al. (2023). pyPESTO: a modular and scalable tool for parameter estimation for "
    "dynamic models. Bioinformatics 39, btad711."
)
_AMICI = (
    "Fröhlich et al. (2021). AMICI: high-performance sensitivity analysis for large ordinary "
    "differential equation models. Bioinformatics 37, 3676-3677."
)
_PETAB = (
    "Schmiester et al. (2021). PEtab: interoperable specification of parameter estimation problems "
    "in systems biology. PLoS Computational Biology 17, e1008646."
)
_PROFILES = (
    "Raue et al. (2009). Structural and practical identifiability analysis of partially observed "
    "dynamical models by exploiting the profile likelihood. Bioinformatics 25, 1923-1929."
)
_SAMPLERS = {
    "hmc": (
        "Hamiltonian Monte Carlo with reflecting bounds and delayed rejection",
        "Modi, Barnett and Carpenter (2024). Delayed rejection Hamiltonian Monte Carlo for "
        "sampling multiscale distributions. Bayesian Analysis 19, 815-842.",
    ),
    "nuts": (  # in folders of earlier versions
        "the No-U-Turn sampler of nutpie",
        "Hoffman and Gelman (2014). The No-U-Turn sampler. Journal of Machine Learning Research "
        "15, 1593-1623.",
    ),
}


def methods_paragraph(summary: dict[str, Any], intervals: str | None) -> str:
    """As Markdown. `intervals` says where those of the parameters come from."""
    versions, search = summary["versions"], summary.get("search", summary["method"])
    software = f"pypesto-global {versions.get('pypesto-global')}"
    sentences = [
        f"Parameters were estimated with {software}, pyPESTO {versions.get('pypesto')} and Python "
        f"{versions.get('python')}."
    ]
    cited = [f"{software}.", _PYPESTO]
    if summary.get("simulator") or summary.get("problem"):
        sentences.append(
            f"Reported values of the objective were computed by AMICI {versions.get('amici')}."
        )
        cited.append(_AMICI)
    if summary.get("problem"):
        sentences.append(f"The problem was stated in PEtab (library {versions.get('petab')}).")
        cited.append(_PETAB)
    if search != ITERATED_DESCENT:
        cited.append(f"{citation_of(search)}, for {search}.")
    if islands := len(summary["islands"]):
        cited.append(f"{citation_of('sacess')}, for cooperating islands.")
    sentences += [
        f"The search ({search}{f', on {islands} islands' * bool(islands)}) had the seed "
        f"{summary['seed']} and made {summary['n_evals']:,} evaluations.",
        summary["message"],
        f"The best value of the objective was {summary['fval']:.8g}.",
        evidence_sentence(summary),
        *limit_sentences(summary),
    ]
    if intervals:
        sentences.append(f"The 95 % intervals of the parameters come from {intervals}.")
    cited += [_PROFILES] * bool(summary.get("profiles"))
    if posterior := summary.get("posterior"):
        sampler, work = _SAMPLERS[posterior.get("sampler", "nuts")]
        sentences.append(
            f"The posterior was sampled by {sampler}, with the seed "
            f"{posterior['seed']}; the chains {'had' if posterior['converged'] else 'had not'} "
            "converged."
        )
        cited.append(work)
    references = "".join(f"- {_as_text(work)}\n" for work in dict.fromkeys(cited))
    return (
        f"# Methods\n\n{_as_text(' '.join(sentences))}\n\nThis repeats the fit:\n\n"
        f"{textwrap.indent(summary['command'], '    ')}\n\n## To cite\n\n{references}"
    )


def _as_text(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>$|~&]", r"\\\g<0>", " ".join(text.split()))
