"""Looks a drafted study over for what is valid, and probably not meant."""

from __future__ import annotations

import math
from collections import defaultdict

import numpy as np

from ...errors import InputError
from ..reading.formulas import names_in
from ..scatter import wrong_noise
from .experiments import Trial
from .model import Model
from .notes import Notes, listing
from .observables import Observables
from .parameters import Parameters
from .study import Step

_FAR = 3.0  # times the span of the times


def check_the_settings(
    trials: list[Trial],
    steps: set[Step],
    model: Model,
    measured: set[str],
    parameters: Parameters,
    notes: Notes,
) -> None:
    in_formulas = {name for step in steps for name in names_in(step.value)}
    starts = [trial.periods[0].changes.keys() for trial in trials]
    later = {name for trial in trials for period in trial.periods[1:] for name in period.changes}
    held, needed = later.union(*starts), measured | (in_formulas & model.names.keys())
    causes = model.anatomy.causes(needed, held, with_switches=True, with_starts=True)
    lasting = model.anatomy.causes(needed, held, with_switches=True)
    feeding = {
        name
        for constant in held & lasting - model.moving
        for name in names_in(model.anatomy.start(constant, held))
    }
    idle = (held | {*parameters.of_model}) - causes | later - lasting
    if idle := idle - feeding - model.moving:
        notes.warn(
            f"in these experiments, nothing that is measured depends on {listing(sorted(idle))}."
        )
    partly = [n for n in model.names if n in held and any(n not in own for own in starts)]
    notes.add(
        "At first as in the model, where nothing sets them",
        [n for n in partly if n not in model.states],
    )
    given = {*parameters.of_model}.union(set.intersection(*map(set, starts)))
    unset = [name for name in model.unset() if name not in given]
    at_zero = model.facts.states
    notes.add("Starting at 0, since the model gives no value", [n for n in unset if n in at_zero])
    used = model.facts.in_math | needed
    if lacking := [n for n in unset if n not in at_zero and n in used]:
        raise InputError(
            f"The model uses {listing(lacking)}, but gives it no value. Is it a misspelt name? "
            "Else give it a value in the model, or name it with --estimate."
        )


def check_the_times(trials: list[Trial], notes: Notes) -> None:
    times = sorted({p.time for trial in trials for p in trial.points if p.time < math.inf})
    has_changes = any(period.time > 0 for trial in trials for period in trial.periods)
    if len(times) > 2 and times[0] > _FAR * (times[-1] - times[0]) and not has_changes:
        notes.warn(
            f"the times begin at {times[0]:g}, far from 0, where the model starts. If they are "
            f"dates or years, subtract the time at which the model's initial values hold."
        )


def check_the_noise(trials: list[Trial], observables: Observables, notes: Notes) -> None:
    for quantity, output in observables.outputs.items():
        replicates, censored = defaultdict(list), set()
        for trial in trials:
            for point in trial.points:
                if point.quantity == quantity and math.isnan(point.noise):
                    key = trial.key, point.time, observables.overrides(point)
                    replicates[key].append(point.value)
                    censored |= {key} if point.censoring else set()
        groups = [own for key, own in replicates.items() if own[1:] and key not in censored]
        sizes = np.array([np.mean(own) for own in groups])
        spreads = np.array([np.std(own, ddof=1) for own in groups])
        if found := wrong_noise(quantity.name, output.kind, sizes, spreads):
            notes.warn(f"among replicates, {found[0]}")
