"""Reads the content of a checkpoint of format 1 as that of the present format."""

from __future__ import annotations

from typing import Any

import numpy as np

_POPULATIONS = (("elites", "elite_values"), ("members", "values"), ("own_best", "own_values"))


def from_format_1(content: dict[str, Any]) -> dict[str, Any]:
    if "islands" not in content:  # profiles
        return content | {"revision": None}
    return content | {"islands": {n: _island(state) for n, state in content["islands"].items()}}


def _island(state: dict[str, Any]) -> dict[str, Any]:
    search, member = state["search"], state["member"]
    present = [names for names in _POPULATIONS if names[0] in search]
    points, values = (np.concatenate([search[names[n]] for names in present]) for n in (0, 1))
    portable = {
        "record": state["tally"],
        "seconds": state["seconds"],
        "kept": state["kept"],
        "member": member and {k: v for k, v in member.items() if k not in ("rules", "known")},
        # Which parameters these coordinates stand for was not stored; the problem tells.
        "population": {"search_points": points, "values": values},
    }
    return {"portable": portable, "exact": {"revision": None}}
