"""A fit whose model is not in the cache, with a C++ compiler that waits for a file."""

import json
import signal
import threading

import psutil
import pytest
import small
from helpers import start_cli, wait_until

from pypesto_global import fit
from pypesto_global.objective.host import early
from pypesto_global.optimization.search import segments as segments

COMPILER = """#!/bin/sh
case "$*" in *unit0.cc*) touch {0}/began; until [ -e {0}/go ]; do sleep 0.02; done;; esac
exec c++ "$@"
"""


@pytest.fixture
def gate(tmp_path, monkeypatch):
    (script := tmp_path / "compiler").write_text(COMPILER.format(tmp_path))
    script.chmod(0o755)
    monkeypatch.setenv("CXX", str(script))
    monkeypatch.setenv("PYPESTO_GLOBAL_CACHE", str(tmp_path / "cache"))
    yield tmp_path / "go"
    (tmp_path / "go").touch()


@pytest.mark.parametrize(("size", "is_foreseen"), [(0.37, True), (3.7e-12, False)])
def test_the_search_begins_before_amicis_build_ends_and_changes_nothing(
    size, is_foreseen, gate, tmp_path, monkeypatch
):
    """The tiny state asks for a tolerance that only AMICI's trial simulation can know."""
    values, data = {"A": size, "k": 1, "n": 2}, {1: 5, 2: 3.3, 4: 2.1}
    folder = small.write(
        tmp_path / "problem",
        {"A": "-k * A"},
        values,
        data,
        formula=f"A * {8 / size} + n",
        estimate=["k", "n"],
        events=[("time > 3", "A", "A / 3")],
    )
    compute, hand_over, foreseen, opened_by = (
        segments.SegmentRunner.segment,
        early.EarlyModel.hand_over,
        [],
        [],
    )

    def open_gate(who):
        opened_by.append(who)
        gate.touch()

    def segment(*arguments):
        found = compute(*arguments)
        open_gate("a search")
        return found

    monkeypatch.setattr(segments.SegmentRunner, "segment", segment)
    monkeypatch.setattr(
        early.EarlyModel,
        "hand_over",
        lambda *both: foreseen.append(hand_over(*both)) or foreseen[0],
    )
    (timer := threading.Timer(120, open_gate, ["the timer"])).start()
    try:
        cold = fit(folder, seed=0, cores=2, out=tmp_path / "out").optimize_result[0]
    finally:
        timer.cancel()
    cached = fit(folder, seed=0).optimize_result[0]
    assert (opened_by[0], foreseen) == ("a search", [is_foreseen])
    assert (cold.fval, cold.n_fval, list(cold.x)) == (cached.fval, cached.n_fval, list(cached.x))
    assert "could not" not in (tmp_path / "out/report.html").read_text()
    assert json.loads((tmp_path / "out/summary.json").read_text())["simulator"] == "generated"


@pytest.mark.parametrize("cores", [1, 2])
def test_ctrl_c_ends_a_build_and_its_compilers(cores, gate, tmp_path):
    command = start_cli("fit", "alpha_pinene", "--cores", cores, "--out", tmp_path / "out")
    wait_until((tmp_path / "began").exists)
    tools = psutil.Process(command.pid).children(recursive=True)
    command.send_signal(signal.SIGINT)
    _, errors = command.communicate(timeout=60)
    assert (command.returncode, errors.splitlines()[-1]) == (130, "Interrupted.")
    wait_until(lambda: not any(t.is_running() and t.status() != "zombie" for t in tools))
    assert not list((tmp_path / "cache").glob("model*/"))
