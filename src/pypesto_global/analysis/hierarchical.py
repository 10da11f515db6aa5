"""Lets an analysis see the parameters that a hierarchical objective solves inside."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import pypesto

from ..objective.host.hierarchical import Flattened, flattened

Analysis = TypeVar("Analysis", bound=Callable[..., Any])


def on_all_parameters(analysis: Analysis) -> Analysis:
    @functools.wraps(analysis)
    def run(problem: pypesto.Problem, result: pypesto.Result, *rest: Any, **more: Any) -> Any:
        if not (isinstance(result, pypesto.Result) and (flat := flattened(problem))):
            return analysis(problem, result, *rest, **more)
        wide = flat.widened(result)
        answer = analysis(flat.problem, wide, *rest, **more)
        if wide is not result:
            _hand_back(flat, wide, result)
        return answer

    return cast(Analysis, run)


def _hand_back(flat: Flattened, wide: pypesto.Result, result: pypesto.Result) -> None:
    """New optima and profiles, in the parameters that pyPESTO's plots expect."""
    known = set(result.optimize_result.id)
    for start in wide.optimize_result.list:
        if start.id not in known:
            result.optimize_result.append(flat.narrowed(start))
    for profiles in wide.profile_result.list:
        result.profile_result.append_empty_profile_list()
        for index in flat.outer:
            if (own := copy.copy(profiles[index])) is not None:
                own.x_path = own.x_path[flat.outer]
            result.profile_result.append_profiler_result(own)
