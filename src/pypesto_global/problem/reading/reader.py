"""Reads all files of a PEtab problem, and checks them against each other in one pass."""

from __future__ import annotations

import logging
import math
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from ...errors import InputError
from . import read_experiments, read_measurements, read_observables, read_parameters
from .findings import Findings
from .formulas import IDENTIFIER, names_in
from .index import Index, find_yaml, read_index
from .sbml import ModelFacts, model_from_text, read_model
from .several_models import tables_by_model
from .study import Study
from .tables import Row, Table, frame_of, is_missing, parse_table, read_table

logger = logging.getLogger(__name__)
PLOT_COLUMNS = (
    ["plotId"],
    [
        *("plotName", "plotTypeSimulation", "plotTypeData", "datasetId", "legendEntry"),
        *(f"{axis}{what}" for axis in "xy" for what in ("Values", "Offset", "Label", "Scale")),
    ],
)


def read_studies(source: str | os.PathLike[str]) -> list[Study]:
    """The checked problem, model by model, or an InputError that lists every fault."""
    findings = Findings()
    index = read_index(find_yaml(source), findings)
    read = {name: read_model(path, findings) for name, path in index.models.items()}
    models = {name: model for name, model in read.items() if model}
    tables, complete = _read_tables(index, findings)
    # Without a file, its identifiers are unknown and every use of them would be reported.
    if len(models) < len(read) or not complete:
        read_parameters.read_parameters(_rows(tables["parameter"]), index.version, read.get(""))
        for row in _rows(tables["measurement"]):
            row.number("time", "the time")
            row.number("measurement", "the measured value, or delete the row")
        findings.raise_errors(str(index.path))
    if len(models) == 1:
        studies = [assemble(index, models[""], tables, findings)]
    else:
        everywhere = _used_names(tables, models.values())
        parts = tables_by_model(tables, models)
        studies = [
            assemble(index, models[n], own, findings, everywhere) for n, own in parts.items()
        ]
    findings.raise_errors(str(index.path))
    if note := findings.tidying_note():
        logger.warning(note)
    if len(studies) == 1 and (plots := _read_plots(index)):
        studies[0].tables["visualization"] = frame_of(plots)
    return studies


def study_from_texts(path: Path, version: int, sbml: str, texts: dict[str, str]) -> Study:
    """Of a problem that is in memory. `texts` are its tables, by their kind."""
    findings, tables = Findings(), dict[str, list[Table]]()
    for kind, columns in columns_of(version).items():
        table = (
            parse_table(f"the {kind} table", texts[kind], *columns, findings)
            if kind in texts
            else None
        )
        tables[kind] = [table] if table else []
    model = model_from_text(sbml, "the model", findings)
    findings.raise_errors("The problem")
    assert model
    study = assemble(Index(path, version, {"": path}, {}), model, tables, findings)
    findings.raise_errors("The problem")
    return study


def _used_names(tables: dict[str, list[Table]], models: Iterable[ModelFacts]) -> set[str]:
    used = {name for model in models for name in model.entities}
    used |= _words(_rows(tables["observable"]), "observableFormula", "noiseFormula")
    used |= _words(_rows(tables["measurement"]), "observableParameters", "noiseParameters")
    return (
        used
        | _words(_rows(tables["condition"]), "targetValue")
        | _cells(_rows(tables["mapping"]), "petabEntityId")
    )


def _rows(tables: list[Table]) -> list[Row]:
    return [row for table in tables for row in table.rows]


def _read_plots(index: Index) -> list[Table]:
    """They change no number, so a fault in them must not stop a fit."""
    findings = Findings()
    tables = [read_table(path, *PLOT_COLUMNS, findings) for path in index.tables["visualization"]]
    try:
        findings.raise_errors("It", "has faults")
    except InputError as error:
        logger.warning("The report will not follow the visualization table. %s", error)
        return []
    return [table for table in tables if table]


def assemble(
    index: Index,
    model: ModelFacts,
    tables: dict[str, list[Table]],
    findings: Findings,
    used_elsewhere: Iterable[str] = (),
) -> Study:
    """Of use only if that leaves no error in `findings`. Other models may use other parameters."""
    rows = {kind: _rows(group) for kind, group in tables.items()}
    parameters = read_parameters.read_parameters(rows["parameter"], index.version, model)
    aliases = _read_aliases(rows["mapping"], model)
    in_formulas = _words(rows["observable"], "observableFormula", "noiseFormula")
    targets = (model.parameters | model.states | model.compartments | model.assigned).union(
        in_formulas, aliases
    )
    experiments = None
    if index.version == 1:
        conditions = read_experiments.read_conditions_v1(
            tables["condition"], model, parameters, targets, aliases
        )
        if not tables["condition"]:  # Then a condition is only a name.
            named = _cells(
                rows["measurement"], "simulationConditionId", "preequilibrationConditionId"
            )
            conditions = {name: {} for name in named if not is_missing(name)}
    else:
        conditions = read_experiments.read_conditions_v2(
            rows["condition"], model, parameters, targets, aliases
        )
        experiments = read_experiments.read_experiments(rows["experiment"], conditions, model)
    changed = {target for changes in conditions.values() for target in changes}
    known = {*model.entities, *parameters, *aliases, *changed}
    observables = read_observables.read_observables(
        rows["observable"], index.version, known, aliases
    )
    observable_ids = {row.text("observableId") for row in rows["observable"]} - {""}
    reader = read_measurements.MeasurementReader(
        parameters, observable_ids, observables, conditions, experiments
    )
    measurements = list(filter(None, map(reader.read, rows["measurement"])))

    used = _used_names(tables, [model]).union(used_elsewhere)
    used |= {n for changes in conditions.values() for v in changes.values() for n in names_in(v)}
    for row in rows["parameter"]:
        name = row.text("parameterId")
        if name in parameters and name not in used and not _has_prior_v2(row):
            what = "in the model and no other table uses it"
            row.unknown("parameterId", name, what, model.parameters - parameters.keys())
    study = Study(
        index.path,
        index.version,
        model,
        parameters,
        observables,
        reader.experiments(),
        measurements,
        {kind: frame_of(group) for kind, group in tables.items() if group},
        {alias: name for alias, name in aliases.items() if alias in parameters},
        index,
    )
    _check_values_exist(study, tables["condition"], changed, findings)
    return study


def columns_of(version: int) -> dict[str, tuple[Sequence[str], Sequence[str]]]:
    """Per kind of table, the required ones and the optional ones."""
    return {
        "parameter": read_parameters.columns(version),
        "observable": read_observables.COLUMNS,
        "condition": read_experiments.CONDITION_COLUMNS[version],
        "experiment": read_experiments.EXPERIMENT_COLUMNS,
        "measurement": read_measurements.COLUMNS[version],
        "mapping": (["petabEntityId"], ["modelEntityId", "name"]),
    }


def _read_tables(index: Index, findings: Findings) -> tuple[dict[str, list[Table]], bool]:
    tables, complete = {}, True
    for kind, (required, optional) in columns_of(index.version).items():
        read = [read_table(path, required, optional, findings) for path in index.tables[kind]]
        tables[kind] = [table for table in read if table is not None]
        if len(tables[kind]) < len(read):
            complete = False
        elif kind in ("parameter", "observable", "measurement") and not any(
            table.rows for table in tables[kind]
        ):
            nothing = "estimate" if kind == "parameter" else "fit"
            tables[kind][0].fail(None, f"there is nothing to {nothing}. Add rows to the table.")
            complete = False
    return tables, complete


def _has_prior_v2(row: Row) -> bool:
    return bool(row.text("priorDistribution"))


def _cells(rows: list[Row], *columns: str) -> set[str]:
    return {row.text(column) for row in rows for column in columns}


def _words(rows: list[Row], *columns: str) -> set[str]:
    return {word for cell in _cells(rows, *columns) for word in IDENTIFIER.findall(cell)}


def _read_aliases(rows: list[Row], model: ModelFacts) -> dict[str, str]:
    aliases: dict[str, str] = {}
    for row in rows:
        alias = row.new_id("petabEntityId", aliases)
        name = row.optional_reference("modelEntityId", model.entities, "in the model")
        if alias and name and alias != name:
            aliases[alias] = name
    return aliases


def _check_values_exist(
    study: Study, conditions: list[Table], changed: set[str], findings: Findings
) -> None:
    """AMICI would simulate a parameter without a value as zero or NaN."""
    document = study.model.document()
    model = document.getModel()
    needed = set(study.model.in_math)
    for observable in study.observables.values():
        own = {*observable.placeholders, *observable.noise_placeholders}
        needed |= (names_in(observable.formula) | names_in(observable.noise)) - own
    unset = changed - study.model.entities
    unset |= {p.getId() for p in model.getListOfParameters() if math.isnan(p.getValue())}
    unset |= {p.getId() for p in model.getListOfParameters() if not p.isSetValue()}
    unset -= {assignment.getSymbol() for assignment in model.getListOfInitialAssignments()}
    if any(rule.isAlgebraic() for rule in model.getListOfRules()):
        unset -= {p.getId() for p in model.getListOfParameters() if not p.getConstant()}
    for name in sorted(
        (unset & needed) - study.model.assigned - {*study.parameters, *study.aliases.values()}
    ):
        lacking = [e.id for e in study.experiments.values() if name not in e.periods[0].changes]
        if lacking and name in changed:
            findings.error(
                conditions[-1].name,
                f"'{name}' has no value in '{lacking[0]}', and none in the model. Enter one.",
                column=name,
            )
        elif lacking:
            findings.error(
                " or ".join(path.name for path in study.index.models.values()),
                f"the parameter '{name}' has no value. Give it one, or add it to the parameter "
                "table.",
            )
