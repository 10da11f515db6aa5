"""The words in which the terminal, the tables and the report judge a parameter."""

from __future__ import annotations

import pandas as pd

DETERMINED, SEVERAL = "determined", "several values"
# Programs read a profile's own words, so its column `verdict` keeps them.
_OF_PROFILES = {"identifiable": DETERMINED, "flat": "not identifiable"}


def in_common_words(profiles: pd.DataFrame) -> pd.DataFrame:
    return profiles.replace({"verdict": _OF_PROFILES})
