"""Studies in which parameters are fixed, or stand for each other."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real

from ..errors import InputError, did_you_mean
from .reading.formulas import WORD
from .reading.reader import study_from_texts
from .reading.study import Study

_PRIOR_COLUMNS = ("objectivePrior", "initializationPrior", "prior")
_NAMING = {
    "measurement": ("observableParameters", "noiseParameters"),
    "observable": ("observableFormula", "noiseFormula"),
}


def values_to_fix(
    fix: Mapping[str, float | None], nominal: Mapping[str, float], positive: set[str]
) -> dict[str, float]:
    """None stands for the nominal value. `positive` are the parameters on a log scale."""
    found: dict[str, float] = {}
    for name, given in fix.items():
        if name not in nominal:
            raise InputError(f"--fix: '{name}' is no parameter.{did_you_mean(str(name), nominal)}")
        value = nominal[name] if given is None else given
        if not (isinstance(value, Real) and math.isfinite(value)):
            raise InputError(f"--fix: '{name}' needs a finite value, as in {name}=0.1.")
        if value < 0 and name in positive:
            raise InputError(f"--fix: '{name}' is on a log scale, so it cannot be {value:g}.")
        found[name] = float(value)
    return found


def with_fixed(study: Study, fix: Mapping[str, float | None]) -> Study:
    """A fixed parameter loses its prior."""
    parameters, table = dict(study.parameters), study.tables["parameter"].copy()
    nominal = {name: own.nominal for name, own in parameters.items()}
    positive = {name for name, own in parameters.items() if own.scale != "lin"}
    for name, value in values_to_fix(fix, nominal, positive).items():
        own = replace(parameters[name], estimate=False, nominal=value, prior=None, start_prior=None)
        parameters[name], rows = own, table["parameterId"] == name
        table.loc[rows, "estimate"] = "0" if study.version == 1 else "false"
        table.loc[rows, "nominalValue"] = repr(value)
        table.loc[rows, table.columns.str.startswith(_PRIOR_COLUMNS)] = ""
    return replace(
        study, parameters=parameters, tables=study.tables | {"parameter": table.fillna("")}
    )


def with_ties(study: Study, ties: Mapping[str, str]) -> Study:
    """Each key gives way to its value. The parameter table gets the study's own numbers."""
    tables = {kind: table.copy() for kind, table in study.tables.items()}
    conditions = tables["condition"].columns if "condition" in tables else ()
    values = [c for c in conditions if not c.endswith(("conditionId", "targetId", "Name"))]
    for kind, columns in (_NAMING | {"condition": values}).items():
        for column in (column for column in columns if column in tables.get(kind, ())):
            cells = tables[kind][column].str.replace(
                WORD, lambda w: ties.get(w[0], w[0]), regex=True
            )
            tables[kind][column] = cells
    is_kept = ~tables["parameter"]["parameterId"].isin(list(ties))
    table = tables["parameter"] = tables["parameter"][is_kept].copy()
    rows = [study.parameters[name] for name in table["parameterId"]]
    for column, field in (
        ("lowerBound", "lower"),
        ("upperBound", "upper"),
        ("nominalValue", "nominal"),
    ):
        table[column] = ["" if math.isnan(v := getattr(row, field)) else repr(v) for row in rows]
    table["estimate"] = [
        int(row.estimate) if study.version == 1 else str(row.estimate).lower() for row in rows
    ]
    texts = {kind: own.to_csv(sep="\t", index=False) for kind, own in tables.items()}
    tied = study_from_texts(study.path, study.version, study.model.annotated, texts)
    return replace(tied, tables=tables | tied.tables)
