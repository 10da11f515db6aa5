"""What a cell can hold besides a plain number."""

from __future__ import annotations

import math
import re

from ..reading.tables import Row, is_missing, looks_like_number

STEADY = re.compile(r"\+?(inf|infinity|∞|steady[ _-]?state)", re.I)
BEYOND = re.compile(r"(<=?|≤|>=?|≥)\s*([-+.,\d\u2212].*)")
BELOW_THE_LIMIT = re.compile(
    r"(<=?\s*|≤\s*|b|below\s*)?l?lo[qd]|blq|bql|bdl|n\.?\s?d\.?|not detect(ed|able)", re.I
)
_ERRORS = re.compile(r"#((NULL|DIV/0|VALUE|REF|NUM|SPILL|CALC|FIELD)!|NAME\?|N/A|#{2,})")


class Repeated(str):
    """The text of a merged cell, in a further one of its rows."""


class Unreadable(str):
    """Says why a cell's stored value is not what the sheet shows, and what to do."""


def is_blank(text: str) -> bool:
    return text in ("", ".")


def is_empty(text: str) -> bool:
    return is_blank(text) or is_missing(text)


def is_set_aside(text: str) -> bool:
    return text.startswith("#") and not _ERRORS.fullmatch(text)


def is_percentage(text: str) -> bool:
    return text.endswith("%")


def is_value(text: str) -> bool:
    """Whether it is meant as one."""
    is_limit = BEYOND.fullmatch(text) or BELOW_THE_LIMIT.fullmatch(text)
    is_number = looks_like_number(text.removesuffix("%").strip()) or STEADY.fullmatch(text)
    return bool(is_limit or is_number or isinstance(text, Unreadable))


def number_in(row: Row, column: str, text: str, unit: str) -> float:
    """A percentage is a fraction, unless the column's unit is %."""
    if isinstance(text, Unreadable):
        row.fail(column, text)
        return math.nan
    if math.isinf(value := row.parse_number(column, text.removesuffix("%").strip())):
        row.fail(column, "the value is infinite. Enter a finite one.")
    return float(f"{value / 100:.15g}") if is_percentage(text) and "%" not in unit else value


def time_in(row: Row, column: str) -> float:
    if STEADY.fullmatch(text := row.text(column)):
        return math.inf
    if is_empty(text):
        row.fail(column, "the value is missing. Enter the time.")
        return math.nan
    if (time := number_in(row, column, text, "")) < 0:
        row.fail(column, "the time is negative. Count it from the start of the simulation.")
    return time
