"""Writes a small PEtab problem from a few lines. Its data are made up."""

from referee.generator import Draft, write_files

from pypesto_global import load_petab


def write(
    folder,
    rates,
    values,
    data,
    *,
    estimate=None,
    formula="A",
    noise=1,
    observable=None,
    rules=None,
    initial=None,
    events=(),
    conditions=None,
    periods=None,
    before=None,
    parameter=None,
):
    """`rates` make the species, `values` give all numbers, and `data` map times to measurements.

    `periods` map times to changes, and make it PEtab 2. `conditions` are those of PEtab 1.
    """
    draft, estimate = Draft(0), estimate or [name for name in values if name not in rates][:1]
    cell = draft.model.createCompartment()
    cell.setId("cell"), cell.setSize(1), cell.setConstant(True)
    draft.species = list(rates)
    changing = {*(rules or ()), *(target for _, target, _ in events)}
    for name, value in (values | dict.fromkeys(rules or (), 0)).items():
        if name in rates:
            species = draft.model.createSpecies()
            species.setId(name), species.setCompartment("cell"), species.setConstant(False)
            species.setInitialConcentration(value), species.setBoundaryCondition(False)
            species.setHasOnlySubstanceUnits(False)
        else:
            draft.parameter(name, value, name not in changing)
    for name, rate in rates.items():
        draft.reaction(None, name, rate)
    for name, rule in (rules or {}).items():
        draft.rule(draft.model.createAssignmentRule, name, rule)
    for name, assignment in (initial or {}).items():
        draft.initially(name, assignment)
    for event in events:
        draft.event(*event)
    rows = (
        data if isinstance(data, list) else [{"time": t, "measurement": m} for t, m in data.items()]
    )
    bounds = {"lowerBound": 1e-3, "upperBound": 100}
    tables = {
        "observable": [
            {"observableId": "y", "observableFormula": formula, "noiseFormula": noise}
            | (observable or {})
        ],
        "parameter": [{"parameterId": n, "nominalValue": values[n], **bounds} for n in estimate],
    }
    if periods is None:
        where = {"simulationConditionId": "main"}
        conditions = conditions or {"main": {}}
        if before is not None:
            where["preequilibrationConditionId"], conditions["before"] = "before", before
        tables["condition"] = [{"conditionId": n, **changes} for n, changes in conditions.items()]
        kind = {"parameterScale": "log10", "estimate": 1}
    else:
        where, kind = {"experimentId": "main"}, {"estimate": "true"}
        tables["experiment"] = [
            where | {"time": time, "conditionId": f"c{n}" * bool(periods[time])}
            for n, time in enumerate(periods)
        ]
        tables["condition"] = [
            {"conditionId": f"c{n}", "targetId": target, "targetValue": value}
            for n, changes in enumerate(periods.values())
            for target, value in changes.items()
        ]
    tables["parameter"] = [row | kind | (parameter or {}) for row in tables["parameter"]]
    tables["measurement"] = [{"observableId": "y"} | where | row for row in rows]
    return write_files(folder, draft.document, tables)


def load(folder, *arguments, **keywords):
    return load_petab(write(folder, *arguments, **keywords))


def decay(folder, data, **keywords):
    """A(t) = 8 exp(-k t). One compiled model serves all that differ only in numbers."""
    return write(folder, {"A": "-k * A"}, {"A": 8, "k": 0.3}, data, **keywords)
