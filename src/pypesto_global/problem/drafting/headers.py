"""Takes a column's header apart."""

from __future__ import annotations

import re

from ..reading.tables import squash

_UNIT = re.compile(r"(.*?\S)\s*(?:\(([^()]*)\)|\[([^\[\]]*)\])", re.S)
_NOISE_WORDS = ("sd", "std", "stdev", "sem", "se", "err", "error", "sigma", "noise")
_NOISE = re.compile(rf"(.+?)[_ .-]({'|'.join(_NOISE_WORDS)})", re.I | re.S)
_REPLICATE = re.compile(r"(rep\w*\.?|#)?\s*\d+", re.I)
_SAME_UNITS = {
    "s": "s|secs?|seconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
    "d": "d|days?",
}


def split_unit(header: str) -> tuple[str, str]:
    """A bracket that counts replicates is no unit, and one that says `sd` is part of the name."""
    if not (match := _UNIT.fullmatch(header)):
        return header, ""
    name, unit = match[1], (match[2] or match[3] or "").strip()
    if is_noise_word(unit):
        name, own = split_unit(name)
        return f"{name}_sd", own
    if _REPLICATE.fullmatch(unit):
        return split_unit(name)
    return name, next(
        (
            u
            for u, words in _SAME_UNITS.items()
            if re.fullmatch(words, unit, re.I) and len(unit) > 1
        ),
        unit,
    )


def is_noise_word(name: str) -> bool:
    return squash(name).replace(".", "") in _NOISE_WORDS


def noise_of(name: str) -> str | None:
    """`A` for `A_sd`."""
    return match[1] if (match := _NOISE.fullmatch(name)) else None


def time_column(cells: list[str]) -> int | None:
    names = [squash(split_unit(cell[:200])[0]) for cell in cells]
    found = (names.index(word) for word in ("time", "times", "timepoint", "t") if word in names)
    return next(found, None)


def is_set_aside(cell: str) -> bool:
    return cell.startswith("#") and not re.fullmatch(r"#[A-Z/0]+[!?]?", cell)  # such as #DIV/0!


def is_time_unit(cell: str) -> bool:
    return bool(re.fullmatch("|".join(_SAME_UNITS.values()), cell.strip("()[]"), re.I))
