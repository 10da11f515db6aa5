"""Groups the conditions into as few runs of an integrator as their data allow.

Conditions with the same dynamics share a run, and those with the same pre-equilibration a steady
state. Each run has sensitivities only for the parameters that reach it.
"""

from __future__ import annotations

import numpy as np

from .design import Condition, Design
from .interface import Demand


class SimulationRun:
    """One call of the integrator. Runs with equal `dynamics` differ only after time zero."""

    def __init__(self, condition: Condition, needed: np.ndarray, dynamics: object) -> None:
        self.condition, self.rows, self.dynamics = condition, condition.rows, dynamics
        self.source, self.constants = condition.source.copy(), condition.constants.copy()
        self.needed = needed.copy()

    def absorb(self, other: SimulationRun) -> bool:
        both, new = self.needed & other.needed, other.needed & ~self.needed
        differ = (self.source != other.source) | (self.constants != other.constants)
        if differ[both].any():
            return False
        self.source[new], self.constants[new] = other.source[new], other.constants[new]
        self.needed |= new
        self.rows = np.concatenate([self.rows, other.rows])
        return True


def plan_runs(design: Design, demand: Demand) -> list[SimulationRun]:
    groups: dict[object, list[SimulationRun]] = {}
    for condition, needed in zip(design.conditions, demand.needed, strict=True):
        if not len(condition.rows):
            continue
        dynamic = (
            values[demand.is_dynamic].tobytes()
            for values in (condition.source, condition.constants)
        )
        run = SimulationRun(condition, needed, (*condition.preparation, *dynamic))
        for index, value in demand.neutral.items():
            neutral = run.source == index
            run.source[neutral], run.constants[neutral] = -1, value
        group = groups.setdefault((run.dynamics, condition.fixed.tobytes()), [])
        if not any(other.absorb(run) for other in group):
            group.append(run)
    return [run for group in groups.values() for run in group]
