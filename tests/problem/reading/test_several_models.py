"""PEtab 2 problems with several models, against closed forms."""

import json

import numpy as np
import pandas as pd
import pytest
import small
import yaml
from helpers import edit

from pypesto_global import InputError, fit, load_petab, predict, profile
from pypesto_global.commands.main import main

TIMES = np.array([1.0, 2.0, 4.0])


def truths(k, v):
    """A decay from a dose of 5, and a supply that was doubled. They share k."""
    return 5 * np.exp(-k * TIMES), 2 * v / k * (1 - np.exp(-k * TIMES))


@pytest.fixture
def folder(tmp_path):
    data = [dict(zip(TIMES, y + 0.01 * np.cos(TIMES), strict=True)) for y in truths(0.3, 0.7)]
    small.write(
        tmp_path / "decay",
        {"A": "-k * A"},
        {"A": 8, "k": 1},
        data[0],
        noise=0.1,
        periods={0: {"A": 5}},
    )
    values = {"B": 0, "k": 1, "v": 1, "u": 1}
    keywords = {"formula": "B", "estimate": ["k", "v"], "periods": {0: {"u": 2}}, "noise": 0.1}
    small.write(tmp_path, {"B": "u * v - k * B"}, values, data[1], **keywords)

    def other(kind):
        return pd.read_csv(tmp_path / "decay" / f"{kind}.tsv", sep="\t")

    edit(tmp_path / "condition.tsv", lambda table: pd.concat([table, other("condition")]))
    seen = other("observable").assign(observableId="left")
    edit(tmp_path / "observable.tsv", lambda table: pd.concat([table, seen]))
    rows = other("measurement").assign(observableId="left", modelId="decay")
    edit(
        tmp_path / "measurement.tsv", lambda table: pd.concat([table.assign(modelId="model"), rows])
    )
    index = yaml.safe_load((tmp_path / "problem.yaml").read_text())
    index["model_files"]["decay"] = {"location": "decay/model.xml", "language": "sbml"}
    (tmp_path / "problem.yaml").write_text(yaml.safe_dump(index))
    return tmp_path


def test_the_likelihood_is_the_sum_over_the_models(folder):
    problem = load_petab(folder)
    gaps = np.hstack(truths(0.5, 0.2)) - np.hstack(truths(0.3, 0.7)) - 0.01 * np.cos([*TIMES] * 2)
    expected = gaps @ gaps / 0.02 + 6 * np.log(0.1 * np.sqrt(2 * np.pi))
    assert problem.objective(np.array([0.5, 0.2])) == pytest.approx(expected, rel=1e-6)
    result = fit(problem, seed=0)
    np.testing.assert_allclose(result.optimize_result[0].x, [0.3, 0.7], rtol=0.02)
    assert result.optimize_result[0].simulator == "generated"
    assert (profile(problem, result)["verdict"] == "identifiable").all()
    with pytest.raises(InputError, match="one model"):
        predict(problem, result)


def test_the_commands_take_it(folder, capsys):
    assert main(["check", str(folder), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["n_measurements"] == 6
    assert main(["fit", str(folder), "--out", str(folder / "run")]) == 0
    assert main(["profile", str(folder / "run")]) == 0
    page = (folder / "run/report.html").read_text()
    assert "Data and fit" in page and "could not" not in page


@pytest.mark.parametrize(
    "file, change, words",
    [
        ("measurement", {"modelId": ""}, "column modelId: the cell is empty"),
        ("measurement", {"modelId": "decai"}, "Did you mean 'decay'"),
        ("condition", {"targetId": "w"}, "'w' is not in the model"),
    ],
)
def test_a_fault_is_named(file, change, words, folder):
    edit(folder / f"{file}.tsv", lambda table: table.assign(**change))
    with pytest.raises(InputError, match=words):
        load_petab(folder)
