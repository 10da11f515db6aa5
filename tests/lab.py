"""Files as a lab hands them to `new`."""

from types import SimpleNamespace

import openpyxl
import petab.v1 as petab

from pypesto_global import new_problem
from pypesto_global.problem.drafting.new import draft_problem

MODEL = """
uptake: -> A; v * dose
conversion: A -> B; k * A
loss: C -> ; unseen * C
total := A + B
A = 1; B = 0; C = 1; v = 0.5; k = 0.3; dose = 1; unseen = 2
A is "Substrate"; B is "Twin"; C is "twin"
"""


def files_of(folder, sheets, model, change=None):
    """`sheets` are the rows of a workbook's sheets, or the text of a file."""
    (folder / "model.txt").write_text(model)
    if isinstance(sheets, str):
        (data := folder / "data.csv").write_text(sheets)
    else:
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(list(row))
        if change:
            change(book)
        book.save(data := folder / "data.xlsx")
    return folder / "model.txt", data


def made(folder, sheets, model=MODEL, **options):
    return new_problem(*files_of(folder, sheets, model), out=folder / "problem", **options)


def drafted(folder, sheets, model=MODEL, change=None, protocol=None, **options):
    """Its tables and its notes, for which nothing is compiled."""
    if protocol:
        (folder / "steps.csv").write_text(protocol)
    model, data = files_of(folder, sheets, model, change)
    draft = draft_problem(model, [data], folder / "steps.csv" if protocol else None, **options)
    tables = {f"{kind}s": table for kind, table in draft.tables.items()}
    tables["parameters"] = tables["parameters"].set_index("parameterId")
    return SimpleNamespace(**tables, notes=draft.notes.text(), sbml=draft.sbml)


def linted(path):
    problem = petab.Problem.from_yaml(path)
    assert not petab.lint_problem(problem)
    return problem


def measured(problem):
    table = problem.measurement_df
    return sorted(zip(table["observableId"], table["time"], table["measurement"], strict=True))
