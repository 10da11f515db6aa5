"""Reads and checks the condition table and, for PEtab 2, the experiment table."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection

import sympy as sp

from .findings import quoted
from .formulas import IDENTIFIER, names_in, read_formula, symbol
from .sbml import ModelFacts
from .study import Experiment, Period
from .tables import Row, Table, is_missing, looks_like_number

Conditions = dict[str, dict[str, sp.Expr]]

CONDITION_COLUMNS = {
    1: (["conditionId"], ["conditionName"]),
    2: (["conditionId", "targetId", "targetValue"], ["conditionName"]),
}
EXPERIMENT_COLUMNS = (["experimentId", "time", "conditionId"], ["experimentName"])


def _target_fault(
    target: str, model: ModelFacts, parameters: Collection[str], table: Table
) -> str | None:
    if target in parameters and not table.may_set_parameters:
        return f"'{target}' is also in the parameter table. Set it in one table only."
    if target in model.assigned:
        return f"a rule of the model sets '{target}', so a condition cannot. Remove one of them."
    return None


def read_conditions_v1(
    tables: list[Table],
    model: ModelFacts,
    parameters: Collection[str],
    targets: Collection[str],
    aliases: dict[str, str],
) -> Conditions:
    conditions: Conditions = {}
    for table in tables:
        named = [
            column for column in table.columns if column not in ("conditionId", "conditionName")
        ]
        target_of = {column: _column_target(table, column, targets) for column in named}
        for column, target in target_of.items():
            if target and (
                fault := _target_fault(aliases.get(target, target), model, parameters, table)
            ):
                table.fail(column, fault)
        for row in table.rows:
            name = row.new_id("conditionId", conditions)
            changes = {}
            for column, target in target_of.items():
                text = row.cells.pop(column, "")
                if target is None or (is_missing(text) and text not in parameters):
                    continue
                row.cells[column] = text
                is_formula = not (looks_like_number(text) or IDENTIFIER.fullmatch(text))
                if is_formula and table.may_set_parameters:
                    if (
                        formula := read_formula(row, column, parameters, "in the parameter table")
                    ) is not None:
                        changes[target] = formula
                elif looks_like_number(text) or not IDENTIFIER.fullmatch(text):
                    value = row.parse_number(column, text)
                    changes[target] = sp.Float(value)
                    text = repr(value)
                elif text in parameters or text in model.parameters - model.states - model.assigned:
                    changes[target] = symbol(text)
                else:
                    row.unknown(column, text, "a number or in the parameter table", parameters)
                del row.cells[column]
                row.cells[target] = text
            if name is not None:
                conditions[name] = {aliases.get(key, key): value for key, value in changes.items()}
        table.columns = [target_of.get(column) or column for column in table.columns]
    return conditions


def _column_target(table: Table, column: str, targets: Collection[str]) -> str | None:
    alike = sorted(target for target in targets if target.lower() == column.lower())
    if column in targets and (len(alike) == 1 or not table.header_recased):
        return column
    if len(alike) == 1 and alike[0] not in table.columns:
        table.findings.tidied(table.name, "the spelling of headers")
        return alike[0]
    if len(alike) > 1:
        table.fail(
            column,
            f"the column is ambiguous: it may be {' or '.join(alike)}. Write the whole header in "
            "its exact letter case.",
        )
    else:
        hint = table.findings.suggest(column, targets) or " Correct or remove the column."
        table.fail(column, f"{quoted(column)} is not in the model or in a formula.{hint}")
    return None


def read_conditions_v2(
    rows: list[Row],
    model: ModelFacts,
    parameters: Collection[str],
    targets: Collection[str],
    aliases: dict[str, str],
) -> Conditions:
    conditions: Conditions = {}
    known = {*model.entities, *parameters, *aliases}
    renaming = {symbol(alias): symbol(name) for alias, name in aliases.items()}
    for row in rows:
        name = row.new_id("conditionId", ())
        target = row.reference("targetId", targets, "in the model or in a formula")
        value = read_formula(row, "targetValue", known, "in the model or the parameter table")
        changes = conditions.setdefault(name or "", {})
        if target is None or value is None:
            continue
        target = aliases.get(target, target)
        if fault := _target_fault(target, model, parameters, row.table):
            row.fail("targetId", fault)
        elif target in changes:
            row.fail("targetId", f"'{target}' is a duplicate in this condition. Keep one row.")
        changes[target] = value.xreplace(renaming)
    return conditions


def read_experiments(
    rows: list[Row], conditions: Conditions, model: ModelFacts
) -> dict[str, Experiment]:
    timelines: dict[str, dict[float, list[Row]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        name = row.new_id("experimentId", ())
        time = row.number("time", "the time at which the period starts, or -inf")
        if time == math.inf:
            row.fail("time", "a period cannot start at inf. Use -inf for a pre-equilibration.")
        if name is not None:
            timelines[name][0.0 if math.isnan(time) else time].append(row)
    experiments = {}
    for name, timeline in timelines.items():
        periods: list[Period] = []
        for time in sorted(timeline):
            changes: dict[str, sp.Expr] = {}
            for row in timeline[time]:
                condition = row.optional_reference("conditionId", conditions, "a known condition")
                added = conditions.get(condition or "", {})
                if twice := sorted(changes.keys() & added.keys()):
                    row.fail("conditionId", f"two conditions set '{twice[0]}' at once. Keep one.")
                used = {name for value in added.values() for name in names_in(value)}
                if not periods and (early := sorted(used & model.states)):
                    row.fail(
                        "conditionId",
                        f"the first period cannot use the state '{early[0]}', which has no value "
                        "yet. Use numbers and parameters.",
                    )
                changes |= added
            periods.append(Period(time, changes))
        if periods[-1].time == -math.inf:
            periods.append(Period(0.0, {}))
        experiments[name] = Experiment(name, tuple(periods))
    return experiments
