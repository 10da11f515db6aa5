"""The course of the search, and what is known of the parameters."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
import pypesto
from matplotlib.figure import Figure

from ...analysis.profile_walk import RISE
from ...analysis.scales import free_names, to_linear
from ...analysis.verdicts import Identifiability
from ...arrays import Array
from ...objective.likelihood.prepared import take_apart
from ...objective.setup import box_of
from .canvas import COLOURS, image, new_axes, plain_log_labels, short

_PATHS = 4  # other parameters that are drawn along a profile
_CORRELATED = 130  # parameters, whose names can still be read


def convergence(summary: dict[str, Any]) -> list[str]:
    trace, axes = np.array(summary["trace"], dtype=float).reshape(-1, 4), new_axes(5.2, 3.0)
    islands = np.unique(trace[:, 0])
    for island in islands:
        _, seconds, _, values = trace[trace[:, 0] == island].T
        gaps = np.minimum.accumulate(np.maximum(values - summary["fval"], 0.0))
        axes.step(seconds, gaps, where="post", label=f"island {island:.0f}")
    axes.set_yscale("symlog", linthresh=1.0)
    plain_log_labels(axes.yaxis)
    axes.set(xlabel="seconds", ylabel="above the best value", ylim=(-0.1, None))
    if 1 < len(islands) <= 12:
        axes.legend(ncols=2)
    return [
        image(
            axes,
            "Best value so far",
            pd.DataFrame(trace, columns=["island", "seconds", "evaluations", "value"]),
        )
    ]


def waterfall(result: Any) -> list[str]:
    import pypesto.visualize  # slow to import, and only a report needs it

    axes = new_axes(5.2, 3.0)
    pypesto.visualize.waterfall(result, ax=axes, scale_y="lin", offset_y=0.0)
    axes.set(title="", xlabel="rank", ylabel="value")
    return [
        image(
            axes, "The ends of the descents", pd.DataFrame({"value": result.optimize_result.fval})
        )
    ]


def intervals(problem: pypesto.Problem, fisher: Identifiability) -> list[str]:
    table, box = fisher.to_dataframe(), box_of(problem, np.arange(problem.dim))
    lower, upper = (to_linear(problem, side) for side in take_apart(problem).bounds)

    def place(values: Array) -> Array:
        ends = np.array([np.clip(values, lower, upper), lower, upper])
        ends[:, ~box.is_linear] = np.log(ends[:, ~box.is_linear])
        return (ends[0] - ends[1]) / (ends[2] - ends[1])

    at, low, high = (place(table[column].to_numpy()) for column in ("value", "lower", "upper"))
    colours = np.where(table["verdict"] == "determined", *COLOURS[:2])
    images = []
    for first in range(0, min(len(table), 320), 40):
        part = slice(first, first + 40)
        rows = np.arange(len(at[part]))
        axes = new_axes(5.2, 0.17 * len(rows) + 0.7)
        axes.hlines(rows, 0, 1, color="0.9", lw=1)
        axes.hlines(rows, low[part], high[part], color=colours[part], lw=3, alpha=0.5)
        axes.scatter(at[part], rows, c=colours[part], s=14, zorder=3)
        axes.set_yticks(rows, [short(name) for name in table.index[part]], fontsize=7)
        axes.set_xticks([0, 1], ["lower bound", "upper bound"])
        axes.set_ylim(len(rows) - 0.5, -0.5)
        images.append(
            image(
                axes,
                "Values and intervals within the bounds (blue: determined)",
                table[part].reset_index(),
            )
        )
    return images


def correlations(fisher: Identifiability) -> list[str]:
    matrix, caption = fisher.correlation, "Correlation of the estimates"
    if len(matrix) > _CORRELATED:
        strongest = (matrix.abs() - np.eye(len(matrix))).max().nlargest(_CORRELATED // 2).index
        kept = matrix.index.isin(strongest)
        matrix, caption = matrix.loc[kept, kept], f"{caption}: the {kept.sum()} most correlated"
    names = [short(name, 26) for name in matrix.index]
    side, size = min(4.0 + 0.12 * len(names), 11.0), min(8.0, 600 / len(names))
    axes = new_axes(side + 0.8, side)
    axes.figure.colorbar(
        axes.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1, interpolation="none"), shrink=0.5
    )
    axes.set_xticks(range(len(names)), names, rotation=90, fontsize=size)
    axes.set_yticks(range(len(names)), names, fontsize=size)
    return [image(axes, caption, matrix.round(3).reset_index())]


def profiles(problem: pypesto.Problem, result: pypesto.Result, rise: float) -> list[str]:
    images: list[str] = []
    for index, name in list(zip(problem.x_free_indices, free_names(problem), strict=True))[:150]:
        if (found := result.profile_result.list[-1][index]) is None:
            continue
        if sum(map(len, images)) > 1e6:
            return [*images, "<p>The other profiles are in result.hdf5.</p>"]
        axes, below = Figure(figsize=(3.3, 3.9), layout="constrained").subplots(2, sharex=True)
        path = to_linear(problem, found.x_path.T).T
        scale, paths = problem.x_scales[index], _draw_paths(below, problem, index, found.x_path)
        axes.plot(
            path[index],
            np.exp((result.optimize_result[0].fval - found.fval_path) * RISE / rise),
            ".-",
        )
        axes.axhline(math.exp(-RISE), color=COLOURS[1], lw=0.8, ls="--")
        if 0 < (100 if scale == "lin" else 5) * path[index].min() < path[index].max():
            axes.set_xscale("log")
            plain_log_labels(below.xaxis)
        axes.set(ylabel="likelihood ratio", ylim=(0, 1.05))
        below.set(xlabel=short(name), ylabel="others")
        table = pd.DataFrame({name: path[index], "fval": found.fval_path} | paths)
        images.append(image(axes, name, table))
    return images


def _draw_paths(axes: Any, problem: pypesto.Problem, index: int, path: Array) -> dict[str, Array]:
    """The other parameters that move most along a profile, each within its range."""
    free, box = problem.x_free_indices, box_of(problem, np.arange(problem.dim))
    unit = np.array([box.unit(box.inward(x)) for x in path[free].T]).T
    path = to_linear(problem, path.T).T
    moving = [c for c in np.argsort(-np.ptp(unit, axis=1)) if free[c] != index][:_PATHS]
    for column in moving:
        axes.plot(path[index], unit[column], lw=1, label=short(problem.x_names[free[column]], 20))
    if moving:
        axes.figure.legend(loc="outside lower center", ncols=2)
    return {problem.x_names[free[column]]: path[free[column]] for column in moving}
