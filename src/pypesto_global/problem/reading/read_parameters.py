"""Reads and checks the parameter table."""

from __future__ import annotations

import math

from .findings import quoted
from .formulas import IDENTIFIER
from .sbml import ModelFacts
from .study import Parameter, Prior
from .tables import Row, is_missing, looks_like_number

PRIORS_V1 = (
    "uniform",
    "normal",
    "laplace",
    "logNormal",
    "logLaplace",
    "parameterScaleUniform",
    "parameterScaleNormal",
    "parameterScaleLaplace",
)
PRIORS_V2 = (
    "uniform",
    "normal",
    "laplace",
    "cauchy",
    "chisquare",
    "exponential",
    "gamma",
    "rayleigh",
    "log-normal",
    "log-laplace",
    "log-uniform",
)
N_ARGUMENTS = {"chisquare": 1, "exponential": 1, "rayleigh": 1}
_PRIOR_COLUMNS = {
    1: ("objectivePriorType", "objectivePriorParameters"),
    2: ("priorDistribution", "priorParameters"),
}
# PEtab 2 has no scales. A tool that does not know our column finds the same best fit without it.
SCALE_COLUMNS = {1: "parameterScale", 2: "estimationScale"}
_START_COLUMNS = ("initializationPriorType", "initializationPriorParameters")
_BOUNDS = ("lowerBound", "upperBound")


def columns(version: int) -> tuple[list[str], list[str]]:
    optional = ["parameterName", "nominalValue", *_PRIOR_COLUMNS[1], *_PRIOR_COLUMNS[2]]
    if version == 1:
        return ["parameterId", "parameterScale", *_BOUNDS, "estimate"], [*optional, *_START_COLUMNS]
    return ["parameterId", *_BOUNDS, "estimate"], [*optional, SCALE_COLUMNS[2]]


def read_parameters(
    rows: list[Row], version: int, model: ModelFacts | None
) -> dict[str, Parameter]:
    parameters: dict[str, Parameter] = {}
    first_row: dict[str, Row] = {}
    for row in rows:
        earlier = first_row.setdefault(row.text("parameterId"), row)
        if earlier.table is not row.table and earlier.cells == row.cells:
            continue  # PEtab lets several files repeat a parameter.
        name = row.new_id("parameterId", parameters)
        if name is None:
            continue
        if not IDENTIFIER.fullmatch(name) or looks_like_number(name):
            row.fail(
                "parameterId",
                f"{quoted(name)} cannot name a parameter, since a cell that holds it would be "
                "ambiguous. Use letters, digits and underscores, and start with a letter.",
            )
        if model and name in model.entities - (model.parameters - model.assigned):
            row.fail(
                "parameterId",
                f"'{name}' is a species, a compartment or the target of a rule in the model. "
                "Give the parameter another name, and assign it in the condition table.",
            )
        for column in _PRIOR_COLUMNS[3 - version]:
            if not is_missing(row.text(column)):
                proper = " and ".join(_PRIOR_COLUMNS[version])
                row.fail(column, f"PEtab {version} has no such column. Use {proper}.")
        parameters[name] = _read_parameter(row, name, version)
    if rows and not any(parameter.estimate for parameter in parameters.values()):
        rows[0].table.fail(
            "estimate", "there is nothing to estimate. Set it to 1 (or true) for some parameter."
        )
    return parameters


def _read_parameter(row: Row, name: str, version: int) -> Parameter:
    text = row.text("estimate")
    if looks_like_number(text) and (number := row.parse_number("estimate", text)) in (0, 1):
        estimate = bool(number)
    else:
        estimate = row.keyword("estimate", ("1", "0", "true", "false"), None) in ("1", "true")
    default = None if estimate and version == 1 else "lin"
    scale = row.keyword(SCALE_COLUMNS[version], ("lin", "log", "log10"), default)
    needed = "a finite bound for each estimated parameter" if estimate else None
    lower, upper = (row.number(column, needed) for column in _BOUNDS)
    nominal = row.number("nominalValue", None if estimate else "the value of this fixed parameter")
    if estimate:
        _check_bounds(row, name, scale, lower, upper)
        if scale != "lin" and nominal < 0:
            row.fail("nominalValue", f"it is negative on the {scale} scale. Use the linear value.")
    elif any(value < 0 for value in (nominal, lower, upper)):
        scale = "lin"
    kinds = PRIORS_V1 if version == 1 else PRIORS_V2
    prior = _read_prior(row, _PRIOR_COLUMNS[version], kinds)
    start_prior = _read_prior(row, _START_COLUMNS, PRIORS_V1) if version == 1 else None
    row.cells["estimate"] = str(int(estimate)) if version == 1 else str(estimate).lower()
    if version == 1:
        row.cells["parameterScale"] = scale
    for column, value in zip((*_BOUNDS, "nominalValue"), (lower, upper, nominal), strict=True):
        row.cells[column] = "" if math.isnan(value) else repr(value)
    return Parameter(name, scale, lower, upper, nominal, estimate, prior, start_prior)


def _check_bounds(row: Row, name: str, scale: str, lower: float, upper: float) -> None:
    # Infinite bounds are valid PEtab, and only a search refuses them.
    if lower > upper:
        row.fail(
            "lowerBound",
            f"the bounds of '{name}' are crossed: {lower:g} is above the upperBound {upper:g}. "
            "Swap them.",
        )
    elif scale != "lin" and (lower < 0 or (lower == 0 and is_missing(row.text(_START_COLUMNS[0])))):
        row.fail(
            "lowerBound",
            f"'{name}' is on the {scale} scale, which needs a positive bound, not {lower:g}. "
            "Use a small positive bound, or the scale lin.",
        )


def _read_prior(row: Row, names: tuple[str, str], kinds: tuple[str, ...]) -> Prior | None:
    kind = row.keyword(names[0], kinds, "")
    text = row.text(names[1])
    if is_missing(text):
        # A uniform prior spans the bounds by default, and then changes nothing.
        if kind and kind not in ("uniform", "parameterScaleUniform"):
            row.fail(names[1], f"the {kind} prior needs its parameters. Enter them as 'a;b'.")
        row.cells.pop(names[0], None)
        return None
    arguments = tuple(row.parse_number(names[1], part.strip()) for part in text.split(";"))
    if not kind:
        if kinds is not PRIORS_V1:
            row.fail(names[0], "the prior has parameters but no distribution. Name one.")
            return None
        kind = "parameterScaleUniform"
    count = N_ARGUMENTS.get(kind, 2)
    if len(arguments) != count:
        row.fail(names[1], f"the {kind} prior takes {count} numbers, separated by semicolons.")
        return None
    if arguments[-1] <= (arguments[0] if kind.lower().endswith("uniform") else 0):
        row.fail(names[1], f"the {kind} prior has no width. Correct its last number.")
    row.cells[names[0]], row.cells[names[1]] = kind, ";".join(map(repr, arguments))
    return Prior(kind, arguments)
