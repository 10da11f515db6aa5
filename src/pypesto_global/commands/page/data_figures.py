"""The data beside the simulation."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ...arrays import Array
from ...problem.reading.study import Study
from .canvas import COLOURS, drawn, image, new_axes, panel_axes, plain_log_labels, short
from .panels import Panel

_MAX_PANELS, _WORST_PANELS = 72, 36  # where that is all of them, and where it is not
_WORST_SERIES = 160  # in those panels, so that they are drawn in a second or two
_FEW = 6  # panels, which take as long as the other figures do on the other core
_MAX_BYTES = 3.2e6
_MAX_DOTS = 900  # in one figure; more are thinned out evenly
_SAVED = [
    "series",
    "observable",
    "condition",
    "time",
    "x",
    "data",
    "fit",
    "sigma",
    "below",
    "above",
]
Curves = dict[Any, pd.DataFrame]  # by condition and channel


def _by_channel(bands: pd.DataFrame | None, conditions: set[str]) -> Curves:
    if bands is None:
        return {}
    return dict(
        list(bands[bands["condition"].isin(conditions)].groupby(["condition", "observable"]))
    )


def fits(
    panels: list[Panel], simulate: Callable[[set[str]], pd.DataFrame], bands: pd.DataFrame | None
) -> list[str]:
    """Where there is no space for all panels, the worst are shown, in the order of their misfit.

    `simulate` gives the curves of some conditions.
    """
    misfits = [panel.misfit for panel in panels]
    order = np.argsort(misfits)[::-1]
    if len(panels) > _MAX_PANELS or any(panel.is_among_worst for panel in panels):
        series_before = np.cumsum([0, *(len(panels[number].series) for number in order[:-1])])
        order = order[series_before < _WORST_SERIES][:_WORST_PANELS]
    timed = [panels[number] for number in order if panels[number].kind == "time"]
    conditions = {name for panel in timed for name in panel.values_of("condition")}
    curves = _by_channel(simulate(conditions), conditions) if conditions else {}
    ranges, images, size = _by_channel(bands, conditions), {}, 0
    tasks = [functools.partial(_drawn, panels[number], curves, ranges) for number in order]
    for number, html in zip(
        order, drawn(tasks) if len(tasks) > _FEW else [task() for task in tasks], strict=True
    ):
        if size < _MAX_BYTES:
            images[number], size = html, size + len(html)
    if len(images) == len(panels) and not any(panel.is_among_worst for panel in panels):
        return [images[number] for number in sorted(images)]
    note = "The worst misfits come first, and those with smaller residuals are left out"
    return [f"<p>{note}; simulations.tsv has all.</p>", *images.values()]


def _band(rows: pd.DataFrame, y: Any, reach: Any) -> tuple[Any, Any]:
    if per_log := rows["per_log"].iloc[0]:
        return y * np.exp(-reach / per_log), y * np.exp(reach / per_log)
    return y - reach, y + reach


def _drawn(panel: Panel, curves: Curves, ranges: Curves) -> str:
    rows, labels = panel.rows, [short(label, 44) for label, _ in panel.series]
    columns = 1 if max(map(len, labels)) > 22 else 2
    if panel.kind == "category":
        labels = _without_common_start([label for label, _ in panel.series])
        axes = panel_axes(0.35 + 0.062 * max(map(len, labels)))
    else:
        axes = panel_axes(0.55 + 0.15 * math.ceil(len(labels) / columns))
    every = math.ceil(len(rows) / _MAX_DOTS)
    for number, (_, own) in enumerate(panel.series):
        colour = COLOURS[panel.colours[number]]
        dx, dy = panel.offsets[number] if panel.offsets else (0.0, 0.0)
        if panel.kind in ("category", "scatter"):
            own = own.assign(x=number if panel.kind == "category" else own["fit"])
        dots = own[np.isfinite(own["x"].astype(float))][::every]
        size = 3.5 if len(rows) < 200 else 1.5
        axes.plot(
            dots["x"] + dx,
            dots["data"] + dy,
            "o",
            color=colour,
            ms=size,
            mew=0,
            alpha=0.8,
            label=labels[number],
        )
        for side, marker in (("below", "v"), ("above", "^")):
            if (limits := dots[side] + dy).notna().any():
                axes.plot(
                    dots["x"] + dx, limits, marker, color=colour, ms=size + 1, mfc="none", mew=0.7
                )
                for limit in limits.dropna().unique()[:5]:
                    axes.axhline(limit, color="0.5", lw=0.5, ls=":")
        for line, is_curve in _lines(panel.kind, own, curves):
            _draw_line(axes, line.assign(x=line["x"] + dx), dy, colour, is_curve)
        for key, part in own.groupby(["condition", "channel"]) if panel.kind == "time" else ():
            if (band := ranges.get(key)) is not None and own["channel"].nunique() <= 3:
                band = band[band["time"] <= part["time"].max()]
                for end in ("lower", "upper"):
                    axes.plot(band["time"] + dx, band[end] + dy, color=colour, lw=0.6, ls="--")
    _finish(axes, panel, rows, labels, columns)
    return image(
        axes, panel.title, rows[_SAVED].dropna(axis=1, how="all")[:: math.ceil(len(rows) / 2000)]
    )


def _without_common_start(labels: list[str]) -> list[str]:
    words = [label.split("_") for label in labels]
    while len(words) > 1 and all(len(own) > 1 and own[0] == words[0][0] for own in words):
        words = [own[1:] for own in words]
    return [short("_".join(own), 26) for own in words]


def _lines(kind: str, rows: pd.DataFrame, curves: Curves) -> Iterator[tuple[pd.DataFrame, bool]]:
    """The fit with its noise, and whether its points are joined."""
    rows = rows[np.isfinite(rows["x"].astype(float))]
    if kind == "scatter" or not len(rows):
        return
    if kind != "time" or rows["channel"].nunique() > 3:  # Each point may have overrides of its own.
        points = rows.groupby("x", as_index=False)[["fit", "reach", "per_log"]].mean()
        yield points, kind == "dose" and len(points) > 1
        return
    for key, own in rows.groupby(["condition", "channel"]):
        noise = own.groupby("time")["reach"].mean()
        if (curve := curves.get(key)) is not None:
            curve = curve[curve["time"] <= own["time"].max()]
            times = np.r_[curve["time"], own["time"] if len(own) < 100 else []]
            times, first = np.unique(times, return_index=True)
            values = np.r_[curve["median"], own["fit"]][first]
            line = {"x": times, "fit": values, "reach": np.interp(times, noise.index, noise)}
            yield pd.DataFrame(line).assign(per_log=own["per_log"].iloc[0]), len(times) > 1


def _draw_line(axes: Any, line: pd.DataFrame, dy: float, colour: str, is_curve: bool) -> None:
    low, high = (end + dy for end in _band(line, line["fit"], line["reach"]))
    if is_curve:
        axes.plot(line["x"], line["fit"] + dy, color=colour, lw=1.3)
        every = np.unique(np.r_[0 : len(line) : math.ceil(len(line) / 60), len(line) - 1])
        axes.fill_between(
            line["x"].iloc[every], low.iloc[every], high.iloc[every], color=colour, alpha=0.13, lw=0
        )
    else:
        axes.vlines(line["x"], low, high, color=colour, alpha=0.18, lw=6)
        axes.plot(line["x"], line["fit"] + dy, "_", color=colour, ms=9, mew=1.5)


def _finish(axes: Any, panel: Panel, rows: pd.DataFrame, labels: list[str], columns: int) -> None:
    if (
        panel.log_y
        and (positive := rows[["data", "fit", "below", "above"]].stack().loc[lambda y: y > 0]).size
    ):
        axes.set_yscale("log")
        low, high = axes.get_ylim()  # A curve that starts at 0 must not squeeze the data.
        positive = positive.clip(lower=rows["below"].min() / 5 if rows["below"].any() else 0)
        axes.set_ylim(max(low, positive.min() / 5), min(high, positive.max() * 5))
        plain_log_labels(axes.yaxis)
    axes.set_ylabel(short(panel.y_label, 38), fontsize=8)
    if panel.kind == "category":
        axes.set_xticks(range(len(labels)), labels, rotation=90, fontsize=7)
        axes.set_xlim(-0.6, len(labels) - 0.4)
        return
    if panel.kind == "scatter":
        ends = [rows["fit"].min(), rows["fit"].max()]
        axes.plot(ends, ends, color="0.4", lw=0.8)
        axes.set(xscale=axes.get_yscale(), ylabel="data")
    elif panel.log_x and (doses := rows["x"][(rows["x"] > 0) & np.isfinite(rows["x"])]).size:
        if (rows["x"] > 0).all():
            axes.set_xscale("log")
        else:  # The control stands left of the smallest dose.
            axes.set_xscale(
                "symlog", linthresh=10 ** math.floor(math.log10(doses.min())), linscale=0.8
            )
        axes.xaxis.get_major_locator().set_params(numticks=5)
    if axes.get_xscale() != "linear":
        plain_log_labels(axes.xaxis)
    axes.set_xlabel("fit" if panel.kind == "scatter" else short(panel.x_label, 48))
    axes.figure.legend(
        loc="lower center",
        ncols=columns,
        borderaxespad=0,
        handletextpad=0.1,
        columnspacing=0.6,
        labelspacing=0.3,
    )


def against_simulation(study: Study, values: Array) -> list[str]:
    """For data that only follow their observable in some rising way."""
    rows = pd.DataFrame(
        [(row.observable, row.experiment, row.time, row.value) for row in study.measurements],
        columns=["observable", "condition", "time", "data"],
    ).assign(simulation=values)
    images = []
    for name, own in list(rows.groupby("observable", sort=False))[:_MAX_PANELS]:
        axes = new_axes()
        axes.plot(own["simulation"], own["data"], "o", ms=3.5, mew=0)
        axes.set(xlabel="simulation", ylabel="data, or their category")
        images.append(image(axes, str(name), own))
    return images


def residuals(data: pd.DataFrame, time_label: str) -> list[str]:
    data = data.dropna(subset="residual")
    found = np.sort(data["residual"])
    expected = special.ndtri((np.arange(len(found)) + 0.5) / len(found))
    slope, intercept = np.polyfit(expected, found, 1)
    every = math.ceil(len(data) / _MAX_DOTS)
    data = data[["observable", "condition", "time", "residual"]][::every]
    positions, names = pd.factorize(data["observable"])
    spread = new_axes(6.0, min(max(2.7, 0.16 * len(names) + 0.8), 14))
    jitter = np.random.default_rng(0).uniform(-0.25, 0.25, len(data))
    spread.plot(data["residual"], positions + jitter, "o", ms=2.5, mew=0, alpha=0.6)
    spread.axvline(0, color="0.4", lw=0.8)
    spread.set_yticks(range(len(names)), [short(name) for name in names], fontsize=7)
    spread.set_xlabel("(data - fit) / sigma")
    quantiles = new_axes()
    points = pd.DataFrame({"normal quantile": expected, "residual": found})
    points = points.iloc[np.unique(np.r_[0 : len(points) : every, len(points) - 1])]
    quantiles.plot(*points.to_numpy().T, "o", ms=2.5, mew=0)
    quantiles.plot(expected[[0, -1]], intercept + slope * expected[[0, -1]], color="0.4", lw=0.8)
    quantiles.set(xlabel="normal quantile", ylabel="(data - fit) / sigma")
    return [
        _residuals_in_time(data, time_label),
        image(spread, "By observable", data),
        image(quantiles, "Against a normal distribution", points),
    ]


def _residuals_in_time(data: pd.DataFrame, label: str) -> str:
    """Steady states stand to the right of the last time."""
    axes, times = new_axes(6.0, 2.7), data["time"]
    finite = times[np.isfinite(times)]
    steady = finite.max() + 0.1 * (finite.max() - finite.min() or 1.0) if len(finite) else 0.0
    groups = data.assign(x=times.replace(np.inf, steady)).groupby("observable", sort=False)
    for name, own in groups:
        axes.plot(
            own["x"], own["residual"], "o", ms=2.5, mew=0, alpha=0.7, label=short(str(name), 24)
        )
    axes.axhline(0, color="0.4", lw=0.8)
    axes.set(
        xlabel=label + ", then steady states" * (len(finite) < len(times)),
        ylabel="(data - fit) / sigma",
    )
    if len(groups) <= len(COLOURS):
        axes.figure.legend(loc="outside right center")
    return image(axes, "Against time", data)
