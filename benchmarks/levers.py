"""Switches that turn one lever off, until `patch.stopall()` or the end of the process."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any
from unittest.mock import patch

from pypesto_global.cost.box import Box
from pypesto_global.descent import gauss_newton
from pypesto_global.search import adaptive_ess


def _set(owner: Any, **values: Any) -> None:
    """Fails on a name that the owner lacks, so that a renamed lever cannot go unnoticed."""
    patch.multiple(owner, **values).start()


def _forbid_move(name: str) -> None:
    _set(
        adaptive_ess,
        SHARES={move: share for move, share in adaptive_ess.SHARES.items() if move != name},
    )


def multistart() -> None:
    """Full descents from uniform random points, on the same fast path."""

    def step(search: adaptive_ess.AdaptiveESS) -> None:
        search.land.descend(search.land.uniform(search.rng, 1)[0], independent=True)

    _set(adaptive_ess.AdaptiveESS, step=step)
    no_dropping()


def no_dropping() -> None:
    _set(gauss_newton, HOPELESS=math.inf)
    _set(adaptive_ess, PATIENCE=math.inf)


def no_rounds() -> None:
    _set(adaptive_ess, ROUND=math.inf)


def no_slides() -> None:
    _forbid_move("slide")


def no_jumps() -> None:
    _forbid_move("jump")


def no_kicks() -> None:
    _forbid_move("kick")


def no_crosses() -> None:
    _forbid_move("cross")


def middle_for_typical() -> None:
    _set(Box, typical=lambda box: (box.lower + box.upper) / 2)


def _by_name(*switches: Callable[[], None]) -> dict[str, Callable[[], None]]:
    return {switch.__name__.replace("_", "-"): switch for switch in switches}


LEVERS = _by_name(
    multistart,
    no_dropping,
    no_rounds,
    no_slides,
    no_jumps,
    no_kicks,
    no_crosses,
    middle_for_typical,
)
