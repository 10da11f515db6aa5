"""Describes a problem's experiments to the integrator that was generated for its model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...arrays import Array
from ...kernel.binding import ffi, lib, structure
from ...problem.equations.graph import Declined
from ..amici.steady_state import SETTLED, TIGHTER
from ..amici.tolerances import ABSOLUTE_SHARE, smallest_resolved, typical_size
from ..design import Design
from ..interface import Accuracy, Demand
from ..layout import Layout
from ..runs import SimulationRun
from .library import generated_model

# The relative tolerance of the states and of their sensitivities, and the step limit. A point that
# needs more steps is usually about to fail.
LEVELS = {
    Accuracy.ROUGH: (1e-3, 0.0, 800),
    Accuracy.FINE: (1e-5, 0.0, 10_000),
    Accuracy.FULL: (1e-7, 1e-3, math.inf),
}
TAPE_SIZE = 2**23  # numbers that adjoints keep at a time: 64 MB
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
        _check_coverage(design)
        assert design.sources
        self.library = generated_model(
            design.sources, design.model.get_name(), len(design.conditions)
        )
        reaches = np.array(ffi.unpack(self.library.reaches_states, len(design.parameter_ids)), bool)
        self.layout = layout = Layout(design, demand, reaches)
        self.mean_sensitivities = float(np.mean(layout.n_lanes))
        model, runs, edatas = design.model, layout.runs, [run.edata for run in layout.runs]
        self.experiments = structure(
            "Experiments",
            layout=layout.structure,
            source=[run.source for run in runs],
            column=layout.places,
            inputs=[_inputs(model, run, run.edata.fixed_parameters) for run in runs],
            inputs_before=[
                _inputs(model, run, run.edata.fixed_parameters_pre_equilibration) for run in runs
            ],
            preequilibration=[
                _preequilibration(run, family) for family in layout.families for run in family
            ],
            start=[edata.t_start for edata in edatas],
            start_before=[
                e.t_start if math.isnan(e.t_start_preeq) else e.t_start_preeq for e in edatas
            ],
            n_lanes=layout.n_lanes,
            is_backward=goes_backward(layout, self.library.n_lanes),
            time=design.times[layout.order],
            observable=design.channels[layout.order],
            tape_size=TAPE_SIZE,
        )
        self.tolerances = _tolerances(design)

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
        return (
            f"the simulation of '{self.layout.runs[run].edata.id}' failed with {_FAILURES[status]}"
        )


def goes_backward(layout: Layout, width: int) -> list[bool]:
    """Per run: whether its Jacobian is cheaper row by row than parameter by parameter.

    A vector of lanes costs about the same both ways, but the way back also has to be recorded.
    """
    lanes, found = iter(layout.n_lanes), []
    for family in layout.families:
        forward = sum(math.ceil(next(lanes) / width) for _ in family)
        noisy = [np.isnan(layout.noise[layout.position[run.rows]]).any() for run in family]
        outputs = [
            len(run.rows) * (1 + is_noisy) for run, is_noisy in zip(family, noisy, strict=True)
        ]
        found += [sum(2 + 1.2 * math.ceil(n / width) for n in outputs) < forward] * len(family)
    return found


def _preequilibration(run: SimulationRun, family: list[SimulationRun]) -> int:
    if not len(run.edata.fixed_parameters_pre_equilibration):
        return lib.NO_PREEQUILIBRATION
    return lib.OWN_PREEQUILIBRATION if run is family[0] else lib.SAME_PREEQUILIBRATION


def _check_coverage(design: Design) -> None:
    model, edatas = design.model, [condition.edata for condition in design.conditions]
    for is_so, reason in (
        (design.sources is None, "AMICI's sources of the model are gone"),
        (any(edata.t_presim > 0 for edata in edatas), "the problem has a presimulation"),
        (any(model.get_state_is_non_negative()), "the model clips its states at zero"),
        (len(model.get_steadystate_mask()), "the model masks states in its steady states"),
        (
            model.has_custom_initial_state()
            or any(len(e.x0) and not len(e.fixed_parameters_pre_equilibration) for e in edatas),
            "the initial states were set by hand",
        ),
    ):
        if is_so:
            raise Declined(reason)


def _inputs(model: Any, run: SimulationRun, fixed: Sequence[float]) -> Array:
    restarts = np.zeros(model.nx_rdata)
    restarts[list(run.edata.reinitialization_state_idxs_sim)] = 1.0
    if run.edata.reinitialize_fixed_parameter_initial_states:
        restarts[:] = 1.0
    return np.r_[run.constants, fixed if len(fixed) else model.get_fixed_parameters(), restarts]


def _tolerances(design: Design) -> Any:
    own = design.solver
    size = typical_size(design.model, [condition.edata for condition in design.conditions])
    size = float(f"{size:.2g}")  # so that the rounding of an initial value changes no seeded run
    size, levels = min(size, smallest_resolved(own)), ffi.new("Tolerances[]", len(LEVELS))
    for accuracy, (relative, slopes, steps) in LEVELS.items():
        level = levels[accuracy]
        level.relative, level.slopes = max(relative, own.get_relative_tolerance()), slopes
        loose = 0.0 if accuracy == Accuracy.FULL else relative * size * ABSOLUTE_SHARE
        level.absolute = max(loose, own.get_absolute_tolerance())
        level.max_steps = int(min(steps, own.get_max_steps()))
        level.steady_rate = own.get_relative_tolerance_steady_state() * (
            TIGHTER if design.settles else 1
        )
        level.drift = SETTLED if design.settles else math.inf
    return levels
