import math
import shutil
import zipfile

import openpyxl
import pandas as pd
import pytest
from helpers import PINENE_CHI2, ROOT, nominal, run, shared
from hypothesis import given, settings
from hypothesis import strategies as st
from lab import MODEL, linted, made, measured

from pypesto_global import InputError, fit, load_petab, new_problem
from pypesto_global.commands.check import check
from pypesto_global.commands.main import main
from pypesto_global.objective.host.load import study_of
from pypesto_global.problem.reading.formulas import symbol


@pytest.mark.parametrize(
    "text",
    [
        "time,A,total\n0,1.5,\n2,0.25,3\ninf,,4\n",
        "My data; 2026\n\nTIME (min);substrate [mM];Total;\n0;1,5;\n\n2;0,25;3\n∞;n/a;4\n",
        "t\tname\tvalue\n0\tA\t1.5\n2\ta\t0.25\n2\ttotal\t3\nInf\ttotal\t4\n",
        "time,A,total\n[min],mM,-\n0,1.5,\n2,0.25,3\ninf,,4\n",
        "Time,[A],total,# note\n0,1.5,,first\n# lunch\n2,0.25,3,\ninf,,4,\n",
    ],
)
def test_the_shapes_in_which_people_keep_data(text, tmp_path):
    problem = linted(made(tmp_path, text))
    expected = [
        ("obs_A", 0, 1.5),
        ("obs_A", 2, 0.25),
        ("obs_total", 2, 3),
        ("obs_total", math.inf, 4),
    ]
    assert measured(problem) == expected
    assert set(problem.x_free_ids) == {"v", "k", "dose", "sd_A", "sd_total"}


@settings(max_examples=10)
@given(st.lists(st.tuples(st.floats(0, 1e6), st.floats(-1e9, 1e9)), min_size=1, max_size=5))
def test_every_number_arrives(tmp_path_factory, rows):
    path = made(tmp_path_factory.mktemp("any"), {"one": [("time", "A"), *rows]})
    table = pd.read_csv(path.with_name("measurements.tsv"), sep="\t", dtype=str)
    assert table[["time", "measurement"]].map(float).to_numpy().ravel() == pytest.approx(
        sum(rows, ()), rel=1e-14
    )


def test_a_dose_response_with_replicates_and_noise_has_the_closed_forms_likelihood(tmp_path):
    def a(t, dose, start):
        return 0.5 * dose / 0.3 + (start - 0.5 * dose / 0.3) * math.exp(-0.3 * t)

    header = ("time", "dose", "A_0", "A", "A", "A (SD)")
    doses = [
        (t, d, 2, a(t, d, 2) + 0.1, a(t, d, 2) - 0.2, 0.1) for d in (0, 3) for t in (1, math.inf)
    ]
    doses = [("inf" if t == math.inf else t, *rest) for t, *rest in doses]
    control = [("time", "A", "A_sd"), (2, a(2, 1, 1) + 1, 0.5)]
    model = MODEL.replace("A -> B", "A -> ")
    path = made(
        tmp_path,
        {"doses": [header, *doses], "=control": control, "Notes": [["Time", "in min"]]},
        model,
    )
    assert linted(path).x_free_ids == ["v", "k"]
    assert check(load_petab(path), False)["chi2"] == pytest.approx(4 * 5 + 4, rel=1e-5)
    assert "Skipped, with no time course: 'Notes'" in path.with_name("assumptions.txt").read_text()
    assert "\t'=control" in path.with_name("conditions.tsv").read_text()


def test_formulas_and_initial_values_can_be_estimated(tmp_path):
    options = {"observe": {"blot": "scale * Substrate + offset"}, "estimate": ["K", "A_0"]}
    problem = linted(made(tmp_path, "time,Blot\n1,20\n", **options))
    assert set(problem.x_free_ids) == {"scale", "offset", "sd_blot", "k", "A_0"}
    assert problem.observable_df["observableFormula"].item() == "scale * A + offset"


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("time,Substrat\n1,2\n", {}, "'Substrat' matches nothing.*nearest are 'Substrate'"),
        ("time,TWIN\n1,2\n", {}, "could be 'B' or 'C'"),
        ("time,A,\n1,2,3\n", {}, "column C: the column has no header"),
        ("time,A\n1,2\n,3\n", {}, "row 3, column A: the value is missing"),
        ("time,A\n1,low\n", {}, "row 2, column B: 'low' is not a number"),
        ("time,A,dose\n1,2,\n2,3,1\n", {}, "the value of 'dose' in every row"),
        ("time,A [mM],A [uM]\n1,2,1\n", {}, "Units are not converted"),
        ("time,B,A_sd\n1,2,1\n", {}, "needs a column of 'A'"),
        ("when,A\n1,2\n", {}, "no column is headed 'time'"),
        ("time,A\n1,2\n", {"estimate": ["kk"]}, "--estimate: 'kk' matches nothing"),
        ("time,A\n1,2\n", {"observe": {"x": "A"}}, "no such column"),
        ("time,x\n1,2\n", {"observe": {"x": "b * A"}}, "too like 'B'"),
        ("time,x\n1,2\n", {"observe": {"x": "__import__('os')"}}, "not valid"),
    ],
)
def test_nothing_is_guessed_and_nothing_written(text, options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        made(tmp_path, text, **options)
    assert not (tmp_path / "problem").exists()


def test_a_folder_is_never_overwritten(tmp_path):
    before = made(tmp_path, "time,A\n1,2\n").with_name("measurements.tsv")
    with pytest.raises(InputError, match="never overwritten"):
        made(tmp_path, "time,B\n1,2\n")
    assert "obs_A" in before.read_text()


def test_a_workbook_that_unpacks_too_far_is_refused(tmp_path):
    with zipfile.ZipFile(data := tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * 31_000_000)
    with pytest.raises(InputError, match="limit of 30 MB"):
        new_problem(ROOT / "examples/enzyme.txt", data, out=tmp_path / "out")


@pytest.mark.skipif(not shutil.which("soffice"), reason="LibreOffice is not installed")
def test_a_workbook_that_libreoffice_saved(tmp_path):
    rows = [
        ["Uptake, week 3"],
        [],
        ["Time (h)", "dose", "A", None],
        [1, 2, "=2*1.25", "0.5"],
        ["=A4+1", None, '=IF(1,"",0)', 1.125],
    ]
    with pytest.raises(InputError, match="not yet computed"):
        made(tmp_path, {"data": rows, "notes": [["by us"]]})
    book = openpyxl.load_workbook(tmp_path / "data.xlsx")
    for cells in ("A1:D1", "C3:D3", "B4:B5"):
        book["data"].merge_cells(cells)
    book.save(tmp_path / "data.xlsx")
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    run(
        "soffice",
        profile,
        "--headless",
        "--convert-to",
        "xlsx",
        "--outdir",
        tmp_path / "saved",
        tmp_path / "data.xlsx",
    )
    path = new_problem(tmp_path / "model.txt", tmp_path / "saved/data.xlsx", out=tmp_path / "out")
    assert measured(linted(path)) == [("obs_A", 1, 0.5), ("obs_A", 1, 2.5), ("obs_A", 2, 1.125)]


def laid_out(source, folder):
    """A sheet per condition, and a column per observable, with the nominal noise beside it."""
    problem, sheets, formulas = load_petab(source), {}, {}
    study = study_of(problem)
    values = {name: parameter.nominal for name, parameter in study.parameters.items()}
    document = study.model.document()
    for name in values.keys() & study.model.parameters:
        document.getModel().getParameter(name).setValue(values[name])
    outside = {symbol(name): values[name] for name in values.keys() - study.model.parameters}
    for row in study.measurements:
        own, changes = (
            study.observables[row.observable],
            study.experiments[row.experiment].periods[0].changes,
        )
        given = [values.get(override, override) for override in row.overrides]
        numbers = outside | dict(
            zip(map(symbol, (*own.placeholders, *own.noise_placeholders)), given, strict=True)
        )
        name = formulas.setdefault(str(own.formula.subs(numbers)), f"y{len(formulas)}")
        every = {symbol(key): value for key, value in values.items()}
        cells = {
            f"{n}_0" if n in study.model.states else n: float(v.subs(every))
            for n, v in changes.items()
        }
        cells |= {name: row.value, f"{name}_sd": float(own.noise.subs(numbers).subs(every))}
        sheets.setdefault(row.experiment, []).append({"Time": row.time} | cells)
    with pd.ExcelWriter(folder / "data.xlsx") as book:
        for number, rows in enumerate(sheets.values()):
            pd.DataFrame(rows).to_excel(book, sheet_name=f"day {number}", index=False, startrow=2)
    (folder / "model.xml").write_text(document.toSBML())
    observe = {name: formula for formula, name in formulas.items()}
    return problem, new_problem(
        folder / "model.xml", folder / "data.xlsx", out=folder / "new", observe=observe
    )


@pytest.mark.parametrize(
    "name",
    ["Boehm_JProteomeRes2014", "Crauste_CellSystems2017", "Fujita_SciSignal2010", "Sneyd_PNAS2002"],
)
def test_a_published_problem_has_the_same_likelihood_from_a_workbook(name, tmp_path):
    original, path = laid_out(shared(f"petab-collection/{name}"), tmp_path)
    linted(path)
    again = load_petab(path)
    assert again.objective(nominal(again)) == pytest.approx(
        original.objective(nominal(original)), abs=1e-3
    )


def test_alpha_pinene_reaches_its_published_fit_from_a_workbook(tmp_path):
    best = fit(laid_out("alpha_pinene", tmp_path)[1], seed=0).optimize_result[0]
    assert 2 * best.fval - 40 * math.log(2 * math.pi) == pytest.approx(PINENE_CHI2, abs=1e-2)


def test_local_parameters_are_estimated(tmp_path, capsys):
    import libsbml

    document = libsbml.readSBMLFromFile(str(made(tmp_path, "time,A\n1,2\n").with_name("model.xml")))
    local = document.getModel().getReaction("conversion").getKineticLaw().createLocalParameter()
    local.setId("k"), local.setValue(7)
    (tmp_path / "local.xml").write_text(document.toSBML())
    assert (
        main(
            [
                "new",
                *(str(tmp_path / n) for n in ("local.xml", "data.csv")),
                "--out",
                str(tmp_path / "out"),
            ]
        )
        == 0
    )
    assert "conversion_k" in capsys.readouterr().out
    table = linted(tmp_path / "out/problem.yaml").parameter_df
    assert table.loc["conversion_k", "nominalValue"] == 7 and "k" not in table.index
