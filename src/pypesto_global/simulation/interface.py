"""What is asked of a simulator, and what it gives."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Indices


class Accuracy(IntEnum):
    ROUGH = 0
    FINE = 1
    FULL = 2  # the user's own tolerances


class SolverSettings(NamedTuple):
    """Those of the user's objective, which no simulator of a search is tighter than."""

    relative: float
    absolute: float
    steady_rate: float  # the relative change per time below which a state is at rest
    max_steps: int
    settles: bool  # whether a steady state must also pass the tests of amici/steady_state.py


class SimulationFailed(Exception):
    pass


@dataclass(frozen=True)
class Demand:
    """What the likelihood needs, so that a simulator can leave out the rest."""

    columns: Indices  # the problem parameters that sensitivities are wanted for
    neutral: dict[int, float]  # problem parameters that are simulated at these values
    is_dynamic: np.ndarray  # per model parameter: whether the states depend on it
    needed: list[np.ndarray]  # per condition: the model parameters that its data depend on
    constant_noise: Array  # per row; NaN where the simulator must compute it
    has_one_column: bool = False  # which only marks the parameters that adjoints are wanted for


@dataclass(slots=True)
class Simulation:
    """The observables h and the noise factors c per row, and their linear sensitivities."""

    h: Array
    c: Array
    dh: Array | None = None
    dc: Array | None = None
