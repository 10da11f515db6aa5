"""Selections on a decay whose true model estimates k alone."""

import json
import logging
import shutil
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import spaces
import yaml
from helpers import ROOT, edit, shared, start_cli, wait_until
from scipy.optimize import least_squares

from pypesto_global import InputError, select
from pypesto_global.commands.main import main
from pypesto_global.simulation.amici.quiet import lean_host

ONLY_K = {
    "model_subspace_id": "M",
    "model_subspace_indices": [1, 0, 0],
    "model_subspace_petab_yaml": "p/problem.yaml",
    "parameters": {"k": "estimate", "v": 0, "b": 0},
}
SQUARES = 2 * least_squares(lambda k: 8 * np.exp(-k * spaces.TIMES) - spaces.DATA, 0.3).cost
NLLH = SQUARES / 0.02 + len(spaces.DATA) * np.log(0.1 * np.sqrt(2 * np.pi))


def assert_k_alone_wins(table):
    assert table["estimated"][0] == "k" and table["NLLH"][0] == pytest.approx(NLLH, abs=1e-3)
    assert table.attrs["complete"]


@pytest.mark.parametrize("laterals", [False, True])
def test_famos_ends_when_no_method_has_a_candidate(laterals, tmp_path):
    arguments = {"swap_parameter_sets": [["k", "v", "b"]], "consecutive_laterals": laterals}
    path = spaces.write(tmp_path, method="famos", candidate_space_arguments=arguments)
    assert_k_alone_wins(select(path, seed=1))


@pytest.mark.parametrize("prior", [("parameterScaleNormal", "-1;0.1"), ("laplace", "1;0.1")])
def test_a_parameter_that_is_not_estimated_brings_no_prior(prior, tmp_path):
    path = spaces.write(tmp_path, priors={"v": prior}, criterion="BIC")
    assert_k_alone_wins(table := select(path, seed=1, out=tmp_path / "out"))
    assert table["BIC"][0] == pytest.approx(2 * NLLH + np.log(len(spaces.DATA)), abs=2e-3)
    assert main(["report", str(tmp_path / "out/best")]) == 0


@pytest.mark.parametrize("method", ["forward", "lateral", "backward"])
@pytest.mark.parametrize("criteria", [{}, {"AIC": -1e3}, {"NLLH": 1e3}])
def test_a_predecessor_is_ranked_by_our_own_fit(method, criteria, tmp_path):
    arguments = {"predecessor_model": "first.yaml"}
    path = spaces.write(tmp_path, method=method, candidate_space_arguments=arguments)
    (tmp_path / "first.yaml").write_text(yaml.safe_dump(ONLY_K | {"criteria": criteria}))
    assert_k_alone_wins(select(path, seed=1))


@pytest.mark.parametrize("criterion", ["LH", "LLH", "NLLH", "SSR", "AICc"])
def test_every_criterion_leads_forward(criterion, tmp_path):
    table = select(spaces.write(tmp_path, method="forward", criterion=criterion), seed=1)
    values = table.set_index("estimated")[criterion]
    assert "k" in values.index[0] and len(table) > 5
    expected = {"LH": np.exp(-NLLH), "LLH": -NLLH, "NLLH": NLLH, "SSR": SQUARES}
    assert values["k"] == pytest.approx(expected.get(criterion, 2 * NLLH + 2 + 4 / 7), rel=1e-3)


@pytest.mark.parametrize(
    "entries, words",
    [
        ({"method": "lateral"}, "predecessor_model"),
        ({"candidate_space_arguments": {"max_step": 1}, "method": "forward"}, "'max_steps'"),
        ({"method": "famos"}, "swap_parameter_sets"),
        ({"criterion": "DIC"}, "criterion"),
        ({"metaparameters": {"k": ["q"]}}, "not in the PEtab problem"),
        ({"candidate_space_arguments": {"predecessor_model": "gone.yaml"}}, "missing"),
        ({"space": spaces.EVERY_SUBSET.replace("0;estimate\n", "\n")}, "row 2, column b"),
        ({"space": spaces.EVERY_SUBSET + spaces.EVERY_SUBSET.split("\n")[1]}, "duplicate"),
    ],
)
def test_a_fault_of_the_problem_is_named(entries, words, tmp_path):
    with pytest.raises(InputError, match=words):
        select(spaces.write(tmp_path, **entries))


def test_files_as_a_spreadsheet_saves_them(tmp_path):
    path = spaces.write(tmp_path)
    (tmp_path / "space.tsv").write_text(
        "My models\r\n\r\nModel_Subspace_ID;MODEL_SUBSPACE_PETAB_YAML;K;V;B;\r\n"
        '001;p\\problem.yaml;Estimate ;"0; 0,5";0;\r\n;;;;;\r\n',
        encoding="utf-16",
    )
    for file in (path, *tmp_path.glob("p/*.tsv")):
        file.write_text(file.read_text().replace("\t", ","), encoding="utf-8-sig")
    assert_k_alone_wins(table := select(path, seed=1))
    assert list(table["model_hash"]) == ["001-000", "001-010"]


def test_a_model_that_estimates_nothing_has_a_whole_report(tmp_path):
    path = spaces.write(tmp_path, space=f"{spaces.HEADER}\tk\tv\tb\nM\tp/problem.yaml\t0.3\t0\t0\n")
    assert select(path, seed=1, out=tmp_path / "out")["n_parameters"][0] == 0
    assert "could not" not in (tmp_path / "out/best/report.html").read_text()


def test_a_model_that_cannot_be_simulated_is_ranked_last(tmp_path):
    path = spaces.write(
        tmp_path, space=f"{spaces.HEADER}\tk\tv\tb\nM\tp/problem.yaml\testimate\t0;1e308\t0\n"
    )
    assert_k_alone_wins(table := select(path, seed=1, max_time=1e4))
    assert table["note"][1] == "it could not be simulated"


@pytest.mark.parametrize("change", ["metaparameters", "model", "prior"])
def test_the_fits_of_other_models_are_not_resumed(change, tmp_path):
    space = f"{spaces.HEADER}\tgroup\nM\tp/problem.yaml\t0;estimate\n"
    path = spaces.write(tmp_path, space, metaparameters={"group": ["k", "v"]})
    select(path, seed=1, out=tmp_path / "out")
    if change == "metaparameters":
        spaces.write(tmp_path, space, metaparameters={"group": ["v", "b"]})
    elif change == "model":
        model = tmp_path / "p/model.xml"
        model.write_text(model.read_text().replace('Concentration="8"', 'Concentration="9"'))
    else:
        prior = {"objectivePriorType": "normal", "objectivePriorParameters": "0;1"}
        edit(tmp_path / "p/parameter.tsv", lambda table: table.assign(**prior))
    with pytest.raises(InputError, match="has changed"):
        select(path, out=tmp_path / "out", resume=True)


def test_a_journal_of_format_1_resumes_and_its_wrong_values_are_corrected(tmp_path):
    space = f"{spaces.HEADER}\tk\tv\tb\nM\tp/problem.yaml\testimate\t0.001;estimate\t0;estimate\n"
    path = spaces.write(tmp_path, space, priors={"v": ("parameterScaleLaplace", "-1;1")})
    (out := tmp_path / "out").mkdir()
    shutil.copy(ROOT / "tests/stored/selection-1.jsonl", out / "selection.jsonl")
    table = select(path, out=out, resume=True)
    assert (table["estimated"][0], len(table), table.attrs["seed"]) == ("k", 4, 7)
    assert json.loads((out / "selection.jsonl").read_text().split("\n")[0])["format_version"] == 2


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_the_ranking_so_far(number, tmp_path):
    journal = tmp_path / "selection.jsonl"
    source = shared("petab-select/0009/petab_select_problem.yaml")
    command = start_cli("select", source, "--out", tmp_path, "--seed", 1)
    wait_until(lambda: journal.exists() and journal.read_text().count("\n") > 3)
    command.send_signal(number)
    text, errors = command.communicate(timeout=120)
    assert command.returncode == 0 and "NOT COMPLETE" in text and "Traceback" not in errors
    assert len(pd.read_csv(tmp_path / "models.tsv", sep="\t")) >= 3


def test_a_thread_may_import_while_another_begins_its_search():
    """An import makes loggers, and a search goes through all of them to quieten some."""
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(1) as pool:
            made = pool.submit(lambda: [logging.getLogger(f"made.{n}") for n in range(5000)])
            while not made.done():
                with lean_host(uses_blas=False):
                    assert logging.getLogger("amici").disabled
    finally:
        sys.setswitchinterval(before)
