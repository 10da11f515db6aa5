"""Our own equations against the time courses of the SBML Test Suite.

The sample runs by default. PYPESTO_GLOBAL_SBML_CASES names a folder with other cases to run.
"""

import math
import os
import re
from pathlib import Path

import libsbml
import numpy as np
import pandas as pd
import pytest
from helpers import DATA_VARIABLE
from referee.generator import write_files

from pypesto_global import InputError
from pypesto_global.objective.host.load import builders_for, problem_of
from pypesto_global.objective.host.measurements import simulated_rows
from pypesto_global.objective.likelihood.routes import Route, Trust, on_generated_code
from pypesto_global.optimization.head_start import described_problem
from pypesto_global.problem.equations.graph import Declined
from pypesto_global.problem.reading.reader import read_studies

SAMPLE = Path(os.environ.get(DATA_VARIABLE, "no data")) / "sbml-test-suite"
MODELS = sorted(Path(os.environ.get("PYPESTO_GLOBAL_SBML_CASES", SAMPLE)).rglob("*-sbml-l3*.xml"))
CASES = {path.parent.name: path for path in MODELS}
# What AMICI cannot simulate, in the words of the refusals.
LACKING = "delay|fast reaction|priorit|persistent|algebraic|hierarchical|other files|reserved name"


def as_problem(path, folder):
    """The expected values are its measurements. Returns them, and their tolerances."""
    document, stem = libsbml.readSBML(str(path)), path.name.partition("-")[0]
    lines = (path.parent / f"{stem}-settings.txt").read_text().replace(" ", "").splitlines()
    settings = dict(line.split(":") for line in lines if ":" in line)
    names, model = settings["variables"].split(","), document.getModel()
    if not settings["steps"]:
        pytest.skip("no time course: it is a case of flux balance analysis")
    table = pd.read_csv(path.parent / f"{stem}-results.csv", skipinitialspace=True).astype(float)
    table.columns = ["time", *(f"seen_{n}" for n in range(len(names)))]
    rows = table.melt("time", var_name="observableId", value_name="measurement")
    rows = rows[np.isfinite(rows["measurement"])].assign(simulationConditionId="only")

    def formula(name):
        if (species := model.getSpecies(name)) is None:
            return name
        place = model.getCompartment(species.getCompartment())
        is_amount = species.getHasOnlySubstanceUnits() or place.getSpatialDimensionsAsDouble() == 0
        return f"{name} * {place.getId()}^({(name in settings['amount'].split(',')) - is_amount})"

    shift = {"parameterScale": "lin", "lowerBound": -1, "upperBound": 1, "nominalValue": 0}
    tables = {
        "condition": [{"conditionId": "only"}],
        "parameter": [{"parameterId": "shift_", "estimate": 1} | shift],
        "observable": [
            {"observableId": seen, "observableFormula": f"{formula(n)} + shift_", "noiseFormula": 1}
            for seen, n in zip(table.columns[1:], names, strict=True)
        ],
        "measurement": rows.to_dict("records"),
    }
    if rows.empty:
        pytest.skip("refused: none of its values is finite")
    write_files(folder, document, tables)
    (folder / "model.xml").write_bytes(path.read_bytes())
    expected = rows["measurement"].to_numpy()
    return expected, float(settings["absolute"]) + float(settings["relative"]) * np.abs(expected)


def simulated(folder):
    """By the generated simulator, or by AMICI for a model that it declines."""
    (builder,) = builders_for(read_studies(folder), {})
    problem = described_problem(builder, pytest.fail)
    try:
        model = on_generated_code(problem, Route(closed_forms=False), Trust.ALL)
    except Declined as reason:
        return simulated_rows(problem_of([builder]).objective, np.zeros(1))[0], f"AMICI: {reason}"
    y = model.predict(np.zeros(1)).y
    return y[np.argsort(model.design.measurement_numbers)], "generated"


@pytest.mark.parametrize("case", CASES)
def test_a_case_is_right_or_refused_by_name(case, tmp_path, record_property):
    expected, allowed = as_problem(CASES[case], tmp_path)
    try:
        found, simulator = simulated(tmp_path)
    except InputError as error:
        assert re.search(LACKING, str(error), re.I)
        pytest.skip(f"refused: {re.search(LACKING, str(error), re.I)[0].lower()}")
    record_property("simulator", simulator)
    errors = np.abs(found - expected) / np.maximum(allowed, 1e-9)
    # A steep rise may put single points a little outside.
    assert math.sqrt(np.mean(errors**2)) <= 1, simulator
