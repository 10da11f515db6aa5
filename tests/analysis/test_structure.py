import json

import pandas as pd
import pytest
import sympy as sp
from helpers import shared
from studies import blot_files, written

from pypesto_global import InputError, fit, load_petab
from pypesto_global.analysis.structure.structure import structure_of
from pypesto_global.commands.main import main
from pypesto_global.problem.reading.formulas import parse_formula
from pypesto_global.problem.reading.reader import read_studies

KNOWN = {
    "scaled_blot": ["scale*k"],
    "gene_expression": ["scale*k1*k2"],
    "hidden_predator": ["b*L_0"],
    "reported_cases": ["b*S_0", "b*I_0", "scale/b"],
    "two_pools_unknown_start": ["a+b+c", "a*c", "c*Y_0-10*(a+b)"],
    "hill_one_dose": ["v*3^n/(K^n+3^n)"],
    "two_pools_known_start": [],
    "hill_four_doses": [],
}


@pytest.mark.parametrize("name", KNOWN)
def test_models_whose_structure_is_known(name, tmp_path):
    folder = shared(f"case-studies/structure/{name}")
    answer = json.loads((folder / "answer.json").read_text())
    options = {"observe": dict([answer["flags"][1].split("=")]), "estimate": answer["flags"][3:]}
    path = written(
        tmp_path, (folder / "model.txt").read_text(), pd.read_csv(folder / "data.csv"), **options
    )
    found = structure_of(read_studies(path)).as_json()
    assert set(found["not_identifiable"]) == set(answer["not_identifiable"])
    assert found["n_open"] == answer["n_open"] == len(found["fix"]) and not found["undecided"]
    ours, theirs = (list(map(parse_formula, own)) for own in (found["combinations"], KNOWN[name]))
    assert len(ours) == len(theirs)
    if ours:  # Each set is a function of the other.
        names = sorted(sp.Tuple(*theirs).free_symbols, key=str)
        point = {own: sp.Integer(n + 2) for n, own in enumerate(names)}
        ranks = [
            sp.Matrix(own).jacobian(names).subs(point).rank(simplify=True)
            for own in (ours, ours + theirs)
        ]
        assert ranks == [len(ours)] * 2


def test_raia_has_the_five_open_parameters_of_the_literature():
    """Raue et al. (2014), Bioinformatics 30, 1440."""
    found = structure_of(read_studies(shared("petab-collection/Raia_CancerResearch2011")))
    assert len(found.not_identifiable) == 5 and found.n_open == 2


def test_what_is_lost_in_the_integrators_error_is_undecided(tmp_path):
    terms = " + ".join(f"c{n} * time^{n}" for n in range(16))
    model = f"A' = {terms}; A = 0; " + "; ".join(f"c{n} = 1" for n in range(16))
    found = structure_of(read_studies(written(tmp_path, model, {"time": [0.5, 1], "A": [1, 2]})))
    assert found.undecided and not found.not_identifiable


def test_from_the_check_to_a_fit_with_its_advice(tmp_path, capsys):
    path, out = str(blot_files(tmp_path / "p")), tmp_path / "fit"
    assert main(["check", path, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)["structure"]
    assert found == {
        "not_identifiable": ["scale", "k"],
        "n_open": 1,
        "combinations": ["k*scale"],
        "fix": ["scale"],
        "undecided": [],
    }
    assert main(["fit", path, "--seed", "0", "--out", str(out)]) == 0
    table = pd.read_csv(out / "identifiability.tsv", sep="\t", index_col=0)
    assert list(table["cause"]) == ["structural", "structural", "none"]
    product = pd.read_csv(out / "combinations.tsv", sep="\t").iloc[0]
    assert "k*scale" in (out / "report.html").read_text()

    assert (
        main(["fit", path, "--fix", "scale=2", "--seed", "0", "--out", str(out), "--overwrite"])
        == 0
    )
    assert main(["fit", path, "--resume", "--searches", "12", "--out", str(out)]) == 0
    k = pd.read_csv(out / "identifiability.tsv", sep="\t", index_col=0).loc["k"]
    columns = ["value", "lower", "upper"]
    assert list(2 * k[columns]) == pytest.approx(list(product[columns]), rel=1e-3)
    assert not (out / "combinations.tsv").exists()
    assert load_petab(out / "fitted").dim == 2


def test_fixing_leaves_the_users_problem_alone(tmp_path):
    problem = load_petab(blot_files(tmp_path))
    result = fit(problem, fix={"scale": 10, "d": None}, max_evals=100, seed=0)
    assert result.optimize_result[0].x[[0, 2]] == pytest.approx([1, 0]) and problem.dim == 3
    for fix, message in (({"kk": 1}, "Did you mean 'k'"), ({"k": -1}, "log scale")):
        with pytest.raises(InputError, match=message):
            fit(problem, fix=fix)
