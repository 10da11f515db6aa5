import json
import shutil

import numpy as np
import pandas as pd
import petab.v1 as petab
import pytest
import roadrunner
from helpers import ROOT, copy_of, shared
from referee.generator import write_problem

from pypesto_global import fit, load_petab
from pypesto_global.cli.main import main
from pypesto_global.models.load import study_of
from pypesto_global.runs.check import check


@pytest.mark.parametrize("seed", range(8))
def test_the_fitted_problem_and_model_reproduce_the_fit(seed, tmp_path):
    problem, out = load_petab(write_problem(seed, tmp_path / "problem")), tmp_path / "out"
    best = fit(problem, max_evals=12, seed=0, out=out).optimize_result[0]
    assert check(load_petab(out / "fitted"), False)["fval"] == pytest.approx(best.fval, rel=1e-6)
    study, table = study_of(problem), pd.read_csv(out / "simulations.tsv", sep="\t")
    first = next(iter(study.experiments.values()))
    rows = table[[m.experiment == first.id and m.time < np.inf for m in study.measurements]]
    runner, now, compared = roadrunner.RoadRunner(str(out / "fitted.xml")), first.start, 0
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-10, 1e-14
    for row in rows.sort_values("time").itertuples():
        if row.time > now:  # just past it, where the changes of that time have been made
            runner.simulate(now, now := row.time + 1e-10, 2)
        if row.observableId in runner.model.getGlobalParameterIds():
            compared += 1
            assert runner[row.observableId] == pytest.approx(row.simulation, rel=1e-4, abs=1e-8)
    assert compared or rows["observableParameters"].nunique() > 1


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
