"""The observation model of an AMICI objective as formulas, for the fast path to analyse."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import sympy as sp

from ..reading.formulas import parse_formula, symbol

NOISE_SUFFIX = " (noise)"


@dataclass(frozen=True)
class Channel:
    """One observable of the compiled model."""

    id: str
    formula: sp.Expr
    noise: sp.Expr
    transformation: str
    distribution: str
    noise_from: str | None = None  # the channel that computes a noise which depends on the states


@dataclass(frozen=True)
class Outputs:
    channels: dict[str, Channel]
    has_events: bool


def outputs_of(objective: Any) -> Outputs | None:
    """None where the objective does not carry a PEtab problem with an SBML model."""
    builder = objective.amici_object_builder
    if isinstance(getattr(builder, "outputs", None), Outputs):
        return builder.outputs
    tables = getattr(objective, "petab_problem", None) or getattr(builder, "petab_problem", None)
    if tables is None or tables.model.type_id != "sbml":
        return None
    channels = {}
    for name, row in tables.observable_df.astype(object).fillna("").iterrows():
        try:
            formula, noise = (
                parse_formula(str(row[c])) for c in ("observableFormula", "noiseFormula")
            )
        except ValueError:
            return None  # AMICI's importer takes any sympy syntax, not only PEtab's.
        kind = row.get("noiseDistribution") or "normal"  # an enum in PEtab 2
        prefix, _, distribution = getattr(kind, "value", kind).rpartition("-")
        transformation = row.get("observableTransformation") or prefix or "lin"
        noise = noise.xreplace({symbol(name): formula})
        channels[name] = Channel(name, formula, noise, transformation, distribution)
    if set(channels) != set(objective.amici_model.get_observable_ids()):
        return None
    return Outputs(channels, objective.amici_model.ne > 0)
