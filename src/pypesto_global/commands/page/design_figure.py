"""Where the fits that the data allow disagree, and which rows were chosen."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .canvas import COLOURS, short, style, svg_of

_MOST_PANELS, _PER_ROW = 9, 3


def design_figure(chosen: pd.DataFrame, candidates: pd.DataFrame) -> str:
    """A panel for each series with a chosen row, and then for those that spread most."""
    keys = [c for c in candidates if c.endswith(("observableId", "ConditionId", "experimentId"))]
    columns = [c for c in candidates if c.startswith("fit ")]
    candidates, chosen = (
        own.assign(key=own[keys].fillna("").astype(str).agg(" ".join, axis=1) if len(own) else "")
        for own in (candidates, chosen)
    )

    def spread(rows: pd.DataFrame) -> float:
        values = rows[columns].to_numpy()
        return float(np.nan_to_num(np.ptp(values, axis=1).max() / (np.abs(values).max() + 1e-300)))

    series = dict(list(candidates.groupby("key", sort=False)))
    widest = sorted(series, key=lambda key: -spread(series[key]))[:_PER_ROW]
    shown = list(dict.fromkeys([*chosen["key"], *widest]))[:_MOST_PANELS]
    width = min(len(shown), _PER_ROW)
    height = math.ceil(len(shown) / width)
    with style():
        figure = Figure(figsize=(3.6 * width + 1, 2.7 * height + 0.4), layout="constrained")
        figure.suptitle(
            "Blue: the best fit. Grey: others that the data allow. Red: measure here.",
            x=0.02,
            ha="left",
            size=9,
        )
        for number, key in enumerate(shown, start=1):
            axes, rows = figure.add_subplot(height, width, number), series[key].sort_values("time")
            steady = 1.2 * rows["time"][np.isfinite(rows["time"])].to_numpy().max(initial=1.0)
            times = rows["time"].replace(math.inf, steady)
            axes.plot(times, rows[columns], ".-", color="0.7", lw=0.8, ms=2)
            axes.plot(times, rows[columns[0]], ".-", color=COLOURS[0], ms=3)
            for time in chosen["time"][chosen["key"] == key].replace(math.inf, steady):
                axes.axvline(time, color=COLOURS[1], lw=1)
            label = "time" + ", then the steady state" * bool(np.isinf(rows["time"]).any())
            axes.set(title=short(" ".join(key.split()), 44), xlabel=label)
        return svg_of(figure)
