"""Groups the conditions into as few runs of an integrator as their data allow.

Conditions with the same dynamics share a run, and those with the same pre-equilibration a steady
state. Each run has sensitivities only for the parameters that reach it.
"""

from __future__ import annotations

import numpy as np

from .design import Condition, Design
from .interface import Demand

_SETUP = (
    "fixed_parameters_pre_equilibration",
    "fixed_parameters_presimulation",
    "reinitialization_state_idxs_sim",
    "reinitialization_state_idxs_presim",
    "reinitialize_fixed_parameter_initial_states",
    "t_presim",
    "t_start",
    "t_start_preeq",
    "x0",
    "sx0",
)


class SimulationRun:
    """One call of the integrator. Runs with equal `dynamics` differ only after time zero."""

    def __init__(self, condition: Condition, needed: np.ndarray, dynamics: object) -> None:
        self.edata, self.rows, self.dynamics = condition.edata, condition.rows, dynamics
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
        setup = [np.array(getattr(condition.edata, name), dtype=float).tobytes() for name in _SETUP]
        dynamic = (
            values[demand.is_dynamic].tobytes()
            for values in (condition.source, condition.constants)
        )
        run = SimulationRun(condition, needed, (*setup, *dynamic))
        for index, value in demand.neutral.items():
            neutral = run.source == index
            run.source[neutral], run.constants[neutral] = -1, value
        group = groups.setdefault((run.dynamics, tuple(run.edata.fixed_parameters)), [])
        if not any(other.absorb(run) for other in group):
            group.append(run)
    return [run for group in groups.values() for run in group]
