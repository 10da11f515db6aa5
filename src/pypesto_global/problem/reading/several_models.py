"""Splits the tables of a PEtab 2 problem with several models into those of each model.

A measurement names its model. A condition acts on each model that has its target, and the
parameter table serves them all.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from .formulas import IDENTIFIER
from .sbml import ModelFacts
from .tables import Row, Table

Tables = dict[str, list[Table]]


def tables_by_model(tables: Tables, models: dict[str, ModelFacts]) -> dict[str, Tables]:
    for row in _rows(tables, "measurement"):
        row.reference("modelId", models, "a model of the YAML file")
    measured = {row.text("modelId") for row in _rows(tables, "measurement")}
    for name in sorted(models.keys() - measured):
        tables["measurement"][0].fail("modelId", f"'{name}' has no measurement. Remove that model.")
    known = {name: _names_known_to(name, model, tables) for name, model in models.items()}
    anywhere = set().union(*known.values())
    return {
        name: _part(name, tables, anywhere - known[name]) for name in models if name in measured
    }


def _rows(tables: Tables, kind: str) -> list[Row]:
    return [row for table in tables[kind] for row in table.rows]


def _used_by(name: str, tables: Tables, column: str) -> set[str]:
    return {row.text(column) for row in _rows(tables, "measurement") if row.text("modelId") == name}


def _names_known_to(name: str, model: ModelFacts, tables: Tables) -> set[str]:
    known, observed = set(model.entities), _used_by(name, tables, "observableId")
    for row in _rows(tables, "observable"):
        if row.text("observableId") in observed:
            known.update(
                IDENTIFIER.findall(f"{row.text('observableFormula')} {row.text('noiseFormula')}")
            )
    aliases = [r for r in _rows(tables, "mapping") if r.text("modelEntityId") in model.entities]
    return known | {row.text("petabEntityId") for row in aliases}


def _part(name: str, tables: Tables, foreign: set[str]) -> Tables:
    """`foreign` are the names that only other models know. An unknown one stays, as a fault."""
    observed, run = (_used_by(name, tables, key) for key in ("observableId", "experimentId"))
    steps = [row for row in _rows(tables, "experiment") if row.text("experimentId") in run]
    applied = {row.text("conditionId") for row in steps}
    is_kept: dict[str, Callable[[Row], bool]] = {
        "parameter": lambda row: True,
        "measurement": lambda row: row.text("modelId") == name,
        "observable": lambda row: row.text("observableId") in observed,
        "experiment": lambda row: row.text("experimentId") in run,
        "condition": lambda row: (
            row.text("conditionId") in applied and row.text("targetId") not in foreign
        ),
        "mapping": lambda row: row.text("modelEntityId") not in foreign,
    }
    part = {
        kind: [
            replace(table, rows=[replace(r, cells=dict(r.cells)) for r in table.rows if keep(r)])
            for table in tables[kind]
        ]
        for kind, keep in is_kept.items()
    }
    every, left = (
        {row.text("conditionId") for row in _rows(own, "condition")} for own in (tables, part)
    )
    for row in _rows(part, "experiment"):
        if row.text("conditionId") in every - left:  # It changes nothing in this model.
            del row.cells["conditionId"]
    return part
