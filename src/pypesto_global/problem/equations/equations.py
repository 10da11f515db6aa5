"""A model as the simulators and the analyses see it: its names, and its equations as a graph."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..lowering.outputs import Channel
from .graph import Expression, Graph


@dataclass(frozen=True)
class Event:
    """Or a switch in a rate, which is an event with no jumps."""

    root: Expression  # The switch is on where this is at least 0, and the event fires as it turns.
    is_on_at_first: bool
    sees_trigger_time: bool  # Else its jumps see what the events before it have left.
    priority: float
    jumps: dict[int, Expression]  # what it adds to each state


@dataclass(frozen=True)
class Equations:
    """They are functions of the time `t`, the states `x` and the inputs `c`.

    The inputs are the parameters, the fixed parameters, a flag for each state that restarts after
    a pre-equilibration, and the switches. A jump also sees the states before its event, as `old`.
    """

    graph: Graph
    n_parameters: int
    first_switch: int
    rates: list[Expression]  # at least one
    starts: list[Expression]
    restarts: list[Expression]  # from the states that a pre-equilibration has left
    observables: list[Expression]
    sigmas: list[Expression]
    events: list[Event]

    @property
    def n_states(self) -> int:
        return len(self.rates)


@dataclass(frozen=True)
class ModelOutline:
    """All that is known of a model without deriving its equations, which takes longer."""

    key: str  # Models with the same key have the same equations.
    parameters: dict[str, float]  # with their defaults; only these can have sensitivities
    fixed: dict[str, float]
    state_ids: tuple[str, ...]
    observable_ids: tuple[str, ...]
    is_dynamic: np.ndarray  # per parameter: whether more than an observable or a sigma has it
    channels: tuple[Channel, ...] | None  # the observables' formulas, where they are known
    has_events: bool
    equations: Callable[[], Equations]  # raises Declined
