"""Whether the model describes the data: chi2, and where the residuals are large or have a trend."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import Array
from ..objective.likelihood.fast_path import Prediction
from ..problem.noise import figures_of
from ..problem.scatter import ADDITIVE, PROPORTIONAL, wrong_noise
from ..simulation.design import Design

_LEVEL = 0.01  # the chance that a model that is right gets any finding of one kind
_LEAST_SERIES = 6  # time points in which a trend is looked for


@dataclass(frozen=True)
class Goodness:
    chi2: float
    dof: int
    p_value: float  # of chi2; NaN unless the noise is given
    # where, the number of points, their root mean square residual, and what is wrong
    findings: pd.DataFrame


@np.errstate(all="ignore")
def rows_of(design: Design, prediction: Prediction) -> pd.DataFrame:
    """One row per data point. A residual has the variance 1 if the model is right."""
    channels = [design.observable_ids[channel] for channel in design.channels]
    residuals = -prediction.deviations / prediction.sd / figures_of(design.distribution, "sd")
    return pd.DataFrame(
        {
            "observable": [channel.partition(" (copy")[0] for channel in channels],
            "condition": [condition.id for condition in design.conditions for _ in condition.rows],
            "time": design.times,
            "data": design.data,
            "fit": prediction.y,
            "sigma": prediction.sd,
            "residual": np.where(np.isnan(design.data), np.nan, residuals),
            "channel": channels,
            "per_log": design.per_log,
            "reach": prediction.sd * figures_of(design.distribution, "reach"),
            "number": design.measurement_numbers,
        }
    )


def goodness(rows: pd.DataFrame, n_determined: int, noise: str) -> Goodness:
    """`noise` is that of `identifiability`."""
    rows = rows.dropna(subset="residual")
    chi2, dof = float(np.sum(rows["residual"] ** 2)), len(rows) - n_determined
    if noise == "residuals" and dof > 0 and chi2 > 0:
        rows = rows.assign(residual=rows["residual"] / math.sqrt(chi2 / dof))
    doubts = noise_doubts(rows)
    findings = [
        _finding(
            f"observable {name}", rows["residual"][rows["observable"] == name], f"noise: {text}", p
        )
        for name, (text, p) in doubts.items()
    ]
    # A wrong kind of noise would make the conditions with the largest values stand out.
    findings += _too_large(rows[~rows["observable"].isin(doubts)], "condition")
    findings += [*_too_large(rows, "observable"), *_trends(rows)]
    table = pd.DataFrame(findings, columns=["where", "points", "rms residual", "finding", "p"])
    p_value = float(special.chdtrc(dof, chi2)) if noise == "known" and dof > 0 else math.nan
    return Goodness(chi2, dof, p_value, table.sort_values("p", kind="stable"))


def noise_doubts(rows: pd.DataFrame) -> dict[str, tuple[str, float]]:
    """For each observable whose one sigma does not suit its residuals: why, and the p-value."""
    found = {}
    for name, own in rows.dropna(subset="data").groupby("observable", sort=False):
        if np.allclose(own["sigma"], own["sigma"].iloc[0], rtol=1e-9, atol=0):
            kind, fit = PROPORTIONAL if own["per_log"].any() else ADDITIVE, own["fit"].to_numpy()
            if doubt := wrong_noise(str(name), kind, fit, own["data"].to_numpy() - fit):
                found[str(name)] = doubt
    return found


def _finding(where: str, residuals: Any, what: str, p: float) -> tuple[Any, ...]:
    return where, len(residuals), math.sqrt(np.mean(residuals**2)), what, p


def _too_large(rows: pd.DataFrame, by: str) -> Iterator[tuple[Any, ...]]:
    residuals, groups = rows["residual"].to_numpy(), rows.groupby(by, sort=False).indices
    for name, own in groups.items() if len(groups) > 1 else ():
        if (p := special.chdtrc(len(own), np.sum(residuals[own] ** 2))) < _LEVEL / len(groups):
            yield _finding(f"{by} {name}", residuals[own], "misfit: larger than its noise", p)


def _trends(rows: pd.DataFrame) -> Iterator[tuple[Any, ...]]:
    """Against the series' own scatter, so that a wrong sigma is not taken for a trend."""
    groups = rows.groupby(["observable", "condition"], sort=False).indices
    every, times = rows["residual"].to_numpy(), rows["time"].to_numpy()
    for (observable, condition), own in groups.items():
        residuals, where = every[own], f"{observable} in {condition}"
        if len(residuals) < _LEAST_SERIES or not np.mean(residuals**2) > 0.1:
            continue
        t = residuals.mean() / (np.std(residuals, ddof=1) / math.sqrt(len(residuals)) + 1e-12)
        _, places, counts = np.unique(times[own], return_inverse=True, return_counts=True)
        series = np.bincount(places, residuals) / counts
        if (p := 2 * special.stdtr(len(residuals) - 1, -abs(t))) < _LEVEL / len(groups):
            yield _finding(
                where, residuals, f"trend: the data lie {'above' if t > 0 else 'below'} the fit", p
            )
        elif (p := neighbour_test(series)) < _LEVEL / len(groups):
            yield _finding(where, residuals, "trend: the residuals follow a curve in time", p)


def neighbour_test(series: Array) -> float:
    """The chance that independent numbers follow their neighbours so closely (von Neumann)."""
    if (n := len(series)) < _LEAST_SERIES or not (spread := n * series.var()) > 0:
        return 1.0
    likeness = 1 - np.sum(np.diff(series) ** 2) / (2 * spread)
    return float(special.ndtr(-likeness * math.sqrt((n * n - 1) / (n - 2))))
