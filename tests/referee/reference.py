"""The likelihood of a generated problem, from the PEtab specifications and libroadrunner.

It shares no code with the package.
"""

import math
import re

import libsbml
import pandas as pd
import pytest
import roadrunner
from lxml import etree

LONG = 2000.0  # All generated models have settled by then.


def piecewise(*parts):
    return next((v for v, holds in zip(parts[::2], parts[1::2], strict=False) if holds), parts[-1])


FUNCTIONS = {name: getattr(math, name) for name in ("exp", "sqrt", "log10", "log2", "pow")}
FUNCTIONS |= {"ln": math.log, "log": math.log, "abs": abs, "min": min, "max": max}
FUNCTIONS |= {"piecewise": piecewise, "sign": lambda x: int(x > 0) - int(x < 0)}
for _name, _reciprocal in (("sin", "csc"), ("cos", "sec"), ("tan", "cot")):
    for _h in ("", "h"):
        _own, _inverse = getattr(math, _name + _h), getattr(math, f"a{_name}{_h}")
        FUNCTIONS |= {_name + _h: _own, f"arc{_name}{_h}": _inverse}
        FUNCTIONS[_reciprocal + _h] = lambda x, f=_own: 1 / f(x)
        FUNCTIONS[f"arc{_reciprocal}{_h}"] = lambda x, f=_inverse: f(1 / x)


def evaluate(formula, value_of):
    names = set(re.findall(r"\b[A-Za-z_]\w*", formula)) - FUNCTIONS.keys()
    for theirs, pythons in (("^", "**"), ("&&", " and "), ("||", " or "), ("!", " not ")):
        formula = formula.replace(theirs, pythons)
    return float(eval(formula, FUNCTIONS | {name: value_of(name) for name in names}))


def runner_of(sbml):
    """libroadrunner has no cube root of a negative number, so the sign moves outside."""
    root = etree.fromstring(sbml.encode())
    for node in root.xpath("//*[*[local-name() = 'degree' and normalize-space() = '3']]"):
        outer, inner = (etree.Element(node.tag) for _ in range(2))
        node.addprevious(outer)
        for holder, operand in ((inner, node[-1]), (outer, node)):
            holder.extend([etree.Element(node.tag.replace("apply", "minus")), operand])
        node.append(inner)
    try:
        runner = roadrunner.RoadRunner(
            etree.tostring(root, encoding="UTF-8", xml_declaration=True).decode()
        )
    except RuntimeError as error:
        if "Corrupt Generated Function" in str(error):
            pytest.skip("libroadrunner cannot compile this model")
        raise
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-11, 1e-13
    runner.integrator.maximum_num_steps = 200_000
    return runner


def advance(runner, start, end):
    """In short steps while a pulse may come."""
    for until, longest in ((min(end, 8.0), 0.01), (end, 0.0)):
        if until > start:
            runner.integrator.maximum_time_step = longest
            runner.simulate(start, start := until, 2)


class Simulation:
    """The model, with the given values in place of its own initial ones."""

    def __init__(self, path, values, start):
        document = libsbml.readSBMLFromFile(str(path))
        self.document, self.model, self.time = document, document.getModel(), start
        for name, value in values.items():
            self.model.removeInitialAssignment(name)
            if species := self.model.getSpecies(name):
                is_amount = species.getHasOnlySubstanceUnits()
                (species.setInitialAmount if is_amount else species.setInitialConcentration)(value)
            elif compartment := self.model.getCompartment(name):
                compartment.setSize(value)
            elif parameter := self.model.getParameter(name):
                parameter.setValue(value)
        self.runner = runner_of(libsbml.writeSBMLToString(document))
        self.others = dict(values)

    def selection(self, name):
        species = self.model.getSpecies(name)
        return f"[{name}]" if species and not species.getHasOnlySubstanceUnits() else name

    def __getitem__(self, name):
        return (
            self.runner[self.selection(name)]
            if self.model.getElementBySId(name)
            else self.others[name]
        )

    def __setitem__(self, name, value):
        self.runner[self.selection(name)] = value

    def advance(self, time):
        if time > self.time:
            advance(self.runner, self.time, time)
            self.time = time

    def moving(self):
        """The values that have a rate of their own."""
        names = [species.getId() for species in self.model.getListOfSpecies()]
        names += [rule.getVariable() for rule in self.model.getListOfRules() if rule.isRate()]
        return {name: self[name] for name in names}

    def everything(self):
        parts = [*self.model.getListOfParameters(), *self.model.getListOfCompartments()]
        names = [
            part.getId()
            for part in parts
            if not self.model.getAssignmentRuleByVariable(part.getId())
        ]
        return self.others | {name: self[name] for name in names} | self.moving()


class Reference:
    def __init__(self, folder):
        self.sbml = folder / "model.xml"
        self.tables = {
            file.stem.removesuffix("s"): pd.read_csv(
                file, sep="\t", dtype=str, keep_default_na=False
            )
            for file in folder.glob("*.tsv")
        }
        self.observables = self.tables["observable"].set_index("observableId")
        table = self.tables["parameter"]
        self.nominal = dict(
            zip(table["parameterId"], map(float, table["nominalValue"]), strict=True)
        )

    def negative_log_likelihood(self, values):
        rows, values = self.tables["measurement"], self.nominal | values
        if "experiment" in self.tables:
            groups = rows.groupby("experimentId")
            return sum(self.experiment(name, group, values) for name, group in groups)
        groups = rows.groupby(["preequilibrationConditionId", "simulationConditionId"])
        return sum(self.condition(*names, group, values) for names, group in groups)

    def condition(self, before, name, rows, values):
        def settings(condition):
            cells = self.tables["condition"].set_index("conditionId").loc[condition]
            return {target: evaluate(cell, values.get) for target, cell in cells.items() if cell}

        steady = {}
        if before:
            simulation = Simulation(self.sbml, values | settings(before), 0.0)
            simulation.advance(LONG)
            steady = simulation.moving()
        return self.follow(Simulation(self.sbml, values | steady | settings(name), 0.0), [], rows)

    def experiment(self, name, rows, values):
        def changes(condition):
            own = self.tables["condition"].query("conditionId == @condition")
            return dict(zip(own["targetId"], own["targetValue"], strict=True))

        table = self.tables["experiment"].query("experimentId == @name")
        (start, first), *later = [
            (float(row.time), changes(row.conditionId)) for row in table.itertuples()
        ]
        values = values | {target: evaluate(value, values.get) for target, value in first.items()}
        # libroadrunner knows no time before 0. A model that starts there does not use time.
        shift = -min([0.0] + [time for time, _ in [(start, first), *later] if time > -math.inf])
        later = [(time + shift, changes) for time, changes in later]
        rows = rows.assign(time=rows["time"].astype(float) + shift)
        simulation = Simulation(self.sbml, values, max(start + shift, 0.0))
        if start == -math.inf:
            simulation.advance(LONG)
            simulation = Simulation(self.sbml, simulation.everything(), later[0][0])
        return self.follow(simulation, later, rows)

    def follow(self, simulation, periods, rows):
        total = 0.0
        for row in sorted(rows.itertuples(), key=lambda row: float(row.time)):
            while periods and periods[0][0] <= float(row.time):
                time, changes = periods.pop(0)
                simulation.advance(time)
                new = {
                    target: evaluate(value, simulation.__getitem__)
                    for target, value in changes.items()
                }
                for target, value in new.items():
                    simulation[target] = value
            simulation.advance(min(float(row.time), LONG))
            total += self.term(row, simulation)
        return total

    def term(self, row, simulation):
        def value_of(name):
            if match := re.fullmatch(r"(observable|noise)Parameter(\d)_\w+", name):
                overrides = getattr(row, f"{match[1]}Parameters").split(";")
                return evaluate(overrides[int(match[2]) - 1], value_of)
            return simulation[name]

        observable, measured = self.observables.loc[row.observableId], float(row.measurement)
        y, sigma = (
            evaluate(observable[c], value_of) for c in ("observableFormula", "noiseFormula")
        )
        prefix, _, distribution = observable["noiseDistribution"].rpartition("-")
        scale = observable.get("observableTransformation") or prefix or "lin"
        transform, stretch = {
            "lin": (float, 1.0),
            "log": (math.log, measured),
            "log10": (math.log10, measured * math.log(10)),
        }[scale]
        residual = (transform(measured) - transform(y)) / sigma
        if distribution == "laplace":
            return math.log(2 * sigma * stretch) + abs(residual)
        return math.log(math.sqrt(2 * math.pi) * sigma * stretch) + residual**2 / 2
