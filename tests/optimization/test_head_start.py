"""A fit whose model is not in the cache, with a C++ compiler that waits for a file."""

import json
import os
import signal
import threading

import psutil
import pytest
import small
from helpers import start_cli, wait_until

from pypesto_global import fit
from pypesto_global.optimization.head_start import HeadStart
from pypesto_global.optimization.search import segments
from pypesto_global.simulation.amici import background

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
    if "libtsan" in os.environ.get("LD_PRELOAD", ""):  # It cannot follow a fork beside threads.
        monkeypatch.setattr(background, "MAY_FORK", False)
    yield tmp_path / "go"
    (tmp_path / "go").touch()


def write(folder, size=0.37):
    values, data = {"A": size, "k": 1, "n": 2}, {1: 5, 2: 3.3, 4: 2.1, 5: 2.3}
    keywords = {"formula": f"A * {8 / size} + n", "estimate": ["k", "n"]}
    return small.write(
        folder, {"A": "-k * A"}, values, data, events=[("time > 3", "A", "A / 3")], **keywords
    )


def opening(gate, monkeypatch, method):
    """Lets AMICI's build go on once the threads have called the method. Returns who opened it."""
    original, opened_by = getattr(segments.SearchThreads, method), []

    def open_gate(who):
        opened_by.append(who)
        gate.touch()

    def then_open(*arguments):
        original(*arguments)
        open_gate("a search")

    monkeypatch.setattr(segments.SearchThreads, method, then_open)
    timer = threading.Timer(120, open_gate, ["the timer"])
    timer.daemon = True
    timer.start()
    return opened_by


def test_a_time_limit_counts_from_the_start_of_the_search(gate, tmp_path, monkeypatch):
    """The build ends only after the time is up, and the run waits for it."""
    opened_by = opening(gate, monkeypatch, "halt")
    folder = write(tmp_path / "problem")
    cold = fit(folder, seed=0, max_time=3).optimize_result[0]
    assert (opened_by[0], cold.stop_reason) == ("a search", "max_time")
    assert cold.n_agreeing_searches > 1
    assert cold.fval == pytest.approx(fit(folder, seed=0).optimize_result[0].fval, abs=1e-3)


@pytest.mark.parametrize(("size", "cores"), [(0.37, 1), (0.37, 2), (3.7e-12, 2)])
def test_the_search_begins_before_amicis_build_ends_and_changes_nothing(
    size, cores, gate, tmp_path, monkeypatch
):
    """The tiny state asks for a tolerance that only AMICI's trial simulation can know."""
    folder, opened_by = write(tmp_path / "problem", size), opening(gate, monkeypatch, "_count")
    handed, taken_over = HeadStart.for_the_plan.fget, []
    spy = property(lambda own: taken_over.append(handed(own)) or taken_over[0])
    monkeypatch.setattr(HeadStart, "for_the_plan", spy)
    cold = fit(folder, seed=0, cores=cores, out=tmp_path / "out").optimize_result[0]
    cached = fit(folder, seed=0).optimize_result[0]
    assert (opened_by[0], bool(taken_over[0])) == ("a search", size > 1e-3)
    assert (cold.fval, cold.n_fval, list(cold.x)) == (cached.fval, cached.n_fval, list(cached.x))
    assert "could not" not in (tmp_path / "out/report.html").read_text()
    assert json.loads((tmp_path / "out/summary.json").read_text())["simulator"] == "generated"


def test_a_system_that_cannot_fork_builds_in_a_new_interpreter(gate, tmp_path, monkeypatch):
    monkeypatch.setattr(background, "MAY_FORK", False)
    opened_by = opening(gate, monkeypatch, "_count")
    assert fit(write(tmp_path / "problem"), seed=0).optimize_result[0].stop_reason == "converged"
    assert opened_by[0] == "a search"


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
