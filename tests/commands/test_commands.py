import json
import os
import shlex
import shutil
import signal
import sys

import h5py
import pandas as pd
import pypesto.store
import pytest
from helpers import PINENE_CHI2, ROOT, cli, copy_of, edit, run, saved_records, start_cli, wait_until

from pypesto_global import OPTIMIZERS
from pypesto_global.commands.main import main


@pytest.fixture(autouse=True)
def in_an_empty_folder(pinene, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def summary_of(folder):
    with open(f"{folder}/summary.json") as file:
        return json.load(file)


def test_fit_writes_a_folder_that_other_tools_open(tmp_path, capsys):
    problem = copy_of("alpha_pinene", tmp_path / "mes données")
    problem.chmod(0o555)
    files = sorted(problem.iterdir())
    done = cli("fit", problem)
    assert (
        done.returncode == 0 and "evaluations" in done.stdout and sorted(problem.iterdir()) == files
    )
    assert all(
        words in done.stdout
        for words in ("p5", "determined", "Stopped because", "independent searches")
    )
    folder = tmp_path / "mes données-fit"
    summary = summary_of(folder)
    assert (
        summary["chi2"] == pytest.approx(PINENE_CHI2, abs=1e-4)
        and summary["stop_reason"] == "converged"
    )
    assert summary["parameters"]["p1"] == pytest.approx(5.92585e-05, rel=1e-3)
    assert (
        pypesto.store.read_result(folder / "result.hdf5").optimize_result[0].fval == summary["fval"]
    )

    assert main(shlex.split(summary["command"])[1:]) == 0
    assert summary_of(f"{folder}-2")["parameters"] == summary["parameters"]
    refit = copy_of("alpha_pinene", tmp_path / "again")
    shutil.copy(folder / "parameters.tsv", refit)
    capsys.readouterr()
    assert main(["check", str(refit), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["fval"] == pytest.approx(summary["fval"], abs=1e-6)


def test_an_earlier_result_is_replaced_only_when_asked(tmp_path, capsys):
    line = ["fit", "alpha_pinene", "--max-evals", "1e2", "--out", "out", "--seed"]
    assert (main([*line, "1"]), main([*line, "2"]), summary_of("out")["seed"]) == (0, 2, 1)
    assert "--overwrite" in capsys.readouterr().err
    assert (main([*line, "2", "--overwrite"]), summary_of("out")["seed"]) == (0, 2)
    problem = copy_of("alpha_pinene", tmp_path / "problem")
    assert main(["fit", str(problem), "--out", str(problem), "--overwrite"]) == 2


@pytest.mark.parametrize(
    "line, words",
    [
        ("fit alpha_pinen", "Did you mean 'alpha_pinene'"),
        ("fit alpha_pinene --max-time -1", "max_time"),
        ("fit alpha_pinene --workers 0", "workers"),
        ("fit alpha_pinene --resume", "no such checkpoint"),
        ("report nowhere", "no result folder"),
    ],
)
def test_bad_input_has_status_2_and_leaves_nothing(line, words, capsys):
    assert main(line.split()) == 2
    assert words in capsys.readouterr().err and not os.listdir()


def test_help_loads_no_library_and_list_is_complete(capsys):
    code = (
        "import sys; from pypesto_global.commands.main import parser; parser().format_help(); "
        "print('numpy' in sys.modules)"
    )
    assert run(sys.executable, "-c", code).stdout.strip() == "False"
    assert main(["list"]) == 0
    assert {*OPTIMIZERS, "hiv_proteinase", "three_step_pathway"} <= set(
        capsys.readouterr().out.split()
    )


def is_gone(group):
    states = run("ps", "-o", "stat=", "-g", group).stdout.split()
    return all(state.startswith("Z") for state in states)


@pytest.mark.parametrize(
    "number, workers", [(signal.SIGINT, 1), (signal.SIGINT, 2), (signal.SIGTERM, 2)]
)
def test_a_signal_keeps_the_best_fit_and_leaves_no_process(number, workers):
    process = start_cli(
        "fit", "alpha_pinene", "--max-time", 900, "--workers", workers, "--out", "out"
    )
    wait_until(lambda: "best" in process.stderr.readline())
    os.killpg(process.pid, number)
    _, errors = process.communicate(timeout=120)
    assert process.returncode == 0 and "Traceback" not in errors and is_gone(process.pid)
    assert summary_of("out")["stop_reason"] == "interrupted" and os.path.exists("out/report.html")


@pytest.mark.parametrize("workers", [1, 2])
def test_resumes_after_kill_9(workers, tmp_path):
    line = ["fit", "alpha_pinene", "--max-evals", "9000", "--seed", "4", "--workers", str(workers)]
    process, path = (
        start_cli(*line, "--out", "cut", "--checkpoint-every", 0.1),
        tmp_path / "cut/checkpoint.jsonl",
    )
    wait_until(
        lambda: path.exists() and any(record["n_evals"] > 300 for record in saved_records(path))
    )
    process.kill()
    process.communicate(timeout=60)
    wait_until(lambda: is_gone(process.pid), 30)
    assert not os.path.exists("cut/report.html")
    assert main(["fit", "alpha_pinene", "--out", "cut", "--resume"]) == 0
    resumed = summary_of("cut")
    assert 8500 < resumed["n_evals"] <= 9000 and len(resumed["islands"]) == 2 * (workers - 1)
    if workers == 1:
        assert main([*line, "--out", "whole"]) == 0
        assert all(
            resumed[key] == summary_of("whole")[key] for key in ("parameters", "fval", "n_evals")
        )


def test_profile_and_report_revisit_a_folder(tmp_path, capsys):
    problem = copy_of("alpha_pinene", tmp_path / "problem")
    assert main(["fit", "problem", "--max-evals", "500", "--seed", "0", "--out", "out"]) == 0
    assert (
        main(["profile", "out", "--parameters", "p1"])
        == main(["profile", "out", "--workers", "2"])
        == 0
    )
    log = capsys.readouterr().err
    assert "5 of 5 profiles" in log and "\r" not in log
    table = pd.read_csv("out/profiles.tsv", sep="\t", index_col=0)
    assert (table["upper"] - table["lower"])["p1"] / 2 == pytest.approx(1.0295e-06, rel=0.01)
    assert all(pypesto.store.read_result("out/result.hdf5").profile_result.list[0])
    os.remove("out/report.html")
    moved = problem.rename(tmp_path / "moved")
    assert main(["report", "out"]) == main(["report", "out", "--problem", "moved"]) == 0
    assert "not a posterior sample" in (tmp_path / "out/report.html").read_text()
    edit(moved / "measurements.tsv", lambda table: table[1:])
    assert (
        main(["report", "out", "--problem", "moved"]) == 2
        and "has changed" in capsys.readouterr().err
    )


def test_a_folder_of_format_version_1_still_opens(tmp_path):
    folder = shutil.copytree(ROOT / "tests/stored/folder-1", tmp_path / "old")
    with h5py.File(folder / "result.hdf5") as file:
        assert (
            file.attrs["pypesto_global_format_version"] == summary_of(folder)["format_version"] == 1
        )
    assert main(["profile", "old", "--problem", "alpha_pinene"]) == 0
    assert "19.872" in (folder / "report.html").read_text()
    assert main(["fit", "alpha_pinene", "--out", "old", "--resume", "--max-evals", "500"]) == 0


def test_a_folder_of_the_second_release_opens_and_resumes(tmp_path, caplog):
    folder = str(shutil.copytree(ROOT / "tests/stored/folder-2", tmp_path / "old"))
    assert main(["report", folder]) == main(["sample", folder, "--draws", "50"]) == 0
    assert "<h2>Profiles" in (tmp_path / "old/report.html").read_text()
    assert main(["fit", "alpha_pinene", "--out", folder, "--resume", "--max-evals", "900"]) == 0
    summary = json.loads((tmp_path / "old/summary.json").read_text())
    assert summary["chi2"] == pytest.approx(19.872, abs=1e-3) and summary["n_evals"] > 300
    assert "fit it again" not in caplog.text
