"""Says which private name is gone when AMICI changes."""

import contextlib
import re

import libsbml
import pytest
import small
from amici import SbmlImporter
from helpers import ROOT

from pypesto_global.objective.host.objective import description_of
from pypesto_global.problem.reading.index import find_yaml
from pypesto_global.simulation.amici import derivation
from pypesto_global.simulation.amici.private import NAMES, private, view


@pytest.mark.parametrize("name", NAMES)
def test_amici_still_has(name):
    assert private(name)


@pytest.mark.parametrize(
    "name", ["_mathml_parser", "_symbols", "_sympify", "_process_log_likelihood"]
)
def test_amicis_importer_still_has(name):
    document = libsbml.readSBML(str(find_yaml("alpha_pinene").with_name("model.xml")))
    assert hasattr(SbmlImporter(document.getModel()), name)


def test_a_vector_is_read_in_place():
    vector = private("DoubleVector")([1.0, 2.0])
    numbers = view(vector)
    numbers[1] = 5.0
    assert list(vector) == [1.0, 5.0]


def test_no_other_file_imports_a_private_part_of_amici():
    pattern = re.compile(r"\bamici(\.\w+)*\._")
    users = [file.name for file in ROOT.glob("src/**/*.py") if pattern.search(file.read_text())]
    assert users == ["private.py"]


def test_the_shortcuts_for_large_models_change_no_code(tmp_path, monkeypatch):
    problem = small.load(
        tmp_path / "problem",
        {"A": "k - m * A * B", "B": "A - exp(k) * B"},
        {"A": 0, "B": 1, "k": 1, "m": 2},
        {1: 1},
        estimate=["k", "m"],
        events=[("A > 0.5", "A", "0")],
    )
    texts = []
    for name in ("ours", "plain"):
        (folder := tmp_path / name).mkdir()
        derivation.write_sources(description_of(problem.objective).lowered, "model", folder)
        texts.append({file.name: file.read_text() for file in folder.glob("*.cpp")})
        monkeypatch.setattr(derivation, "for_any_size", contextlib.nullcontext)
    assert texts[0] == texts[1] and "deltasx.cpp" in texts[0]
