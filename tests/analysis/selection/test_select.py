import shutil

import pandas as pd
import petab_select
import pypesto.select
import pytest
import yaml
from helpers import host_build, inside, shared

from pypesto_global import ESSOptimizer, InputError, select
from pypesto_global.analysis.selection import selection as walk
from pypesto_global.commands.main import main


def case(number):
    folder = shared(f"petab-select/{number:04}")
    return folder / "petab_select_problem.yaml", yaml.safe_load(
        (folder / "expected.yaml").read_text()
    )


@pytest.mark.parametrize("number", range(1, 10))
def test_the_expected_model_is_chosen(number):
    path, expected = case(number)
    best = select(path, seed=0, cores=2).iloc[0]
    assert best["model_hash"] == expected["model_hash"]
    assert {name: best[name] for name in expected["criteria"]} == pytest.approx(
        expected["criteria"], abs=5e-3
    )


def test_a_killed_run_resumes_to_the_same_ranking(tmp_path):
    path, out = case(2)[0], tmp_path / "out"
    assert main(["select", str(path), "--out", str(out), "--seed", "1"]) == 0
    whole = pd.read_csv(out / "models.tsv", sep="\t")
    assert "Path" in (out / "report.html").read_text() and main(["report", str(out / "best")]) == 0
    lines = (out / "selection.jsonl").read_text().splitlines(keepends=True)
    (out / "selection.jsonl").write_text("".join(lines[:3]) + lines[3][:20])
    assert main(["select", str(path), "--out", str(out)]) == 2
    assert main(["select", str(path), "--out", str(out), "--resume", "--cores", "1"]) == 0
    pd.testing.assert_frame_equal(pd.read_csv(out / "models.tsv", sep="\t"), whole)
    with pytest.raises(InputError, match="has changed"):
        select(case(3)[0], out=out, resume=True)


def test_a_model_that_fits_worse_than_a_nested_one_is_searched_again(monkeypatch):
    monkeypatch.setattr(walk, "_FIRST_SEARCH", {"max_evals": 1})
    table = select(case(3)[0], seed=0)
    free = [set(names.split(";")) for names in table["estimated"]]
    largest = max(range(len(table)), key=lambda row: len(free[row]))
    assert table["NLLH"][largest] <= table["NLLH"].min() + 0.01


def test_an_unknown_parameter_is_named(tmp_path):
    folder = shutil.copytree(case(1)[0].parent, tmp_path / "0001", copy_function=shutil.copyfile)
    space = folder / "model_space.tsv"
    space.write_text(space.read_text().replace("k2", "k22", 1))
    with pytest.raises(InputError, match=r"'k22'.*Did you mean 'k2'"):
        select(folder / "petab_select_problem.yaml")


def test_our_optimizers_work_inside_pypestos_selection():
    path, expected = case(8)
    problem = pypesto.select.Problem(petab_select.Problem.from_yaml(path))
    options = {"optimizer": ESSOptimizer(seed=0), "n_starts": 1, "progress_bar": False}
    with host_build("select_0008") as built, inside(built):
        best = problem.select_to_completion(model_problem_options={"minimize_options": options})[-1]
    assert str(best.hash) == expected["model_hash"]
