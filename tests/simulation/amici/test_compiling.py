import json
import os
import re
import signal

import pytest
from helpers import cli, copy_of, edit, nominal, start_cli, wait_until

from pypesto_global import load_petab
from pypesto_global.commands.check import check


def test_the_cache_survives_a_kill_and_rivals_and_follows_the_model(tmp_path, monkeypatch):
    monkeypatch.setenv("PYPESTO_GLOBAL_CACHE", str(cache := tmp_path / "mon cache é"))
    monkeypatch.setenv("PATH", "/usr/bin:/bin")  # as in an environment that is not activated
    folder = copy_of("alpha_pinene", tmp_path / "problem")
    killed = start_cli("check", folder)
    wait_until(lambda: list(cache.glob("*partial*")))
    os.killpg(killed.pid, signal.SIGKILL)
    killed.communicate()
    outputs = [
        rival.communicate() for rival in [start_cli("check", folder, "--json") for _ in range(2)]
    ]
    assert [json.loads(out)["chi2"] for out, _ in outputs] == pytest.approx([19.872169] * 2)
    assert sum("Compiling" in err for _, err in outputs) == 1 and not list(cache.glob("*partial*"))

    monkeypatch.setenv("CXX", "no-such-compiler")
    edit(folder / "measurements.tsv", lambda table: table[3:])
    edit(folder / "parameters.tsv", lambda table: table.assign(upperBound=2))
    assert cli("check", folder).returncode == 0
    model = folder / "model.xml"
    model.write_text(
        model.read_text().replace('initialConcentration="100"', 'initialConcentration="90"')
    )
    done = cli("check", folder)
    assert (
        done.returncode == 1
        and "no-such-compiler" in done.stderr
        and "Traceback" not in done.stderr
    )


def test_reserved_names_are_the_users_to_take(pinene, tmp_path):
    folder = copy_of("alpha_pinene", tmp_path / "problem")
    names = {
        "p1": "k",
        "p2": "lambda",
        "p3": "int",
        "p4": "NULL",
        "p5": "t",
        "dimer": "x",
        "pyronene": "E",
        "volume": "w",
    }
    for file in ("model.xml", "parameters.tsv", "observables.tsv"):
        text = (folder / file).read_text()
        (folder / file).write_text(
            re.sub(r"\b\w+\b", lambda word: names.get(word[0], word[0]), text)
        )
    problem = load_petab(folder)
    assert problem.x_names == ["k", "lambda", "int", "NULL", "t"]
    assert problem.objective(nominal(problem)) == pytest.approx(
        pinene.objective(nominal(pinene)), rel=1e-7
    )


def test_constants_too_large_for_an_integer(tmp_path):
    folder = copy_of("alpha_pinene", tmp_path / "problem")
    one = (
        "(602214076000000000000000 * 2.718^(-0.00464 * time) + 1e30 * p1) / (6.02214076e23 * "
        "exp(-0.00464 * ln(2.718) * time) + 10^30 * p1)"
    )
    edit(
        folder / "observables.tsv",
        lambda t: t.assign(observableFormula=t.observableFormula + f" * {one}"),
    )
    assert check(load_petab(folder), False)["chi2"] == pytest.approx(19.872169, rel=1e-6)
