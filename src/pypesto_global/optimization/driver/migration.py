"""Reads the content of a checkpoint of format 1 as that of the present format."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...arrays import Array
from ...objective.accounting.record import NOWHERE, Optimum, Point, RunRecord

_POPULATIONS = (("elites", "elite_values"), ("members", "values"), ("own_best", "own_values"))


def from_format_1(content: dict[str, Any]) -> dict[str, Any]:
    if "islands" not in content:  # profiles
        return content | {"revision": None}
    islands = {n: _island(state) for n, state in content["islands"].items()}
    return content | {"islands": islands}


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


def revalue(island: dict[str, Any], value_at: Callable[[Array], float]) -> None:
    """Keep the points of an island whose values an earlier release got wrong."""
    portable = island["portable"]
    record = RunRecord.from_state(portable["record"])
    record.verified = min(record.verified, Point(*portable["kept"]), key=lambda point: point.merit)
    points = [record.verified, *(optimum.point for optimum in record.optima)]
    found = [Point(v := value_at(old.x), v, old.x, True, old.unit) for old in points if old.x.size]
    found.sort(key=lambda point: point.merit)
    record.verified, record.trace = found[0] if found else NOWHERE, ()
    record.optima = tuple(Optimum(point, 0, 0) for point in found if point.value < math.inf)
    record.self_check, record.distrust = "", 0
    record.forget_loose_values()
    population = {"points": np.empty((0, record.verified.x.size)), "values": np.empty(0)}
    portable.update(record=record.to_state(), kept=NOWHERE, population=population)
