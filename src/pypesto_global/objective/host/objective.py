"""pyPESTO's AMICI objective, made fit to travel between processes.

pyPESTO and AMICI pickle solver settings through HDF5, which AMICI as built by pip usually lacks.
"""

from __future__ import annotations

import copyreg
import io
from typing import Any

import amici.sim.sundials as sundials
import cloudpickle
from pypesto.C import MODE_FUN
from pypesto.objective import AggregatedObjective, AmiciObjective
from pypesto.objective.amici.amici_calculator import AmiciCalculator, AmiciCalculatorPetabV2

from ...problem.description import Description
from .calculator import PetabCalculator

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
    return with_settings(_new_solver(class_name), settings)


def with_settings(solver: Any, settings: dict[str, Any]) -> Any:
    for setter, value in settings.items():
        getattr(solver, setter)(value)
    return solver


def _reduce_solver(solver: Any) -> tuple[Any, ...]:
    return _restore_solver, (solver.get_class_name(), solver_settings(solver))


class PetabObjective(AmiciObjective):
    def check_mode(self, mode: str) -> bool:
        """A censored measurement has no residual."""
        return mode == MODE_FUN or (
            super().check_mode(mode) and not getattr(self.calculator, "censored", None)
        )

    def __getstate__(self) -> dict[str, Any]:
        state = {key: value for key, value in vars(self).items() if key not in _HANDLES}
        return state | {
            "solver": solver_settings(self.amici_solver),
            "model": sundials.get_model_settings(self.amici_model),
            "edatas": list(self.edatas),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.amici_model = state["amici_object_builder"].create_model()
        self.amici_solver = with_settings(self.amici_model.create_solver(), state.pop("solver"))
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


def summands(objective: Any) -> list[Any]:
    """The objectives that this one is the sum of; else itself."""
    is_sum = type(objective).call_unprocessed is AggregatedObjective.call_unprocessed
    if not is_sum or _hands_on_subsets(objective):
        return [objective]
    return [summand for part in objective._objectives for summand in summands(part)]


def _hands_on_subsets(objective: Any) -> bool:
    """From pyPESTO 0.8 on, a summand may take only some of the parameters, or another order."""
    chosen = getattr(objective, "_x_indices", None) or ()
    return any(list(own) != list(range(len(objective._x_names))) for own in chosen)


def amici_parts(objective: Any) -> list[AmiciObjective]:
    """Those that take the whole vector of parameters."""
    if _hands_on_subsets(objective):
        return []
    if isinstance(objective, AmiciObjective):
        return [objective]
    return [found for part in getattr(objective, "_objectives", []) for found in amici_parts(part)]


def amici_part(objective: Any) -> AmiciObjective | None:
    """The one AMICI objective in an objective, which priors wrap in an aggregate."""
    found = amici_parts(objective)
    return found[0] if len(found) == 1 else None


def is_plain_likelihood(objective: Any) -> bool:
    """Whether no code of a subclass or of another calculator adds to AMICI's likelihood."""
    return type(objective).call_unprocessed is AmiciObjective.call_unprocessed and type(
        objective.calculator
    ) in (AmiciCalculator, AmiciCalculatorPetabV2, PetabCalculator)


def description_of(objective: Any) -> Description | None:
    """Of the problem for which `load_petab` compiled the objective's model."""
    found = getattr(getattr(objective, "amici_object_builder", None), "description", None)
    return found if isinstance(found, Description) else None


def host_tables(objective: Any) -> Any:
    """petab's own problem, of an objective that pyPESTO's importer made from SBML; else None."""
    if description_of(objective):
        return None
    holders = objective, objective.amici_object_builder
    tables = next(filter(None, (getattr(own, "petab_problem", None) for own in holders)), None)
    return tables if tables is not None and tables.model.type_id == "sbml" else None


def is_roadrunner(objective: Any) -> bool:
    return any(kind.__name__ == "RoadRunnerObjective" for kind in type(objective).__mro__)
