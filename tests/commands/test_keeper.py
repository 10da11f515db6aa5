"""The result folder, tested as a database is."""

import errno
import json
import os
import shutil
import subprocess

import numpy as np
import pandas as pd
import pypesto.store
import pytest
import small
from helpers import BIN, ROOT, bowl, cli, copy_of, edit, problem_of, shared, start_cli

from pypesto_global import InputError, fit, load_petab
from pypesto_global.commands.main import main
from pypesto_global.commands.page import page as pages
from pypesto_global.commands.results import publish
from pypesto_global.commands.results.products import ResultFolder
from pypesto_global.simulation.building.cache import cache_folder

DATA = {1: 5.9, 2: 4.4, 4: 2.4, 6: 1.3}


def words(*parts):
    return main([str(part) for part in parts])


def content(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


@pytest.fixture(scope="module")
def decays(tmp_path_factory):
    root = tmp_path_factory.mktemp("decays")
    return [small.decay(root / f"p{n}", {t: y / n for t, y in DATA.items()}) for n in (1, 2)]


@pytest.fixture(scope="module")
def finished(decays, tmp_path_factory):
    run = tmp_path_factory.mktemp("finished") / "run"
    assert words("fit", decays[0], "--seed=1", "--out", run) == 0
    assert words("profile", run) == words("predict", run) == 0
    assert words("sample", run, "--draws=50", "--seed=1") == 0
    return run


@pytest.fixture
def run(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "run")


def with_a_fault(arguments, at, kills):
    """In a fork, whose change number `at` to any file fails or is its end. Returns its status."""
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    left = [at]

    def faulty(call):
        def change(*arguments, **keywords):
            left[0] -= 1
            if left[0] == -1:
                os._exit(9) if kills else None
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return call(*arguments, **keywords)

        return change

    try:
        for name in ("replace", "rename", "unlink", "mkdir", "rmdir"):
            setattr(os, name, faulty(getattr(os, name)))
        os.fsync = lambda _: None
        status = words(*arguments)
        os._exit(status if left[0] < 0 else 100)
    finally:
        os._exit(50)


def state_of(folder):
    """Once the next command has opened it: the files, and the facts that do not vary by chance."""
    with ResultFolder(folder):
        pass
    files = {n: c for n, c in content(folder).items() if "jsonl" not in n}
    facts = summary(folder)
    stored = pypesto.store.read_result(folder / "result.hdf5", optimize=True)
    assert stored.optimize_result[0].fval == facts["fval"]
    timed = ("summary.json", "result.hdf5", ".manifest.json", "report.html")
    lasting = {name: None if name in timed else text for name, text in files.items()}
    if "report.html" in files:
        assert f"{facts['fval']:.8g} {sorted(facts)}" == files["report.html"].decode()
    return lasting, facts["fval"], sorted(facts)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("seed", range(int(os.environ.get("PYPESTO_GLOBAL_SEQUENCES", 1))))
def test_a_fault_at_any_write_leaves_the_old_folder_or_the_new(seed, decays, tmp_path, monkeypatch):
    def brief_page(fit, facts, *rest):
        return f"{facts['fval']:.8g} {sorted(facts)}"

    monkeypatch.setattr(publish, "page", brief_page)  # Drawing would take most of the time.
    monkeypatch.setattr("pypesto_global.commands.predict.prediction_figure", lambda _: "figure")
    monkeypatch.setattr(publish, "bands_of", lambda *_: None)
    monkeypatch.setattr("pypesto_global.commands.main.gc.freeze", lambda: None)
    run, trial, rng = tmp_path / "run", tmp_path / "trial", np.random.default_rng(seed)
    fitting = ["--seed=1", "--max-evals=40", "--cores=1", "--out"]
    assert words("fit", decays[0], *fitting, run) == 0
    commands = [
        ["profile", "--cores=1"],
        ["predict", "--cores=1"],
        ["report"],
        ["fit", "--resume"],
        ["fit", "--overwrite"],
    ]
    fitted = 0
    for number in rng.permutation(len(commands)):
        line = commands[number]
        if line[0] == "fit":
            fitted ^= "--overwrite" in line
            line = [*line, decays[fitted], *fitting]
        old = state_of(run)
        shutil.copytree(run, before := tmp_path / f"before{number}")
        assert words(*line, run) == 0
        new = state_of(run)
        for at in range(1000):
            shutil.rmtree(trial, ignore_errors=True)
            shutil.copytree(before, trial)
            # At each write, one of two seeds in a row fails and the other kills.
            status = with_a_fault([*line, trial], at, kills=(at + seed) % 2)
            assert status in (0, 1, 9, 100), (line, at)
            found = state_of(trial)
            assert found == new or (found == old and status not in (0, 100)), (line, at)
            if found == old != new and "--overwrite" in line:
                assert content(trial)["checkpoint.jsonl"] == content(before)["checkpoint.jsonl"]
            if status == 100:
                break
        assert 10 < at < 999


@pytest.mark.parametrize(
    "name", ["report.html", "summary.json", "done", "fitted/model.xml", "fitted"]
)
@pytest.mark.parametrize("overwrite", [False, True])
def test_a_file_of_the_users_is_not_replaced(name, overwrite, tmp_path):
    (own := tmp_path / name).parent.mkdir(exist_ok=True)
    own.write_text("{}")
    with pytest.raises(InputError, match="was not written by pypesto-global"):
        fit(problem_of(bowl), out=tmp_path, max_evals=50, overwrite=overwrite)
    assert content(tmp_path) == {name: b"{}"}


def test_overwriting_drops_our_results_alone_and_says_so(run, decays, caplog):
    (run / "notes.txt").write_text("mine")
    (run / "draws.tsv").write_text("edited")
    assert words("fit", decays[1], "--out", run, "--overwrite") == 0
    assert "dropped: posterior, predictions, profiles." in caplog.text
    assert not [*run.glob("pr*"), *run.glob("posterior*")] and "profiles" not in summary(run)
    assert (run / "notes.txt").read_text() == "mine"
    assert (run / "draws-edited-1.tsv").read_text() == "edited"
    (run / "posterior.tsv").write_text("mine")
    assert words("sample", run) == 2 and words("profile", run) == 0
    assert (run / "posterior.tsv").read_text() == "mine"


@pytest.mark.parametrize("has_manifest", [True, False])
def test_resuming_keeps_what_still_holds(has_manifest, run, decays):
    if not has_manifest:  # as in earlier releases
        (run / ".manifest.json").unlink()
    before, facts = content(run), summary(run)
    assert words("fit", decays[0], "--out", run, "--resume", "--searches=15") == 0
    after = content(run)
    for name in ("profiles.tsv", "posterior.tsv", "draws.tsv", "predictions.tsv", "parameters.tsv"):
        assert after[name] == before[name]
    assert all(summary(run)[key] == facts[key] for key in ("profiles", "posterior", "fval"))
    assert summary(run)["n_searches"] == 15 and b"Marginal of" in after["report.html"]


def test_a_better_fit_drops_what_rested_on_the_old_one_and_is_never_lost(tmp_path, caplog):
    boehm, run = shared("petab-collection/Boehm_JProteomeRes2014"), tmp_path / "run"
    assert words("fit", boehm, "--seed=1", "--max-evals=20", "--out", run) == 0
    assert words("predict", run) == 0
    first = summary(run)["fval"]
    assert words("profile", run, "--parameters", "k_phos") == 0
    best = summary(run)["fval"]
    assert best < first - 1 and "dropped: predictions." in caplog.text
    assert words("fit", boehm, "--out", run, "--resume", "--max-evals=22") == 0
    assert summary(run)["fval"] == best and (run / "profiles.tsv").exists()
    assert words("report", run) == 0


def test_predictions_replace_only_predictions(run, decays, tmp_path):
    (tmp_path / "plot.svg").write_text("<svg>mine</svg>")
    taken = [run / "fitted/measurements.tsv", run / "simulations.tsv", run / "done"]
    before = content(tmp_path), content(decays[0])
    for out in (*taken, next(decays[0].glob("meas*")), tmp_path / "plot.tsv"):
        assert words("predict", run, "--out", out) == 2
    assert (content(tmp_path), content(decays[0])) == before
    assert [words("predict", run, "--out", tmp_path / "new.tsv") for _ in range(2)] == [0, 0]
    assert "simulation" in pd.read_csv(tmp_path / "new.tsv", sep="\t")


def test_two_commands_on_one_folder_both_leave_their_results(decays, tmp_path):
    assert words("fit", decays[0], "--out", tmp_path) == 0
    both = start_cli("profile", tmp_path), start_cli("sample", tmp_path, "--draws=50")
    assert [process.communicate() and process.returncode for process in both] == [0, 0]
    assert {"profiles", "posterior"} <= summary(tmp_path).keys()


def test_a_report_that_cannot_be_made_is_a_failure(run, decays, monkeypatch, capsys):
    monkeypatch.setattr(pages, "document", lambda *_: 1 / 0)
    before = content(run)
    assert words("report", run) == 1 and content(run) == before
    assert "division by zero" in capsys.readouterr().err
    assert words("fit", decays[0], "--out", run / "new") == 1
    assert summary(run / "new")["fval"] and not (run / "new/done").exists()


def test_a_folder_from_elsewhere_cannot_reach_beyond_itself(run, decays):
    (outside := run.parent / "thesis.txt").write_text("mine")
    manifest = json.loads((run / ".manifest.json").read_text())
    manifest["files"]["../thesis.txt"] = ["profiles", ["fit"], None]
    (run / ".manifest.json").write_text(json.dumps(manifest))
    assert words("fit", decays[1], "--out", run, "--overwrite") == 0 and outside.exists()


def test_a_problem_in_a_folder_named_in_latin_1_gets_its_report(decays, tmp_path):
    folder = shutil.copytree(decays[0], tmp_path / os.fsdecode(b"Z\xfcrich"))
    shutil.move(next(folder.glob("*.yaml")), folder / "problem.yaml")
    done = cli("fit", folder, cwd=tmp_path, errors="replace")
    (report,) = tmp_path.glob("*-fit/report.html")
    assert done.returncode == 0 and "rich" in report.read_text() and "could" not in done.stderr


def test_a_folder_of_the_first_release_is_ours(tmp_path):
    stored = next(path.parent for path in sorted((ROOT / "tests/stored").rglob("summary.json")))
    run = shutil.copytree(stored, tmp_path / "run")
    fit(problem_of(bowl), out=run, overwrite=True, max_evals=50)
    assert summary(run)["n_evals"] <= 50 and not list(run.glob("*edited*"))


def on_own_mounts(script, cwd, **variables):
    """In a namespace, whose mounts no other process sees."""
    line = ["unshare", "--map-root-user", "--mount", "bash", "-c"]
    if not shutil.which("unshare") or subprocess.run([*line, f"mount -t tmpfs a {cwd}"]).returncode:
        pytest.skip("this system allows no mounts of our own")
    environment = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"} | variables
    return subprocess.run([*line, script], cwd=cwd, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize(("free", "command"), [(40, "fit"), (80, "fit"), (60, "profile")])
def test_a_full_disk_costs_nothing(free, command, run, decays, tmp_path):
    line = f"fit {decays[1]} --overwrite --out" if command == "fit" else command
    done = on_own_mounts(
        "mkdir disk; mount -t tmpfs -o size=4m a disk; cp -r run disk; "
        f"head -c $((($(df -k --output=avail disk | tail -1) - {free}) * 1024)) /dev/zero >disk/x; "
        f"pypesto-global {line} disk/run; echo $?; diff -r run disk/run",
        tmp_path,
    )
    assert done.stdout == "1\n" and "No space left" in done.stderr and "Trace" not in done.stderr


def test_read_only_folders_and_disks_without_room_or_execution(run, decays, tmp_path):
    cache = str(cache_folder())
    done = on_own_mounts(
        f"""mkdir home tight noexec; cp -r run locked
        mount -t tmpfs -o ro a home; mount -t tmpfs -o size=40k a tight
        mount --bind -o ro locked locked; mount --bind {cache} noexec
        mount -o remount,bind,noexec noexec
        pypesto-global sample locked --draws 99999999; echo $?
        HOME=$PWD/home XDG_CACHE_HOME= pypesto-global sample run --draws 50 >/dev/null; echo $?
        PYPESTO_GLOBAL_CACHE=noexec pypesto-global check {decays[0]}; echo $?
        TMPDIR=$PWD/tight PYPESTO_GLOBAL_CACHE=fresh pypesto-global check {decays[0]}; echo $?
        (ulimit -v 300000; pypesto-global report run); echo $?""",
        tmp_path,
        PYPESTO_GLOBAL_CACHE=cache,
    )
    assert done.stdout.split() == list("20111") and "Traceback" not in done.stderr, done.stderr
    for cause in ("Read-only", "mounted noexec", "temporary folder", "too little memory"):
        assert cause in done.stderr


def test_the_copy_of_the_problem_stays(tmp_path):
    run, other = tmp_path / "run", copy_of("alpha_pinene", tmp_path / "other")
    edit(other / "parameters.tsv", lambda table: table.assign(parameterName="renamed"))
    fit(plain := load_petab("alpha_pinene"), seed=1, max_evals=200, out=run)
    before = content(run / "fitted")
    assert words("report", run, "--problem", other) == 0 and content(run / "fitted") == before
    plain.objective.amici_object_builder = None  # as if it were made without PEtab files
    fit(plain, out=run, resume=True, simulator="amici", max_evals=210)
    assert content(run / "fitted") == before
