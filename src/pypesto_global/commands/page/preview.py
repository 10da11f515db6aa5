"""The picture that `new` draws: the data against the model, before any fit."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ...analysis.first_look import first_look
from ...problem.reading.study import Study
from .canvas import COLOURS, plain_log_labels, short, style, svg_of
from .panels import display_names, time_label

_MOST_PANELS, _PER_ROW = 24, 3
_FAR = 100.0  # a ratio of sizes that suggests another unit


def preview(study: Study) -> tuple[str, list[str]]:
    """As SVG, and what is suspect in it."""
    rows, names = first_look(study), display_names(study)
    groups = list(rows.groupby("observable", sort=False))
    shown, experiments = groups[:_MOST_PANELS], list(rows["experiment"].unique())
    width = min(len(shown), _PER_ROW)
    height = math.ceil(len(shown) / width)
    with style():
        figure = Figure(figsize=(3.8 * width + 2.6, 2.9 * height + 0.4), layout="constrained")
        figure.suptitle("Dots are data; lines are the model, before any fit", x=0.02, ha="left")
        for number, (name, own) in enumerate(shown, start=1):
            axes = figure.add_subplot(height, width, number)
            _draw(axes, own, experiments, time_label(study))
            axes.set_ylabel(short(names.get(str(name), str(name))))
            if study.observables[str(name)].transformation != "lin":
                axes.set_yscale("log")
                axes.set_ylim(bottom=max(axes.get_ylim()[0], own["data"].min() / _FAR))
                plain_log_labels(axes.yaxis)
        if 1 < len(experiments) <= len(COLOURS):
            keys = [axes.plot([], [], "o-", color=colour, ms=3)[0] for colour in COLOURS]
            labels = [short(names.get(name, name), 44) for name in experiments]
            figure.legend(keys[: len(labels)], labels, loc="outside right center")
        picture = svg_of(figure)
    return picture, [
        w for n, own in groups for w in _suspect(study, str(n), own.dropna(subset="data"))
    ]


def _draw(axes: Any, rows: pd.DataFrame, experiments: list[str], label: str) -> None:
    """Steady states stand to the right of the last time, one experiment beside the other."""
    finite, steady = (
        rows[is_finite] for is_finite in (rows["time"] < np.inf, rows["time"] == np.inf)
    )
    last, order = (
        (finite["time"].max() or 1.0) if len(finite) else 0.0,
        pd.factorize(steady["experiment"])[0],
    )
    places = last * (1.1 + 0.2 * order / (1 + order.max(initial=0))) if last else 1.0 + order
    rows = pd.concat([finite, steady.assign(time=places)]).sort_values("time", kind="stable")
    for (experiment, _), own in rows.groupby(["experiment", "scale"], sort=False):
        colour = COLOURS[experiments.index(experiment) % len(COLOURS)]
        curve, rest = own[own["time"] <= last], own[own["time"] > last]
        axes.plot(curve["time"], curve["simulation"], color=colour, lw=1.2)
        axes.plot(rest["time"], rest["simulation"], "_", color=colour, ms=10)
        for side, dots in own.dropna(subset="data").groupby("side"):
            marker = "o" if side == 0 else "^" if side > 0 else "v"
            face = colour if side == 0 else "none"
            axes.plot(dots["time"], dots["data"], marker, color=colour, mfc=face, ms=3.5, mew=0.6)
    axes.set_xlabel(label + ", then steady states" * bool(len(steady)) if last else "steady states")


def _suspect(study: Study, name: str, rows: pd.DataFrame) -> list[str]:
    observable, label = study.observables[name], display_names(study).get(name, name)
    exact = rows[rows["side"] == 0]
    empty = exact[exact["simulation"] <= 0]
    if observable.transformation != "lin" and (empty["time"] == 0).any():
        return [
            f"the model gives 0 for {label} at time 0, where proportional noise allows no other "
            "value. Use --noise combined, add an offset with --observe, or leave those values out."
        ]
    measured, simulated = exact["data"].abs().max(), exact["simulation"].abs().max()
    if measured > _FAR * simulated or simulated > _FAR * measured > 0:
        return [
            f"{label} reaches {measured:.3g} in the data, and {simulated:.3g} in the model. Check "
            "that their units are the same, and that the dose arrives."
        ]
    return []
