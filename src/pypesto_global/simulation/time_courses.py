"""Dense curves of the observables that each condition measures, from the user's own objective."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pypesto
from pypesto.C import MODE_FUN, RDATAS

from ..arrays import Array
from .quiet import lean_host


class TimeCourse(NamedTuple):
    condition: str
    observable: str
    times: Array
    values: Array  # a row for each point that could be simulated


def time_courses(
    problem: pypesto.Problem, objective: Any, points: Array, n_times: int
) -> Iterator[TimeCourse]:
    """`objective` is the problem's AMICI objective, and `points` hold the free parameters."""
    objective, measured = copy.deepcopy(objective), []
    objective.guess_steadystate = False
    for edata in objective.edatas:
        times = np.array(edata.get_timepoints())
        is_missing = np.isnan(edata.get_measurements()).reshape(len(times), -1)
        measured.append(np.flatnonzero(~is_missing.all(0)))
        last = times[np.isfinite(times)].max(initial=-np.inf)
        start = np.nan_to_num(edata.t_start)
        grid = np.linspace(start, max(start, last), n_times * (last >= start))
        edata.set_timepoints(np.unique(np.r_[grid, times[np.isinf(times) | (len(times) < 50)]]))
        edata.clear_observations()
    with lean_host():
        members = [
            objective.call_unprocessed(problem.get_full_vector(x), (0,), MODE_FUN, True)[RDATAS]
            for x in points
        ]
    ids = objective.amici_model.get_observable_ids()
    for number, (edata, channels) in enumerate(zip(objective.edatas, measured, strict=True)):
        outputs = np.array([rdatas[number].y[:, channels] for rdatas in members])
        outputs = outputs[np.isfinite(outputs).all((1, 2))]
        times = np.array(edata.get_timepoints())
        for column, channel in enumerate(channels if len(outputs) else ()):
            yield TimeCourse(edata.id or str(number), ids[channel], times, outputs[..., column])
