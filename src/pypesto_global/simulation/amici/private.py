"""Every use of a name that AMICI keeps private. A test says which one a new version lacks."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import importlib
import re
from collections.abc import Iterator
from importlib import resources
from pathlib import Path
from typing import Any

import libsbml
import numpy as np
import sympy as sp
from lxml import etree

from ...arrays import Array
from ...errors import RunError
from ...problem.lowering import mathml
from ...problem.reading.sbml import parse_xml
from .translation import Translation

NAMES = {
    "_amici": "amici._installation.amici",
    "SymbolId": "amici.constants",
    "contains_periodic_subexpression": "amici._symbolic.de_model_components",
    "smart_jacobian": "amici._symbolic.de_model",
    "csc_matrix": "amici._symbolic.de_model",
    "DEModel.static_indices": "amici._symbolic.de_model",
    "AmiciCxxCodePrinter._get_sym_lines_array": "amici.exporters.sundials.cxxcodeprinter",
    "run_simulation": "amici._installation.amici",
    "run_simulations": "amici._installation.amici",
    "ExpDataPtrVector": "amici._installation.amici",
    "DoubleVector": "amici._installation.amici",
    "ParameterMapping": "amici.sim._parameter_mapping",
    "ParameterMappingForCondition": "amici.sim._parameter_mapping",
}
_Pointers = ctypes.c_size_t * 2


def _place_of(name: str) -> tuple[Any, str]:
    *classes, own = name.split(".")
    return functools.reduce(getattr, classes, importlib.import_module(NAMES[name])), own


@functools.cache
def private(name: str) -> Any:
    try:
        return getattr(*_place_of(name))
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


def sbml_importer(model: Any) -> Any:
    """One that reads formulas our way, and lets a sigma be another observable."""
    from amici import SbmlImporter

    events = model.getListOfEvents()
    jumping = {own.getVariable() for event in events for own in event.getListOfEventAssignments()}

    class Importer(SbmlImporter):  # type: ignore[misc]
        def _process_log_likelihood(self, sigmas: Any, *rest: Any, **options: Any) -> None:
            super()._process_log_likelihood({}, *rest, **options)
            entries = self._symbols[private("SymbolId").SIGMAY]
            for name, entry in entries.items() if sigmas else ():
                entry["value"] = self._sympify(sigmas[name.name.removeprefix("sigma_")])

        def _make_initial(self, formula: Any) -> Any:
            """AMICI 1.2 lets an initial value follow a parameter that an event sets later."""
            is_state = self._is_rate_rule_target  # type: ignore[has-type]
            self._is_rate_rule_target = lambda own: own.getId() in jumping or is_state(own)
            try:
                return super()._make_initial(formula)
            finally:
                self._is_rate_rule_target = is_state

        def _sympify(self, formula: Any, *rest: Any, **options: Any) -> Any:
            is_trigger = isinstance(formula, libsbml.Trigger)
            self._mathml_parser.parse_str = functools.partial(self._translate, is_trigger)
            return super()._sympify(formula, *rest, **options)

        def _translate(self, is_trigger: bool, text: str) -> Any:
            translation, node = Translation(self._special, True), parse_xml(text)[0]
            if is_trigger:
                return sp.Ge(translation.root(node), 0, evaluate=False)
            return translation.value(node)

        def _special(self, node: Any) -> Any:
            text = etree.tostring(mathml.group("math", node), encoding="unicode")
            return type(self._mathml_parser).parse_str(self._mathml_parser, text)

    return Importer(model)


@contextlib.contextmanager
def replaced(name: str, replacement: Any) -> Iterator[None]:
    original = private(name)
    setattr(*_place_of(name), replacement)
    try:
        yield
    finally:
        setattr(*_place_of(name), original)


def without_explicit_roots() -> contextlib.AbstractContextManager[None]:
    """Leaves all switches to the integrator's root finder.

    A switch whose time AMICI can solve for is thrown the wrong way in a pre-equilibration.
    """
    return replaced("contains_periodic_subexpression", lambda *_: True)


def installation() -> tuple[Path, Path]:
    """The folder with AMICI's headers and CMake files, and the library of its simulator."""
    library = Path(private("_amici").__file__)
    return library.parent, library


_EVENT_METHODS = """
    std::unique_ptr<Solver> create_solver() override {{
        return std::make_unique<CloseRootSolver<{solver}>>();
    }}

    // After a pre-equilibration, AMICI sets its switches from the states before their restart.
    std::vector<realtype> restarted_, before_restart_;
    void froot(realtype t, AmiVector const& x, AmiVector const& dx, gsl::span<realtype> root)
        override {{
        if (!restarted_.empty() && before_restart_.empty()) before_restart_ = x.get_vector();
        if (!restarted_.empty() && before_restart_ != x.get_vector()) restarted_.clear();
        if (restarted_.empty()) return {model}::froot(t, x, dx, root);
        AmiVector states(x);
        std::ranges::copy(restarted_, states.data());
        {model}::froot(t, states, dx, root);
    }}
"""


def repair_events(header: Path) -> None:
    """Give the model of this generated header the solver of close_roots.h, and right restarts."""
    text, clone = header.read_text(), "    amici::Model *clone() const override {"
    if clone not in text:
        raise RunError("This version of AMICI writes its models in a form that is not known.")
    is_dae = "amici::Model_DAE" in text
    methods = _EVENT_METHODS.format(
        solver="IDASolver" if is_dae else "CVodeSolver",
        model="Model_DAE" if is_dae else "Model_ODE",
    )
    text = re.sub(
        r"\bx0_fixedParameters_\w+\((x0_fixedParameters),[^;]*;",
        r"\g<0> restarted_.assign(\1, \1 + nx_solver); before_restart_.clear();",
        text,
    )
    text = re.sub(r"void fx0\([^)]*\) override \{", r"\g<0> restarted_.clear();", text)
    solver = resources.files(__package__).joinpath("close_roots.h").read_text()
    header.with_name("close_roots.h").write_text(solver)
    header.write_text('#include "close_roots.h"\n' + text.replace(clone, methods + clone))
