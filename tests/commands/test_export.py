import json
import shutil

import numpy as np
import pandas as pd
import petab.v1 as petab
import pytest
import roadrunner
import small
from helpers import ROOT, copy_of, shared

from pypesto_global import fit, load_petab
from pypesto_global.commands.check import check
from pypesto_global.commands.main import main


@pytest.mark.parametrize(
    "keywords",
    [
        {"periods": {-2: {"A": 3}, -1: {"supply": 4}, 1: {"A": "A / 2"}}},
        {"periods": {-np.inf: {}, 0: {"supply": 1}}, "events": [("supply < 1.5", "A", "A + 1")]},
        {"before": {"A": 5}, "initial": {"total": "2 * A"}, "formula": "A / total"},
    ],
)
def test_the_fitted_model_starts_where_the_simulation_is_at_time_zero(keywords, tmp_path):
    values, data = {"A": 1, "k": 0.5, "supply": 2, "total": 1}, {0: 1, 0.5: 2, 3: 1}
    folder = small.write(tmp_path / "problem", {"A": "supply - k * A"}, values, data, **keywords)
    best = fit(folder, max_evals=30, seed=0, out=(out := tmp_path / "out")).optimize_result[0]
    assert check(load_petab(out / "fitted"), False)["fval"] == pytest.approx(best.fval, rel=1e-6)
    runner = roadrunner.RoadRunner(str(out / "fitted.xml"))
    found = runner.simulate(times=list(data), selections=["y"]).ravel()
    expected = pd.read_csv(out / "simulations.tsv", sep="\t")["simulation"]
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_petab_accepts_the_fitted_problem_and_plots_the_simulations(tmp_path):
    from petab.v1.visualize import plot_problem

    fit(shared("petab-collection/Fujita_SciSignal2010"), max_evals=200, seed=0, out=tmp_path)
    tables = petab.Problem.from_yaml(next((tmp_path / "fitted").glob("*.yaml")))
    assert not petab.lint_problem(tables)
    assert len(plot_problem(tables, petab.get_simulation_df(tmp_path / "simulations.tsv"))) == 3


def test_all_commands_work_on_a_folder_that_was_sent_away(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fit(copy_of("alpha_pinene", tmp_path / "problem"), max_evals=400, seed=0, out="here")
    shutil.rmtree("problem")
    shutil.move("here", "there")
    shutil.copytree(ROOT / "tests/stored/folder-1", "old")
    assert main(["predict", "old", "--problem", "alpha_pinene"]) == 0
    assert main(["report", "old", "--problem", "alpha_pinene"]) == 0
    assert main(["profile", "there", "--parameters", "p1"]) == main(["report", "there"]) == 0
    pd.read_csv("there/fitted/measurements.tsv", sep="\t")[:3].to_csv("new.csv", index=False)
    assert main(["predict", "there", "--intervals", "new.csv", "--out", "found.tsv"]) == 0
    assert "on 3 measurements" in capsys.readouterr().out and (tmp_path / "found.svg").exists()
    assert main(["predict", "there", "found.tsv", "--out", "found.tsv"]) == 2
    assert main(["compare", "there", "old", "--json"]) == 0
    ranking = json.loads(capsys.readouterr().out)
    assert [(row["n_parameters"], row["n_data"]) for row in ranking] == [(5, 40)] * 2
    assert {row["folder"] for row in ranking} == {"there", "old"} and ranking[0]["aic"] <= ranking[
        1
    ]["aic"]
