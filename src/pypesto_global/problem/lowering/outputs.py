"""The observables of a model, as formulas."""

from __future__ import annotations

from dataclasses import dataclass

import sympy as sp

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
