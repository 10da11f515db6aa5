"""pyPESTO's AMICI objective, made fit to travel between processes.

pyPESTO and AMICI pickle solver settings through HDF5, which AMICI as built by pip usually lacks.
"""

from __future__ import annotations

import copyreg
import io
from typing import Any

import amici.sim.sundials as sundials
import cloudpickle
from pypesto.objective import AmiciObjective
from pypesto.objective.amici.amici_calculator import AmiciCalculator, AmiciCalculatorPetabV2

_HANDLES = ("amici_model", "amici_solver", "edatas")


def solver_settings(solver: Any) -> dict[str, Any]:
    """The settings that differ from what a new solver would have after the ones before them.

    Some getters, such as the sensitivity tolerances, report another setting until they are set.
    """
    probe, settings = _new_solver(solver.get_class_name()), {}
    for getter in sorted((name for name in dir(probe) if name.startswith("get_")), key=len):
        setter = "set_" + getter[4:]
        if (
            hasattr(probe, setter)
            and (value := getattr(solver, getter)()) != getattr(probe, getter)()
        ):
            getattr(probe, setter)(value)
            settings[setter] = value
    return settings


def _new_solver(class_name: str) -> Any:
    return getattr(sundials, class_name)()


def _restore_solver(class_name: str, settings: dict[str, Any]) -> Any:
    solver = _new_solver(class_name)
    for setter, value in settings.items():
        getattr(solver, setter)(value)
    return solver


def _reduce_solver(solver: Any) -> tuple[Any, ...]:
    return _restore_solver, (solver.get_class_name(), solver_settings(solver))


class PetabObjective(AmiciObjective):
    def __getstate__(self) -> dict[str, Any]:
        state = {key: value for key, value in vars(self).items() if key not in _HANDLES}
        return state | {
            "solver": _reduce_solver(self.amici_solver)[1],
            "model": sundials.get_model_settings(self.amici_model),
            "edatas": list(self.edatas),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.amici_solver = _restore_solver(*state.pop("solver"))
        self.amici_model = state["amici_object_builder"].create_model()
        sundials.set_model_settings(self.amici_model, state.pop("model"))
        _set_attributes(self, state)

    def update_from_problem(self, *args: Any, **kwargs: Any) -> None:
        super().update_from_problem(*args, **kwargs)
        # AMICI warns on every call about a parameter that no measured experiment uses.
        used = self.parameter_mapping.free_symbols
        self._fixed_parameter_ids = [name for name in self.x_ids if name not in used]


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, sundials.Solver | sundials.SolverPtr):
            return _reduce_solver(value)
        if isinstance(value, AmiciObjective) and not isinstance(value, PetabObjective):
            blank = copyreg.__newobj__  # type: ignore[attr-defined]
            return blank, (type(value),), vars(value), None, None, _set_attributes
        return super().reducer_override(value)


def _set_attributes(target: Any, attributes: dict[str, Any]) -> None:
    vars(target).update(attributes)


def dumps(value: Any) -> bytes:
    """Pickle for a worker: also lambdas, notebook code, and objectives from pyPESTO's importer."""
    buffer = io.BytesIO()
    _Pickler(buffer).dump(value)
    return buffer.getvalue()


def amici_part(objective: Any) -> AmiciObjective | None:
    """The AMICI objective in an objective, which priors wrap in an aggregate."""
    parts = getattr(objective, "_objectives", [objective])
    found = [part for part in parts if isinstance(part, AmiciObjective)]
    return found[0] if len(found) == 1 else None


def is_plain_likelihood(objective: AmiciObjective) -> bool:
    """Whether no code of a subclass or of another calculator adds to AMICI's likelihood."""
    return type(objective).call_unprocessed is AmiciObjective.call_unprocessed and type(
        objective.calculator
    ) in (AmiciCalculator, AmiciCalculatorPetabV2)
