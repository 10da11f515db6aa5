"""Describes a problem's experiments to the integrator that was generated for its model."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...arrays import Array
from ...kernel.binding import ffi, lib, pointer_to, structure
from ..amici.steady_state import SETTLED, TIGHTER
from ..design import Design
from ..interface import Accuracy, Demand
from ..layout import Layout
from ..runs import SimulationRun
from ..sizes import ABSOLUTE_SHARE, smallest_resolved, typical_size
from .library import generated_model

# The relative tolerance of the states and of their sensitivities, and the step limit. A point that
# needs more steps is usually about to fail.
LEVELS = {
    Accuracy.ROUGH: (1e-3, 0.0, 800),
    Accuracy.FINE: (1e-5, 0.0, 10_000),
    Accuracy.FULL: (1e-7, 1e-3, math.inf),
}
TAPE_SIZE = 2**23  # numbers that adjoints keep at a time: 64 MB
SIZE_PER_THREAD = 5000  # a third of a millisecond, below which handing out work costs its gain
_FAILURES = {
    lib.TOO_MANY_STEPS: "too many steps",
    lib.STEP_TOO_SMALL: "a step that is too small",
    lib.NOT_FINITE: "rates that are not finite",
    lib.NO_STEADY_STATE: "no steady state",
    lib.CANCELLED: "an interruption",
}


class GeneratedSimulator:
    """It is only read, so threads may share it."""

    def __init__(self, design: Design, demand: Demand) -> None:
        """Raises Declined."""
        self.library = generated_model(design.model, len(design.conditions))
        reaches = np.array(
            ffi.unpack(self.library.reaches_states, len(design.model.parameters)), bool
        )
        self.layout = layout = Layout(design, demand, reaches)
        self.mean_sensitivities = float(np.mean(layout.n_lanes))
        runs = layout.runs
        is_backward = goes_backward(layout, self.library.n_lanes)
        # In lanes of sensitivities, and for one width, so that it is the same on any machine.
        costs = np.minimum(layout.n_lanes, [8 * _backward_vectors(layout, r, 8) for r in runs])
        self.jacobian_lanes = float(np.mean(costs))
        self.size = self.library.step_size * len(runs) * (1 + self.jacobian_lanes / 8)
        self.most_threads = max(int(self.size / SIZE_PER_THREAD), 1)
        self.experiments = structure(
            "Experiments",
            layout=layout.structure,
            source=[run.source for run in runs],
            column=layout.places,
            inputs=[_inputs(run, run.condition.fixed) for run in runs],
            inputs_before=[_inputs(run, run.condition.fixed_before) for run in runs],
            preequilibration=_preequilibrations(layout),
            start=[run.condition.start for run in runs],
            start_before=[run.condition.start_before for run in runs],
            n_lanes=layout.n_lanes,
            is_backward=is_backward,
            time=design.times[layout.order],
            observable=design.channels[layout.order],
            tape_size=TAPE_SIZE,
            is_divisible=self.most_threads > 1,
        )
        self.tolerances = _tolerances(design, self.library)

    def tighten(self, tolerances: dict[Accuracy, float]) -> None:
        """These levels get the full one's other settings. No thread may be using it."""
        full = self.tolerances[Accuracy.FULL]
        for accuracy, relative in tolerances.items():
            level = self.tolerances[accuracy]
            level.absolute, level.max_steps = full.absolute, full.max_steps
            level.relative, level.slopes = relative, 1e3 * relative

    def handle(self) -> Any:
        """The kernel's Simulator, with a flag of its own to cancel it."""
        return structure(
            "Simulator",
            simulate=self.library.simulate,
            experiments=self.experiments,
            tolerances=self.tolerances,
            cancelled=[0],
        )

    def why_failed(self, status: int, run: int) -> str:
        name = self.layout.runs[run].condition.id
        return f"the simulation of '{name}' failed with {_FAILURES[status]}"


def goes_backward(layout: Layout, width: int) -> list[bool]:
    """Per run: whether its Jacobian is cheaper row by row than parameter by parameter."""
    lanes, found = iter(layout.n_lanes), []
    for family in layout.families:
        forward = sum(math.ceil(next(lanes) / width) for _ in family)
        backward = sum(_backward_vectors(layout, run, width) for run in family)
        found += [backward < forward] * len(family)
    return found


def _backward_vectors(layout: Layout, run: SimulationRun, width: int) -> float:
    """A vector of lanes costs about the same both ways, but the way back has to be recorded."""
    is_noisy = bool(np.isnan(layout.noise[layout.position[run.rows]]).any())
    return 2 + 1.2 * math.ceil(len(run.rows) * (1 + is_noisy) / width)


def _preequilibrations(layout: Layout) -> list[int]:
    found: list[int] = []
    for family in layout.families:
        has_none = family[0].condition.fixed_before is None
        found += [lib.NO_PREEQUILIBRATION if has_none else len(found)] * len(family)
    return found


def _inputs(run: SimulationRun, fixed: Array | None) -> Array:
    condition = run.condition
    return np.r_[run.constants, condition.fixed if fixed is None else fixed, condition.restarts]


def _tolerances(design: Design, library: Any) -> Any:
    own, model, states = design.settings, design.model, np.empty(design.n_states + 1)
    defaults = [*model.parameters.values(), *model.fixed.values(), *np.zeros(len(states))]
    library.initial_state(pointer_to(defaults), pointer_to(states))
    # Rounded, so that the last digit of an initial value changes no seeded run.
    size = float(f"{typical_size(design.data, states[:-1]):.2g}")
    size, levels = min(size, smallest_resolved(own.absolute)), ffi.new("Tolerances[]", len(LEVELS))
    for accuracy, (relative, slopes, steps) in LEVELS.items():
        level = levels[accuracy]
        level.relative, level.slopes = max(relative, own.relative), slopes
        loose = 0.0 if accuracy == Accuracy.FULL else relative * size * ABSOLUTE_SHARE
        level.absolute, level.max_steps = max(loose, own.absolute), int(min(steps, own.max_steps))
        level.steady_rate = own.steady_rate * (TIGHTER if own.settles else 1)
        level.drift = SETTLED if own.settles else math.inf
    return levels
