"""Every use of a name that AMICI keeps private. A test says which one a new version lacks."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import importlib
from collections.abc import Iterator
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
import sympy as sp

from ..arrays import Array
from ..errors import RunError

NAMES = {
    "_amici": "amici._installation.amici",
    "SymbolId": "amici.constants",
    "contains_periodic_subexpression": "amici._symbolic.de_model_components",
    "run_simulation": "amici._installation.amici",
    "run_simulations": "amici._installation.amici",
    "ExpDataPtrVector": "amici._installation.amici",
    "DoubleVector": "amici._installation.amici",
    "ParameterMapping": "amici.sim._parameter_mapping",
    "ParameterMappingForCondition": "amici.sim._parameter_mapping",
}
_Pointers = ctypes.c_size_t * 2


@functools.cache
def private(name: str) -> Any:
    try:
        return getattr(importlib.import_module(NAMES[name]), name)
    except (ImportError, AttributeError) as error:
        raise RunError(f"This version of AMICI lacks {NAMES[name]}.{name}.") from error


def run_bare(solver: Any, edatas: list[Any], model: Any, threads: int = 1) -> Any:
    """AMICI's public run functions log each failure and wrap each result, at a cost."""
    if threads > 1 and len(edatas) > 1:
        pointers = private("ExpDataPtrVector")(edatas)
        return private("run_simulations")(solver, pointers, model, False, threads)
    return (private("run_simulation")(solver, edata, model) for edata in edatas)


def view(vector: Any) -> Array:
    """The numbers of a C++ vector, valid while its owner lives.

    numpy would fetch them one at a time, and AMICI's own `stdVec2ndarray` crashes in 1.1.0. Every
    C++ library starts a vector with pointers to its first and past its last element.
    """
    if isinstance(vector, private("DoubleVector")) and (size := len(vector)):
        begin, end = _Pointers.from_address(int(vector.this))
        if end - begin == 8 * size:
            return np.frombuffer(memoryview((ctypes.c_double * size).from_address(begin)))
    return np.asarray(vector)


class _Floor(sp.Function):  # type: ignore[misc]
    """AMICI refuses sympy's. Where this one's argument moves, a counter has taken its place."""

    is_real = True

    @classmethod
    def eval(cls, argument: sp.Expr) -> sp.Expr | None:
        return sp.floor(argument) if argument.is_number else None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.Zero

    def _cxxcode(self, printer: Any) -> str:
        return f"std::floor({printer._print(self.args[0])})"


def sbml_importer(model: Any) -> Any:
    """One that lets a sigma be another observable, which AMICI's simulator can handle."""
    from amici import SbmlImporter

    class Importer(SbmlImporter):  # type: ignore[misc]
        def _process_log_likelihood(self, sigmas: Any, *rest: Any, **options: Any) -> None:
            super()._process_log_likelihood({}, *rest, **options)
            entries = self._symbols[private("SymbolId").SIGMAY]
            for name, entry in entries.items() if sigmas else ():
                entry["value"] = self._sympify(sigmas[name.name.removeprefix("sigma_")])

    importer = Importer(model)
    # As fractions, decimal powers grow beyond what C++ holds.
    parser = importer._mathml_parser
    parser.floats_as_rationals = False
    parse = parser.parse_str
    parser.parse_str = lambda text: (
        parse(text).replace(sp.floor, _Floor).replace(sp.ceiling, lambda x: -_Floor(-x))
    )
    return importer


@contextlib.contextmanager
def without_explicit_roots() -> Iterator[None]:
    """Leaves all switches to the integrator's root finder.

    A switch whose time AMICI can solve for is thrown the wrong way in a pre-equilibration.
    """
    name = "contains_periodic_subexpression"
    module, original = importlib.import_module(NAMES[name]), private(name)
    setattr(module, name, lambda *_: True)
    try:
        yield
    finally:
        setattr(module, name, original)


def installation() -> tuple[Path, Path]:
    """The folder with AMICI's headers and CMake files, and the library of its simulator."""
    library = Path(private("_amici").__file__)
    return library.parent, library


def allow_close_roots(header: Path) -> None:
    """Give the model of this generated header the solver of close_roots.h."""
    text, clone = header.read_text(), "    amici::Model *clone() const override {"
    if clone not in text:
        raise RunError("This version of AMICI writes its models in a form that is not known.")
    base = "IDASolver" if "amici::Model_DAE" in text else "CVodeSolver"
    factory = (
        "    std::unique_ptr<Solver> create_solver() override {\n"
        f"        return std::make_unique<CloseRootSolver<{base}>>();\n    }}\n"
    )
    solver = resources.files(__package__).joinpath("close_roots.h").read_text()
    header.with_name("close_roots.h").write_text(solver)
    header.write_text('#include "close_roots.h"\n' + text.replace(clone, factory + clone))
