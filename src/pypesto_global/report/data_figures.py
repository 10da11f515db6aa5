"""The data beside the simulation."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
import pypesto
from scipy import stats

from ..analysis.ensemble import ensemble_of, prediction_bands
from ..arrays import Array
from ..likelihood.fast_path import FastModel
from ..simulation.interface import Accuracy
from .canvas import COLOURS, image, new_axes, short

_MAX_PANELS = 90


def data_table(model: FastModel, x: Array) -> pd.DataFrame:
    design = model.design
    with np.errstate(all="ignore"):
        prediction = model.predict(model.plain.full_vector(x), False, Accuracy.FULL)
    names = [condition.id for condition in design.conditions for _ in condition.rows]
    channels = [design.observable_ids[channel] for channel in design.channels]
    return pd.DataFrame(
        {
            "condition": names,
            "observable": channels,
            "name": [re.sub(r" \(copy \d+\)$", "", channel) for channel in channels],
            "time": design.times,
            "data": design.data,
            "fit": prediction.y,
            "residual": -prediction.deviations / prediction.sd,
        }
    )


def fits(
    problem: pypesto.Problem, x: Array, data: pd.DataFrame, bands: pd.DataFrame | None
) -> list[str]:
    keys = ["condition", "observable"]
    curves = dict(list(prediction_bands(problem, ensemble_of(problem, x[None])).groupby(keys)))
    ranges = {} if bands is None else dict(list(bands.groupby(keys)))
    panels: list[tuple[str, pd.DataFrame, bool]] = []
    for name, rows in data.groupby("name", sort=False):
        times = rows.groupby("condition")["time"].transform(lambda t: t[np.isfinite(t)].nunique())
        is_course = (times > 1) & np.isfinite(rows["time"])
        for chosen, size, over_time in (
            (rows[is_course], len(COLOURS), True),
            (rows[~is_course], 14, False),
        ):
            conditions = chosen["condition"].unique()
            for first in range(0, len(conditions), size):
                panels.append(
                    (
                        name,
                        chosen[chosen["condition"].isin(conditions[first : first + size])],
                        over_time,
                    )
                )
    images = []
    for name, rows, over_time in panels[:_MAX_PANELS]:
        axes = new_axes(height=3.0)
        (_over_time if over_time else _by_condition)(axes, rows, curves, ranges)
        images.append(image(axes, name))
    if len(panels) > _MAX_PANELS:
        images.append(f"<p>{len(panels) - _MAX_PANELS} more panels are left out.</p>")
    return images


def _over_time(
    axes: Any, rows: pd.DataFrame, curves: dict[Any, Any], ranges: dict[Any, Any]
) -> None:
    for colour, (condition, own) in zip(
        COLOURS, rows.groupby("condition", sort=False), strict=False
    ):
        size = 3.5 if len(rows) < 200 else 1.0
        axes.plot(
            own["time"], own["data"], "o", color=colour, ms=size, alpha=0.7, label=short(condition)
        )
        if own["observable"].nunique() > 3:  # Each time point has overrides of its own.
            axes.plot(own["time"], own["fit"], "_", color=colour, ms=9)
            continue
        for observable in own["observable"].unique():
            if (curve := curves.get((condition, observable))) is not None:
                curve = curve[curve["time"] <= own["time"].max()]
                axes.plot(curve["time"], curve["median"], color=colour, lw=1.3)
            if (band := ranges.get((condition, observable))) is not None:
                band = band[band["time"] <= own["time"].max()]
                axes.fill_between(
                    band["time"], band["lower"], band["upper"], color=colour, alpha=0.2, lw=0
                )
    axes.set_xlabel("time")
    short_names = rows["condition"].str.len().max() < 20
    axes.figure.legend(loc="outside lower center", ncols=2 if short_names else 1)


def _by_condition(
    axes: Any, rows: pd.DataFrame, curves: dict[Any, Any], ranges: dict[Any, Any]
) -> None:
    positions, names = pd.factorize(rows["condition"])
    axes.plot(rows["data"], positions, "o", ms=3.5, alpha=0.7, label="data")
    axes.plot(rows["fit"], positions, "|", ms=10, mew=1.5, label="fit")
    axes.set_yticks(range(len(names)), [short(name, 24) for name in names], fontsize=7)
    axes.figure.legend(loc="outside lower center", ncols=2)


def residuals(data: pd.DataFrame) -> list[str]:
    positions, names = pd.factorize(data["name"])
    spread = new_axes(6.0, min(max(2.7, 0.16 * len(names) + 0.8), 14))
    jitter = np.random.default_rng(0).uniform(-0.25, 0.25, len(data))
    spread.plot(data["residual"], positions + jitter, "o", ms=2.5, alpha=0.5)
    spread.axvline(0, color="0.4", lw=0.8)
    spread.set_yticks(range(len(names)), [short(name) for name in names], fontsize=7)
    spread.set_xlabel("(data - fit) / sigma")
    quantiles = new_axes()
    (expected, found), (slope, intercept, _) = stats.probplot(data["residual"])
    quantiles.plot(expected, found, "o", ms=2.5)
    quantiles.plot(expected, intercept + slope * expected, color="0.4", lw=0.8)
    quantiles.set(xlabel="normal quantile", ylabel="(data - fit) / sigma")
    return [image(spread, "By observable"), image(quantiles, "Against a normal distribution")]
