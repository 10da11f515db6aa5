"""What `new` learns of a model."""

import zipfile

import pytest
from lab import drafted

from pypesto_global import InputError
from pypesto_global.problem.drafting.new import draft_problem

DATA = "time,A\n1,2\n"


def estimated(tmp_path, model, **options):
    table = drafted(tmp_path, DATA, model, **options).parameters.drop("sd_A")
    folds = (table["upperBound"] / table["nominalValue"]).round()
    return {name: (pytest.approx(table["nominalValue"][name]), folds[name]) for name in table.index}


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        ("A -> ; k * A; A = 1; k = 1/10", {"k": (0.1, 1000)}),
        ("A -> ; k * A; A = A0; A0 = 3; k = ln(2)/half; half = 4", {"half": (4, 1000)}),
        (
            "function f(x, h) x^h end; A -> ; h * f(A, n); A = 1; h = 3; n = 2",
            {"h": (3, 1000), "n": (2, 10)},
        ),
        ("J: B -> n A; k * B; B = 1; A = 0; k = 1; n = 2", {"k": (1, 1000), "n": (2, 1000)}),
        (
            "A -> ; k * A * piecewise(1, time > late, 0); at time > 2: A = A + d;"
            "A = 1; k = 2; late = 1; d = 5",
            {"k": (2, 1000)},
        ),
        (
            "var u; A -> ; k * u; 0 = u * K - A; A = 10; k = 0.3; K = 2",
            {"k": (0.3, 1000), "K": (2, 1000)},
        ),
    ],
)
def test_the_kinetic_constants(model, expected, tmp_path):
    assert estimated(tmp_path, model) == expected


def test_a_species_may_be_named_like_a_constant(tmp_path):
    model = "Pi -> A; k * Pi; Pi = total / 2; total = 10000; A = 0; k = 1"
    assert estimated(tmp_path, model, estimate=["Pi_0"]) == {"Pi_0": (5000, 1000)}


def test_a_name_without_a_value_is_refused_unless_it_is_to_be_estimated(tmp_path):
    model = "AB -> A; k * BA; AB = 1; A = 0; k = 1"
    with pytest.raises(InputError, match="uses BA, but gives it no value"):
        drafted(tmp_path, DATA, model)
    assert estimated(tmp_path, model, estimate=["BA"]) == {"BA": (1, 1000)}


def test_an_algebraic_rule_with_two_unknowns_is_refused(tmp_path):
    with pytest.raises(InputError, match="leave K, u open"):
        drafted(tmp_path, DATA, "var u = 1, K = 2; A -> ; k * u; 0 = u * K - A; A = 10; k = 0.3")


def test_a_combine_archive_and_copasis_own_file(tmp_path):
    sbml, data = drafted(tmp_path, DATA).sbml, [tmp_path / "data.csv"]
    entry = '<content location="./m/one.xml" format="https://identifiers.org/combine/sbml"/>'
    with zipfile.ZipFile(tmp_path / "model.omex", "w") as archive:
        archive.writestr("manifest.xml", f"<omexManifest>{entry}</omexManifest>")
        archive.writestr("m/one.xml", sbml)
    assert "k" in set(
        draft_problem(tmp_path / "model.omex", data).tables["parameter"]["parameterId"]
    )
    (tmp_path / "model.cps").write_text('<?xml version="1.0"?>\n<!-- <a> -->\n<COPASI></COPASI>')
    with pytest.raises(InputError, match="Export SBML"):
        draft_problem(tmp_path / "model.cps", data)
