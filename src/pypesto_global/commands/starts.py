"""Reads where a refit starts: an earlier result, a parameter table, or the nominal values."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pypesto

from ..analysis.scales import to_linear
from ..analysis.simulated_fit import best_point
from ..errors import InputError
from ..problem.reading.start_values import read_values
from .results import folder as folders
from .results.products import ResultFolder


def values_in(source: Any) -> dict[str, float]:
    """By name, on the linear scale. The nominal values need no naming, so they give none."""
    if isinstance(source, str) and source == "nominal":
        return {}
    if isinstance(source, pypesto.Result):
        if source.problem is None:
            raise InputError("The result to start from has lost its problem, which has the names.")
        problem, inner = source.problem, getattr(source.problem, "inner_x_names", ())
        full = problem.get_full_vector(best_point(problem, source))
        values = dict(zip(problem.x_names, to_linear(problem, full), strict=True))
        if (solved := source.optimize_result[0].get("inner_parameters")) is not None:
            values |= dict(zip(inner, solved, strict=False))
    elif isinstance(source, Mapping):
        values = dict(source)
    elif not isinstance(source, str | os.PathLike):
        raise InputError("start must be a result, its folder, a parameter table or 'nominal'.")
    elif (path := Path(source).expanduser()).is_dir():
        ResultFolder(path).settle()
        stored = folders.read_summary(path)["parameters"]
        values = {name: value for name, value in stored.items() if value is not None}
    else:
        values = read_values(path)
    for name, value in values.items():
        if not (isinstance(value, numbers.Real) and math.isfinite(value)):
            raise InputError(f"The start of '{name}' must be a number, not {value!r}.")
    if not values:
        raise InputError(f"There is no value to start from in {source}.")
    return {str(name): float(value) for name, value in values.items()}
