"""Commands that nobody watches."""

import json
import os
import re
import shutil
import signal
import subprocess

import numpy as np
import pandas as pd
import pytest
import small
from helpers import BIN, ROOT, bowl, cli, edit, problem_of, start_cli, wait_until

from pypesto_global import InputError, fit, load_petab
from pypesto_global.commands.main import main

DATA = {1: 5.9, 2: 4.4, 4: 2.4, 6: 1.3}


@pytest.fixture
def decay(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return small.decay(tmp_path / "decay", DATA)


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def test_one_command_starts_continues_and_then_does_nothing(decay, tmp_path):
    run = tmp_path / "run"
    line = ["fit", str(decay), "--start-or-resume", "--out", str(run), "--seed=1"]
    process = start_cli(*line, "--max-time=1000")
    wait_until((run / "summary.json").exists)
    process.terminate()
    assert process.communicate() and process.returncode == 75 and not (run / "done").exists()
    assert main([*line, "--max-time=0.1"]) == 0 and (run / "done").read_bytes() == b""
    times = {path: path.stat().st_mtime_ns for path in run.rglob("*")}
    assert times[run / "done"] == max(times[path] for path in times if path.is_file())
    assert main(line) == 0 and times == {p: p.stat().st_mtime_ns for p in run.rglob("*")}
    edit(next(decay.glob("meas*")), lambda table: table.assign(measurement=1))
    assert main(line) == main(line[:3]) == 2


def test_a_closed_log_and_a_hangup_do_not_end_the_run(decay, tmp_path):
    process = start_cli("fit", decay, "--max-time=2", "--out", tmp_path / "run")
    process.stdout.close(), process.stderr.close()
    wait_until((tmp_path / "run/summary.json").exists)
    os.killpg(process.pid, signal.SIGHUP)
    assert process.wait() == 0 and summary(tmp_path / "run")["stop_reason"] == "max_time"


def test_many_problems_go_on_past_a_broken_one(decay, tmp_path):
    broken = shutil.copytree(decay, tmp_path / "broken")
    edit(next(broken.glob("meas*")), lambda table: table.assign(time="soon"))
    line = ["fit", broken, decay, "alpha_pinene", "--out", "all", "--seed=1"]
    done = cli(*line)
    table = pd.read_csv("all/fits.tsv", sep="\t", index_col="problem")
    assert done.returncode == 2 and list(table["status"]) == ["bad input", "done", "done"]
    assert "'soon' is not a number" in table["message"]["broken"]
    assert table["chi2"]["alpha_pinene"] == pytest.approx(19.872, abs=1e-3)
    assert table["fval"]["decay"] == pytest.approx(fit(decay, seed=1).optimize_result[0].fval)
    assert main(list(map(str, line))) == main(["fit", "a/x", "b/x", "--out", "other"]) == 2
    shutil.copytree(decay, broken, dirs_exist_ok=True)
    assert cli(*line, "--start-or-resume").returncode == 0
    again = pd.read_csv("all/fits.tsv", sep="\t", index_col="problem")
    assert set(again["status"]) == {"done"} and again["wall_seconds"][1:].equals(
        table["wall_seconds"][1:]
    )


def test_many_problems_end_together_on_a_signal(decay, tmp_path):
    other = shutil.copytree(decay, tmp_path / "other")
    process = start_cli(
        "fit", decay, other, "--max-time=999", "--cores=1", "--start-or-resume", "--out=all"
    )
    wait_until((tmp_path / "all/decay/summary.json").exists)
    process.terminate()
    assert process.communicate() and process.returncode == 75
    table = pd.read_csv("all/fits.tsv", sep="\t")
    assert list(table["status"]) == ["interrupted"] * 2 and np.isfinite(table["fval"][0])


@pytest.mark.parametrize("source", ["folder", "table", "result", "as saved"])
def test_a_refit_is_never_worse_than_its_start(source, boehm, tmp_path, caplog):
    first = fit(
        boehm, seed=1, max_evals=600, out=(folder := tmp_path) if source == "folder" else None
    )
    best = first.optimize_result[0]
    table = pd.DataFrame({"parameterId": boehm.x_names, "nominalValue": best.x})
    is_log = np.array(boehm.x_scales) == "log10"
    table.loc[is_log, "nominalValue"] = 10 ** best.x[is_log]
    form = (
        {"sep": ";", "decimal": ",", "encoding": "utf-16"}
        if source == "as saved"
        else {"sep": "\t"}
    )
    table[::-1].to_csv(tmp_path / "own.tsv", index=False, **form)
    start = folder if source == "folder" else first if source == "result" else tmp_path / "own.tsv"
    for budget in (1, 30):
        again = fit(boehm, seed=2, max_evals=budget, start=start).optimize_result[0]
        assert again.fval <= best.fval + 1e-6 and again.n_searches == 0


def test_new_parameters_start_at_their_nominal_values(pinene, decay):
    found = fit(pinene, max_evals=1, start={"p1": 1e-4}).optimize_result[0]
    nominal = fit(pinene, max_evals=1, start="nominal").optimize_result[0]
    assert found.x[0] == pytest.approx(-4) and (found.x[1:] == nominal.x[1:]).all()
    with pytest.raises(InputError, match="names no parameter"):
        fit(load_petab(decay), start={"p1": 1.0})
    with pytest.raises(InputError, match="nominal values"):
        fit(problem_of(bowl), start="nominal")


def test_the_report_gives_what_a_paper_needs(decay, tmp_path):
    assert main(["fit", str(decay), "--seed=7", "--out=run"]) == main(["profile", "run"]) == 0
    assert main(["sample", "run", "--draws=50"]) == 0
    assert [main(["report", "run", "--figures=paper"]) for _ in range(2)] == [0, 0]
    drawn = list((tmp_path / "paper").glob("*.svg"))
    assert len(drawn) == (tmp_path / "run/report.html").read_text().count("<figure")
    for path in drawn:
        assert path.with_suffix(".pdf").read_bytes().startswith(b"%PDF")
        assert len(pd.read_csv(path.with_suffix(".tsv"), sep="\t"))
    methods = (tmp_path / "paper/methods.md").read_text()
    for fact in ("seed 7", "10 of 10 independent", "AMICI 1.", "Schälte", "profile likelihoods"):
        assert fact in methods


def test_the_manuals_makefile(decay, tmp_path):
    text = re.search(r"```make\n(.*?)```", (ROOT / "docs/pipelines.md").read_text(), re.S)[1]
    (tmp_path / "Makefile").write_text(text)
    shutil.copytree(decay, tmp_path / "problems/decay")
    options = {"env": os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"}, "capture_output": True}
    assert subprocess.run(["make"], **options).returncode == 0
    assert (tmp_path / "figures/decay/methods.md").exists()
    assert subprocess.run(["make", "--question"], **options).returncode == 0
