"""The models whose gradient AMICI may get wrong before its version 1.2."""

from __future__ import annotations

from ...problem.lowering.lowered_model import LoweredModel
from ...problem.lowering.switches import has_interacting_events
from .version import VERSION

_MENDED = 1, 2


def doubt_about(lowered: LoweredModel) -> str:
    """Why a gradient must be compared with differences before it is used. Empty if it need not."""
    if VERSION[:2] >= _MENDED:
        return ""
    if "<algebraicRule" in lowered.sbml and ("<event " in lowered.sbml or "<geq/>" in lowered.sbml):
        return "the events and switches of a model with algebraic rules"
    return "events that fire together and act on each other" * has_interacting_events(lowered.sbml)
