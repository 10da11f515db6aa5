"""What is known of the parameters, in the words of the terminal, the tables and the report."""

from __future__ import annotations

import math
import textwrap
from dataclasses import dataclass, field, replace

import pandas as pd

from ..arrays import Array

DETERMINED, SEVERAL = "determined", "several values"
# Programs read a profile's own words, so its column `verdict` keeps them.
_OF_PROFILES = {"identifiable": DETERMINED, "flat": "not identifiable"}


def in_common_words(profiles: pd.DataFrame) -> pd.DataFrame:
    return profiles.replace({"verdict": _OF_PROFILES})


NOISE_MODELS = {
    "known": "the stated sigmas are taken as known",
    "estimated": "the sigmas are estimated with the other parameters",
    "residuals": "least squares, with the variance taken from the residuals",
}


HIGH_CORRELATION = 0.99


@dataclass(repr=False)
class Identifiability:
    """What `identifiability` found. All values are on the linear scale."""

    _table: pd.DataFrame
    covariance: pd.DataFrame
    correlation: pd.DataFrame
    fisher_information: pd.DataFrame
    correlated_pairs: list[tuple[str, str, float]]
    no_effect: list[str]
    trade_offs: list[list[str]]
    noise: str
    source: str
    confidence: float
    chi2: float | None
    dof: int | None
    warnings: list[str] = field(default_factory=list)
    # What the objective rises by, at the end of an interval.
    _rise: float = math.nan
    # The other fits within that, which lie outside the best one's own intervals.
    _rivals: list[tuple[Array, float]] = field(default_factory=list)
    _rival_whitenings: list[Array | None] = field(default_factory=list)
    _about_rivals: str = ""
    _whitening: Array | None = None  # From a gradient on the linear scale, to errors in quadrature.
    _structure_notes: list[str] | None = None  # None unless the structure has been examined

    def to_dataframe(self) -> pd.DataFrame:
        """Per parameter: value, std_error, half_width, lower, upper, at_bound and verdict."""
        return self._table.copy()

    def notes(self) -> list[str]:
        by = "with standard errors by" if "source" in self._table else "by"
        notes = [
            f"{100 * self.confidence:g} % intervals from {origin_of(self)}, {by} {self.source}; "
            f"{NOISE_MODELS[self.noise]}."
        ]
        notes += [*filter(None, [self._about_rivals]), *(self._structure_notes or ())]
        if self.no_effect:
            notes.append(f"No effect on the data: {', '.join(self.no_effect)}. Fix them.")
        causes = self._table.get("cause", {})
        for group in (g for g in self.trade_offs if any(causes.get(n) != "structural" for n in g)):
            notes.append(
                f"The data determine only combinations of {', '.join(group)}. Fix one of them, "
                "or measure something that tells them apart."
            )
        pairs = [f"{a} and {b} ({r:.4f})" for a, b, r in self.correlated_pairs[:12]]
        if pairs:
            more = len(self.correlated_pairs) - len(pairs)
            rest = f", and {more} more pairs" * (more > 0)
            notes.append(f"Correlated above {HIGH_CORRELATION}: {'; '.join(pairs)}{rest}.")
        return notes + [f"Warning: {warning}" for warning in self.warnings]

    def __repr__(self) -> str:
        shown = self._table[["value", "std_error", "lower", "upper", "verdict"]]
        table = shown.to_string(float_format="{:.5g}".format, index_names=False)
        return "\n".join([table, "", *(textwrap.fill(note, 100) for note in self.notes())])


def decided_by(fisher: Identifiability, profiles: pd.DataFrame | None) -> Identifiability:
    """With the interval and the verdict of its profile for each parameter that has one."""
    if profiles is None:
        return fisher
    table, names = fisher._table.assign(source="Fisher information"), profiles.index
    table.loc[names, ["lower", "upper"]] = profiles[["lower", "upper"]]
    table.loc[names, "half_width"] = (profiles["upper"] - profiles["lower"]) / 2
    table.loc[names, "verdict"] = in_common_words(profiles)["verdict"]
    table.loc[names, "source"] = "profile"
    known = set(table.index[table["verdict"] == "determined"])
    groups = ([name for name in group if name not in known] for group in fisher.trade_offs)
    return replace(
        fisher,
        _table=table,
        no_effect=[name for name in fisher.no_effect if name not in known],
        trade_offs=[group for group in groups if len(group) > 1],
    )


def origin_of(fisher: Identifiability) -> str:
    sources = set(fisher._table.get("source", ["Fisher information"]))
    words = {"profile": "profile likelihoods", "Fisher information": "the Fisher information"}
    return " and ".join(text for source, text in words.items() if source in sources)
