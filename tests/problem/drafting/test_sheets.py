"""The role of each header, row and cell."""

import math
import re
import zipfile

import openpyxl
import pytest
from lab import MODEL, drafted, files_of

from pypesto_global import InputError
from pypesto_global.problem.drafting.new import draft_problem

HEATED = "loss: A -> ; k * T * A; A = 1; k = 0.3; T = 300"


def rows(draft, *columns):
    return draft.measurements[list(columns or ("time", "measurement"))].to_numpy().tolist()


def test_a_temperature_is_not_the_time(tmp_path):
    draft = drafted(tmp_path, "T,t,A\n290,1,5\n310,2,4\n", HEATED)
    assert rows(draft) == [[1, 5], [2, 4]] and list(draft.conditions["T"]) == [290, 310]
    assert rows(drafted(tmp_path, "T (min),A\n1,5\n", HEATED)) == [[1, 5]]
    with pytest.raises(InputError, match="could be the time or the model's T"):
        drafted(tmp_path, "T,A\n290,5\n310,4\n", HEATED)


@pytest.mark.parametrize("reaction", ["A -> ; k * A / (1 + I)", "A + I -> I; k * A * I"])
def test_a_species_that_nothing_changes_is_a_setting(reaction, tmp_path):
    model = f"species A = 1, I = 0; k = 1; loss: {reaction}"
    assert list(drafted(tmp_path, "time,I,A\n1,0,3\n1,5,4\n", model).conditions["I"]) == [0, 5]


def test_square_brackets_mean_a_concentration(tmp_path):
    model = "compartment c = 2; substanceOnly species A in c = 10; k = 1; loss: A -> ; k * A"
    draft = drafted(tmp_path, "time,[A],A\n1,2,4\n", model)
    assert list(draft.observables["observableFormula"]) == ["A / c", "A"]
    with pytest.raises(InputError, match="is a concentration"):
        drafted(tmp_path, "time,[A]_0,A\n1,2,4\n", model)


def test_copasis_blocks(tmp_path):
    head = "# Time\t[A]\t(conversion).Flux\tValues[dose]\t\n"
    draft = drafted(tmp_path, f"{head}0\t1\t.3\t2\t\n1\t2\t\t\t\n\nsecond\n{head}0\t3\t\t4\t\n")
    assert rows(draft) == [[0, 1], [0, 0.3], [1, 2], [0, 3]]
    assert list(draft.conditions["dose"]) == [2, 4]
    assert list(draft.observables["observableFormula"]) == ["A", "conversion"]


@pytest.mark.parametrize(
    ("text", "expected", "note"),
    [
        ("#,time,A\n,0,1\n#OUTLIER,1,7\n#x,2,8\n", [[0, 1]], "marked with #: row 3, row 4"),
        ("time,A,Remarks\n0,1,\n1,2,see day 3\n", [[0, 1], [1, 2]], "Remarks: remarks, left out"),
        ("time,A,by\n0,1,me\n1,2,you\n", [[0, 1], [1, 2]], "by: remarks, left out"),
        ("time,A,B\n-,mM,-\n0,1,\n", [[0, 1]], r"A \[mM\]"),
        ("time,A (1),A (2)\n0,1,2\n", [[0, 1], [0, 2]], "measures 'A'"),
        ("time,A\n0,1\n1,2\n\n0,3\n", [[0, 1], [1, 2], [0, 3]], "Blocks are taken as replicates"),
        ("time   A\n0  1\n  1 2\n", [[0, 1], [1, 2]], "the time"),
        ("dose,A\n1,2\n3,4\n", [[math.inf, 2], [math.inf, 4]], "Taken as steady states"),
        ("year,A\n1990,1\n1995,2\n2000,3\n", [[1990, 1], [1995, 2], [2000, 3]], "far from 0"),
        ("time,A [%]\n0,50%\n", [[0, 50]], r"A \[%\]"),
        ("time,A\n0,50%\n", [[0, 0.5]], "Read as fractions"),
        ("time,dose,A\n0,1,1\n1,1,2\n2,0,3\n", [[0, 1], [1, 2], [2, 3]], "use --protocol"),
    ],
)
def test_what_is_taken_is_said(text, expected, note, tmp_path):
    draft = drafted(tmp_path, text)
    assert rows(draft) == expected and re.search(note, draft.notes)


def test_a_setting_holds_until_the_time_starts_anew(tmp_path):
    draft = drafted(tmp_path, "time,dose,A\n0,2,1\n1,,2\n0,5,3\n1,,4\n")
    assert list(draft.conditions["dose"]) == [2, 5]
    assert list(draft.measurements["simulationConditionId"].str[-1]) == list("1122")


def test_a_bare_sd_belongs_to_the_values_on_its_left(tmp_path):
    draft = drafted(tmp_path, "time,A,SD,B,SD\n0,1,0.1,2,0.2\n")
    assert rows(draft, "measurement", "noiseParameters") == [[1, "0.1"], [2, "0.2"]]


def test_censored_values(tmp_path):
    text = "time;A;SD\n0;<0,5;\n1;> 100;\n2;n.d.;\n3;BLQ;\n4;<LOQ;\n5;2;0,3\n"
    draft = drafted(tmp_path, text, loq={"A": 0.25})
    sides = ["left", "right", "left", "left", "left"]
    assert list(draft.measurements["measurementType"][:5]) == [f"{s}-censored" for s in sides]
    assert list(draft.measurements["censoringBounds"][:5]) == [0.5, 100, 0.25, 0.25, 0.25]
    assert "sd_A" not in draft.parameters.index


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,A (10),A (100)\n0,1,2\n", "may be a dose"),
        ("time,line,A\n0,WT,1\n0,KO,2\n", "make it a label with --by"),
        ("time,A,B,SD\n0,1,2,3\n", "whose noise"),
        ("time,A,SD\n0,1,5%\n", "in percent is unclear"),
        ("time,A\n0,n.d.\n", "--loq A="),
        ("time,A\n#DIV/0!,1\n1,2\n", "not a number"),
        ("time,dose,A\n0,1,1\n1,,2\n2,1,3\n", "use --protocol"),
        ("time,dose,A\n0,1,1\n1,,2\n\n0,,3\n", "the value of 'dose'"),
        ("A,B\n1,2\n3,4\n", "no column is headed 'time'"),
    ],
)
def test_what_is_unclear_is_refused(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        drafted(tmp_path, text)


def test_a_workbook_is_read_as_it_is_shown(tmp_path):
    def change(book):
        sheet = book["data"]
        sheet.merge_cells("C2:C3")
        sheet.row_dimensions[4].hidden = sheet.column_dimensions["E"].hidden = True
        sheet["D2"].number_format, sheet["D3"].number_format = "0%", '"<"0.0'
        book["old"].sheet_state = "hidden"

    table = [
        ["time", "dose", "A", "B [%]", "A"],
        [0, 1, 5, 0.74, 9],
        [1, None, None, 0.5],
        [2, 1, 70],
    ]
    draft = drafted(tmp_path, {"data": table, "old": table}, change=change)
    assert rows(draft) == [[0, 5], [0, 74], [1, 0.5]]
    assert draft.measurements["measurementType"].iloc[-1] == "left-censored"
    assert all(words in draft.notes for words in ("hidden: row 4", "A: hidden", "sheets: 'old'"))


@pytest.mark.parametrize(
    ("attribute", "value", "message"),
    [("font", openpyxl.styles.Font(strike=True), "struck"), ("number_format", "0.0,", "thousands")],
)
def test_a_cell_that_shows_something_else_is_refused(attribute, value, message, tmp_path):
    with pytest.raises(InputError, match=message):
        drafted(
            tmp_path,
            {"data": [["time", "A"], [0, 1500]]},
            change=lambda book: setattr(book["data"]["B2"], attribute, value),
        )


def test_the_zero_that_a_script_stores_for_a_formula_is_no_value(tmp_path):
    model, book = files_of(tmp_path, {"data": [["time", "A"], [0, "=2*3"]]}, MODEL)
    with zipfile.ZipFile(book) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(book, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, re.sub(rb"</f><v ?/>|</f><v></v>", b"</f><v>0</v>", part))
    assert openpyxl.load_workbook(book, data_only=True).active["B2"].value == 0
    with pytest.raises(InputError, match="not yet computed"):
        draft_problem(model, [book])
