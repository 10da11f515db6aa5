"""One figure of a table of predictions."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .canvas import COLOURS, short, style, svg_of

_MAX_PANELS = 48


def prediction_figure(table: pd.DataFrame) -> str:
    """As SVG: a panel per observable, over time, or by condition where each has one time."""
    places = table.filter(regex="(ConditionId|experimentId)$").astype(object).fillna("").astype(str)
    labels = places[sorted(places, reverse=True)].agg(
        lambda ids: " after ".join(filter(None, ids)), axis=1
    )
    groups = list(
        table.assign(place=labels if places.size else "").groupby("observableId", sort=False)
    )
    shown = groups[:_MAX_PANELS]
    width = min(len(shown), 4 if len(shown) > 9 else 3)
    height = math.ceil(len(shown) / width)
    with style():
        figure = Figure(figsize=(3.6 * width, 2.8 * height), layout="constrained")
        for number, (name, rows) in enumerate(shown, start=1):
            axes = figure.add_subplot(height, width, number)
            axes.set_title(short(str(name), 40), fontsize=9)
            _draw(axes, rows)
        if len(groups) > len(shown):
            figure.suptitle(f"The first {len(shown)} of {len(groups)} outputs")
        return svg_of(figure)


def _draw(axes: Any, rows: pd.DataFrame) -> None:
    is_course = (
        np.isfinite(rows["time"]).all() and (rows.groupby("place")["time"].nunique() > 1).any()
    )
    if is_course:
        rows = rows.assign(x=rows["time"]).sort_values("x")
        axes.set_xlabel("time")
    else:
        positions, names = pd.factorize(rows["place"] + rows["time"].map(" at {:g}".format))
        rows = rows.assign(x=positions, place="")
        if len(names) <= 40:
            axes.set_xticks(
                range(len(names)), [short(n, 24) for n in names], rotation=90, fontsize=7
            )
    groups = rows.groupby("place", sort=False)
    for colour, (place, own) in zip(itertools.cycle(COLOURS), groups):
        axes.plot(
            own["x"],
            own["simulation"],
            "-" if is_course and len(own) > 1 else "_",
            color=colour,
            label=short(str(place)),
        )
        if "note" in own:
            draw = axes.fill_between if is_course and len(own) > 1 else axes.vlines
            draw(
                own["x"],
                own["lower"],
                own["upper"],
                color=colour,
                alpha=0.2,
                lw=0 if is_course and len(own) > 1 else 6,
            )
        if "measurement" in own:
            axes.plot(own["x"], own["measurement"], "o", color=colour, ms=3, mew=0)
    if 1 < len(groups) <= len(COLOURS):
        axes.legend()
