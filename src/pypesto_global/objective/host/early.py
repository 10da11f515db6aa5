"""Stand-ins for AMICI's model and solver, with which a search begins while those are compiled.

They answer what AMICI's sources tell, which is enough to set up the generated simulator. Any other
use waits for the real object, so the worst that it can do is to lose the head start.
"""

from __future__ import annotations

import functools
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import amici.sim.sundials as sundials
import numpy as np

from ...kernel.binding import pointer_to
from ...problem.lowering.lowered_model import LoweredModel
from ...simulation.amici.equations import size_in
from ...simulation.amici.module import begin_module
from ...simulation.amici.sources import default_values, names_in_model
from ...simulation.generated.library import generated_model

# All that the generated simulator takes from a solver. A trial simulation may still change them.
_SETTINGS = (
    "get_absolute_tolerance",
    "get_relative_tolerance",
    "get_relative_tolerance_steady_state",
    "get_max_steps",
)


class StandIn:
    def __init__(self, known: dict[str, Any], make: Callable[[], Any]) -> None:
        self._known, self._make = known, make

    @functools.cached_property
    def real(self) -> Any:
        return self._make()

    def clone(self) -> Any:
        return self.real.clone() if "real" in vars(self) else StandIn(self._known, self._make)

    def __getattr__(self, name: str) -> Any:
        if "real" not in vars(self) and (answer := self._known.get(name)) is not None:
            return answer
        return getattr(self.real, name)  # SWIG asks for `this`, so it can be passed to AMICI too.


class EarlyModel:
    def __init__(self, lowered_model: LoweredModel, name: str, n_conditions: int) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="pypesto-global-")
        self.build = begin_module(lowered_model, name, folder := Path(self._folder.name))
        self._of_model, self._of_solver = _outline(folder, name, n_conditions), dict[str, Any]()
        self.model = StandIn(self._of_model, self._real_model)
        self._lock, self._solver = threading.Lock(), None

    def _real_model(self) -> Any:
        return self.build.result().get_model().clone()

    def solver(self, configure: Callable[[Any, Any], Any]) -> StandIn:
        """`configure` gets a new solver and the model, or None while there is none to simulate."""
        self._configure, self._foreseen = configure, configure(sundials.CVodeSolver(), None)
        known = (*_SETTINGS, "get_sensitivity_method")
        self._of_solver |= {name: getattr(self._foreseen, name) for name in known}
        return StandIn(self._of_solver, self._real_solver)

    def _real_solver(self) -> Any:
        with self._lock:
            if self._solver is None:
                model = self._real_model()
                self._solver = self._configure(model.create_solver(), model)
            return self._solver.clone()

    def hand_over(self, objective: Any) -> bool:
        """Waits, and puts the real objects in. Returns whether the solver is as was foreseen."""
        objective.amici_model, objective.amici_solver = self._real_model(), self._real_solver()
        self._of_model.clear()  # Copies of the stand-ins live on, and now ask the real ones.
        self._of_solver.clear()
        return all(
            getattr(self._solver, name)() == getattr(self._foreseen, name)() for name in _SETTINGS
        )


def _outline(folder: Path, name: str, n_conditions: int) -> dict[str, Any]:
    """AMICI's getters, for a model as it is made."""
    size = functools.partial(size_in, (folder / f"{name}.h").read_text())
    fixed, free = default_values(folder, name)

    def initial_state() -> np.ndarray:
        states = np.empty(max(size("nx_rdata"), 1))
        inputs = np.r_[free, fixed, np.zeros(size("nx_rdata"))]
        generated_model(folder, name, n_conditions).initial_state(
            pointer_to(inputs), pointer_to(states)
        )
        return states

    kinds = ("free_parameter", "fixed_parameter", "state", "observable")
    answers: dict[str, Any] = {
        f"get_{kind}_ids": names_in_model(folder, name, kind) for kind in kinds
    }
    answers |= {
        "get_name": name,
        "get_second_order_mode": sundials.SecondOrderMode.none,
        "get_free_parameters": free,
        "get_fixed_parameters": fixed,
        "get_state_is_non_negative": (),
        "get_steadystate_mask": (),
        "has_custom_initial_state": False,
    }
    return (
        {getter: functools.partial(answers.get, getter) for getter in answers}
        | {count: size(count) for count in ("nx_rdata", "nx_solver", "nz", "nspl")}
        | {"get_initial_state": initial_state}
        | {"module": SimpleNamespace(__file__=folder / name / "__init__.py")}
    )
