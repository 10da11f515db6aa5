"""A posterior's marginals, its strongest pairs, and the traces of its chains."""

from __future__ import annotations

import numpy as np
import pandas as pd
import pypesto
from scipy import stats

from ...analysis.scales import free_names
from ...arrays import Array
from .canvas import COLOURS, image, new_axes, short

_MARGINALS, _PAIRS, _TRACES, _DOTS = 60, 6, 6, 400


def _label(problem: pypesto.Problem, column: int) -> str:
    name, scale = (
        short(free_names(problem)[column], 26),
        problem.x_scales[problem.x_free_indices[column]],
    )
    return name if scale == "lin" else f"{scale}({name})"


def marginals(problem: pypesto.Problem, result: pypesto.Result, draws: Array) -> list[str]:
    images = []
    for column, index in enumerate(problem.x_free_indices[:_MARGINALS]):
        counts, edges = np.histogram(draws[..., column], 30)
        axes = new_axes(3.0, 2.2)
        axes.stairs(counts / counts.max(), edges, fill=True, alpha=0.6)
        if result.profile_result.list and (found := result.profile_result.list[-1][index]):
            axes.plot(
                found.x_path[index],
                np.exp(found.fval_path.min() - found.fval_path),
                color=COLOURS[1],
            )
        axes.set(xlabel=_label(problem, column), yticks=[], xlim=edges[[0, -1]])
        table = pd.DataFrame({"from": edges[:-1], "to": edges[1:], "draws": counts})
        images.append(image(axes, f"Marginal of {free_names(problem)[column]}", table))
    return images


def pairs(problem: pypesto.Problem, draws: Array) -> list[str]:
    points = draws.reshape(-1, problem.dim)
    ranks = np.atleast_2d(np.corrcoef(stats.rankdata(points, axis=0).T))
    rows, columns = np.triu_indices(problem.dim, 1)
    shown, images = points[:: 1 + len(points) // _DOTS], []
    for pair in np.argsort(-np.abs(ranks[rows, columns]))[:_PAIRS]:
        one, other, axes = rows[pair], columns[pair], new_axes(3.0, 2.6)
        axes.plot(shown[:, one], shown[:, other], ".", ms=2)
        axes.set(xlabel=_label(problem, one), ylabel=_label(problem, other))
        table = pd.DataFrame({_label(problem, c): shown[:, c] for c in (one, other)})
        images.append(image(axes, f"Rank correlation {ranks[one, other]:.2f}", table, False))
    return images


def traces(problem: pypesto.Problem, draws: Array, ess: Array) -> list[str]:
    """Of the parameters that mix worst."""
    images, kept = [], np.arange(0, draws.shape[1], 1 + draws.shape[1] // _DOTS)
    for column in np.argsort(ess)[:_TRACES]:
        axes = new_axes(4.5, 2.0)
        axes.plot(kept, draws[:, kept, column].T, lw=0.5)
        axes.set(xlabel="draw", ylabel=_label(problem, column))
        table = pd.DataFrame(draws[:, kept, column].T, pd.Index(kept, name="draw"))
        table = table.add_prefix("chain ").reset_index()
        images.append(image(axes, f"Chains of {free_names(problem)[column]}", table, False))
    return images
