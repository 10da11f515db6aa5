"""Files as people save them give the clean file's problem, or a message that mends them."""

import re
import tempfile
from pathlib import Path

import pytest
from helpers import copy_of, edit
from hypothesis import given
from hypothesis import strategies as st

from pypesto_global import InputError
from pypesto_global.problem.reading.reader import read_studies

TABLES = ("parameters.tsv", "observables.tsv", "conditions.tsv", "measurements.tsv")


def content(source):
    study = only_study(source)
    return repr(
        [
            getattr(study, name)
            for name in ("parameters", "observables", "experiments", "measurements")
        ]
    )


def by_cell(change, separator="\t"):
    return lambda text: "".join(
        separator.join(map(change, row.split("\t"))) + "\n" for row in text.splitlines()
    )


def with_comma(cell):
    return cell.replace(".", ",")


HABITS = {
    "windows line ends": lambda text: text.replace("\n", "\r\n"),
    "old mac line ends": lambda text: text.replace("\n", "\r"),
    "empty rows": lambda text: "\n" + text.replace("\n", "\n\t\t\n\n"),
    "empty columns": lambda text: text.replace("\n", "\t\t\n"),
    "spaces": by_cell(lambda cell: f" {cell}\xa0 "),
    "quotes": by_cell(lambda cell: f'"{cell}"'),
    "commas": by_cell(str, ","),
    "semicolons and decimal commas": by_cell(with_comma, ";"),
    "decimal commas": by_cell(with_comma),
    "capitals": lambda text: (
        text.split("\n")[0].upper() + text[text.index("\n") :].replace("log10", "Log10")
    ),
    "title": lambda text: "Données de mars\n" + text,
}


@given(
    st.sampled_from(list(HABITS)),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sets(st.sampled_from(TABLES), min_size=1),
)
def test_habits_of_spreadsheets_change_nothing(habit, encoding, names):
    with tempfile.TemporaryDirectory() as root:
        folder = copy_of("alpha_pinene", Path(root) / "mes données")
        for name in names:
            (folder / name).write_bytes(HABITS[habit]((folder / name).read_text()).encode(encoding))
        saved = {file: file.read_bytes() for file in folder.iterdir()}
        assert content(folder) == content("alpha_pinene")
        assert saved == {file: file.read_bytes() for file in folder.iterdir()}


@given(
    st.sampled_from([*TABLES, "model.xml", "alpha_pinene.yaml"]),
    st.integers(0, 10**6),
    st.binary(max_size=6),
    st.integers(0, 30),
)
def test_any_damage_is_read_or_refused_without_a_crash(name, place, inserted, removed):
    with tempfile.TemporaryDirectory() as root:
        folder = copy_of("alpha_pinene", Path(root) / "problem")
        data = (folder / name).read_bytes()
        at = place % len(data)
        (folder / name).write_bytes(data[:at] + inserted + data[at + removed :])
        try:
            assert only_study(folder).measurements
        except InputError as error:
            assert str(folder) in str(error)


@pytest.fixture
def folder(tmp_path):
    return copy_of("alpha_pinene", tmp_path / "problem")


def set_cell(path, row, column, text):
    """`row` counts as a spreadsheet does."""
    edit(
        path,
        lambda table: table.assign(**{column: table[column].mask(table.index == row - 2, text)}),
    )


def test_tidying_is_said_once(folder, caplog):
    for name in TABLES:
        (folder / name).write_text((folder / name).read_text(), encoding="utf-16")
    only_study(folder)
    assert len(caplog.records) == 1 and "UTF-16" in caplog.text


@pytest.mark.parametrize("name", ["NA", "001", "1e5", "None"])
def test_an_identifier_stays_text(name, folder):
    edit(folder / "conditions.tsv", lambda table: table.assign(conditionId=name))
    edit(folder / "measurements.tsv", lambda table: table.assign(simulationConditionId=name))
    assert list(only_study(folder).experiments) == [name]


def test_several_files_make_one_table(folder):
    header, *rows = (folder / "measurements.tsv").read_text().splitlines(keepends=True)
    (folder / "measurements.tsv").write_text("".join([header, *rows[:15]]))
    (folder / "more.tsv").write_text("".join([header, *rows[15:]]))
    index = folder / "alpha_pinene.yaml"
    index.write_text(index.read_text().replace("measurements.tsv", "measurements.tsv, more.tsv"))
    assert content(folder) == content("alpha_pinene")


FAULTS = [
    ("measurements.tsv", 4, "observableId", "dimer_precent", "Did you mean 'dimer_percent'"),
    ("measurements.tsv", 6, "measurement", "n.d.", "n.d."),
    ("measurements.tsv", 7, "time", "1,230", "1,230"),
    ("parameters.tsv", 2, "lowerBound", "5", "Swap"),
    ("parameters.tsv", 3, "upperBound", "", "bound"),
    ("parameters.tsv", 4, "lowerBound", "0", "positive bound"),
    ("parameters.tsv", 6, "parameterId", "p4", "duplicate"),
    ("observables.tsv", 2, "noiseFormula", "0", "positive"),
    ("observables.tsv", 3, "observableFormula", "open('ran', 'w')", "formula"),
    ("observables.tsv", 4, "observableFormula", "(" * 5000 + "1" + ")" * 5000, "limit"),
    ("observables.tsv", 5, "observableFormula", "9^9^9^9", "large|limit"),
]


def test_all_faults_are_named_in_one_pass(folder, monkeypatch):
    monkeypatch.chdir(folder)
    for name, row, column, text, _ in FAULTS:
        set_cell(folder / name, row, column, text)
    with pytest.raises(InputError) as caught:
        only_study(folder)
    for name, row, column, _, words in FAULTS:
        assert re.search(f"{name}, row {row}, column {column}: .*({words})", str(caught.value))
    assert not (folder / "ran").exists()


@pytest.mark.parametrize(
    "damage, words",
    [
        (lambda f: (f / "conditions.tsv").unlink(), "conditions.tsv: the file is missing"),
        (lambda f: (f / "model.xml").write_text((f / "model.xml").read_text()[:900]), "model.xml"),
        (lambda f: (f / "model.xml").write_text("<a>" * 10**5 + "</a>" * 10**5), "model.xml"),
        (lambda f: (f / "other.yaml").write_text("format_version: 1"), "several YAML files"),
        (lambda f: (f / "alpha_pinene.yaml").write_text("[" * 10**5), "nested deeper"),
        (
            lambda f: (f / "measurements.tsv").open("ab").truncate(2 * 10**8),
            "larger than the limit",
        ),
        (
            lambda f: edit(f / "parameters.tsv", lambda t: t.assign(estimate=0)),
            "nothing to estimate",
        ),
    ],
)
def test_faults_of_whole_files(damage, words, folder):
    damage(folder)
    with pytest.raises(InputError, match=words):
        only_study(folder)


def only_study(source):
    (study,) = read_studies(source)
    return study
