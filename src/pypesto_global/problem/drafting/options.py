"""Checks what the user has said of the data, beside the files."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from ...errors import InputError, did_you_mean
from ..reading.findings import quoted
from ..scatter import ADDITIVE, KINDS
from .matching import Matcher, Meaning

ALL = "*"
Names = str | Iterable[str]


def names_in_list(names: Names | None) -> list[str]:
    return [" ".join(str(n).split()) for n in ([names] if isinstance(names, str) else names or ())]


def groups_from(by: Mapping[str, Names | None] | Names | None) -> dict[str, list[str]]:
    pairs = by.items() if isinstance(by, Mapping) else ((name, None) for name in names_in_list(by))
    return {" ".join(str(label).split()): names_in_list(names) for label, names in pairs}


def _measured(option: str, text: str, matcher: Matcher) -> Meaning:
    try:
        meaning = matcher.header(" ".join(str(text).split()))[0]
    except InputError as error:
        raise InputError(f"{option}: {str(error).partition(' Rename')[0]}") from None
    if not meaning.is_measured:
        raise InputError(f"{option}: {meaning} is not measured.")
    return meaning


def limits_from(loq: Mapping[str, Any] | None, matcher: Matcher) -> dict[Meaning, float]:
    if not isinstance(loq or {}, Mapping):
        raise InputError("loq takes a limit for each quantity, such as {'Conc': 0.5}.")
    for name, limit in (loq or {}).items():
        if not (isinstance(limit, Real) and math.isfinite(limit)):
            raise InputError(f"--loq: the limit of {name} must be a number, not {limit!r}.")
    return {_measured("--loq", name, matcher): float(limit) for name, limit in (loq or {}).items()}


def kinds_from(
    noise: str | Mapping[str, str] | None, matcher: Matcher, quantities: Iterable[Meaning]
) -> dict[Meaning, str]:
    given = dict(noise) if isinstance(noise, Mapping) else {ALL: noise or ADDITIVE}
    for kind in given.values():
        if str(kind).lower() not in KINDS:
            raise InputError(
                f"--noise: there is no kind {quoted(str(kind))}.{did_you_mean(str(kind), KINDS)} "
                f"The kinds are: {', '.join(KINDS)}."
            )
    kinds = dict.fromkeys(quantities, given.pop(ALL, ADDITIVE).lower())
    for name, kind in given.items():
        if (quantity := _measured("--noise", name, matcher)) not in kinds:
            raise InputError(f"--noise names {quoted(name)}, but no such column has data.")
        kinds[quantity] = kind.lower()
    return kinds
