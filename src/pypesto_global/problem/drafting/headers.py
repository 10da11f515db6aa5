"""Takes a column's header apart."""

from __future__ import annotations

import re

from ..reading.tables import squash

_UNIT = re.compile(r"(.*?\S)\s*(?:\(((?:[^()]|\([^()]*\))*)\)|\[([^\[\]]*)\])", re.S)
_NOISE_WORDS = ("sd", "std", "stdev", "stddev", "sem", "se", "err", "error", "sigma", "noise")
_NOISE = re.compile(rf"(.+?)[_ .-]({'|'.join(_NOISE_WORDS)})", re.I | re.S)
_REPLICATE = re.compile(r"(rep\w*\.?|#)?\s*(\d+([.,]\d+)?)", re.I)
_SAME_UNITS = {
    "s": "s|secs?|seconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
    "d": "d|days?",
    "weeks": "wks?|weeks?",
    "months": "months?",
    "years": "y|yrs?|years?",
}
_TIME_IN = re.compile(rf"(time)[ _/,]+(?:in )?({'|'.join(_SAME_UNITS.values())})", re.I)
TIME_WORDS = ("time", "times", "timepoint")
CALENDAR = re.compile(r"(second|minute|hour|day|week|month|year)s?", re.I)
REMARKS = re.compile(r"(remark|comment|note|annotation|description)s?", re.I)
NO_UNIT = ("", "-", "\u2013", "\u2014", "--")


def split_unit(header: str) -> tuple[str, str]:
    """A bracket that counts replicates is no unit, and one that says `sd` is part of the name."""
    header = header.replace("\uff08", "(").replace("\uff09", ")")
    if not (match := _UNIT.fullmatch(header) or _TIME_IN.fullmatch(header)):
        return header, ""
    name, unit = match[1], "".join(filter(None, match.groups()[1:])).strip()
    if is_noise_word(unit):
        name, own = split_unit(name)
        return f"{name}_sd", own
    if _REPLICATE.fullmatch(unit) or unit in NO_UNIT:
        return split_unit(name)
    alike = (same for same, words in _SAME_UNITS.items() if re.fullmatch(words, unit, re.I))
    return name, next(alike, unit) if len(unit) > 1 else unit


def word_of(header: str) -> str:
    return squash(split_unit(header[:200])[0])


def bare_numbers(header: str) -> list[float]:
    """Those in brackets of their own, which may count replicates or state a dose."""
    found = re.findall(r"[(\[]\s*(\d+(?:[.,]\d+)?)\s*[)\]]", header)
    return [float(number.replace(",", ".")) for number in found]


def is_noise_word(name: str) -> bool:
    return squash(name).replace(".", "").removeprefix("±") in _NOISE_WORDS


def noise_of(name: str) -> str | None:
    """`A` for `A_sd`."""
    return match[1] if (match := _NOISE.fullmatch(name)) else None


def without_brackets(unit: str) -> str:
    return unit[1:-1].strip() if unit[:1] + unit[-1:] in ("()", "[]") else unit


def is_time_unit(text: str) -> bool:
    return bool(re.fullmatch("|".join(_SAME_UNITS.values()), text, re.I))
