"""Writes small valid PEtab problems that combine the format's features at random."""

import math
import re

import libsbml
import numpy as np
import pandas as pd
import yaml
from referee.formulas import Formulas


def set_math(element, formula):
    element.setMath(libsbml.parseL3Formula(formula))


class Draft:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.version = 1 + seed % 2
        self.document = libsbml.SBMLDocument(3, 2)
        self.model = self.document.createModel()
        self.model.setId("random")
        self.table = {}  # the parameter table: nominal values
        self.inputs = []  # parameters that conditions may set
        self.lists_modifiers = seed % 5 != 4
        self.outputs = []  # what observables may use
        self.uses_time = False
        self.signals = []  # rules that depend on no state

    def chance(self, probability):
        return self.rng.random() < probability

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def number(self, low=0.3, high=2.0):
        return round(float(self.rng.uniform(low, high)), 3)

    def parameter(self, name, value=None, constant=True):
        parameter = self.model.createParameter()
        parameter.setId(name)
        parameter.setValue(self.number() if value is None else value)
        parameter.setConstant(constant)
        return name

    def tabled(self, stem, low=0.3, high=2.0, in_model=True):
        name = f"{stem}{len(self.table)}"
        self.table[name] = self.number(low, high)
        return self.parameter(name) if in_model else name

    def rate(self):
        if self.chance(0.5):
            return self.tabled("k")
        name = self.parameter(f"u{len(self.inputs)}")
        self.inputs.append(name)
        if self.chance(0.3):
            source = self.rate() if self.chance(0.4) else self.tabled("base")
            self.initially(name, f"0.5 * {source} + 0.2")
        return name

    def formula(self, with_states=True, with_time=True):
        steady = [self.rate(), *self.signals]
        names = steady + [f"(0.2 + {name})" for name in self.species] * with_states
        return Formulas(self, True, names, steady, with_time).draw(self.pick([1, 2, 2, 3]))

    def pulse(self):
        self.uses_time, width = True, self.pick([0.02, 0.05])
        since = f"(time - {self.pick(['2.5', self.tabled('when', 3.5, 4.5)])}) / {width}"
        shapes = ["exp(-({0})^2)", "exp(-abs({0}))", "sech({0})", "1 / (1 + ({0})^4)"]
        shapes += ["(tanh({0} + 1) - tanh({0} - 1))"]
        return f"{0.5 / width} * {self.pick(shapes).format(since)}"

    def initially(self, name, formula):
        assignment = self.model.createInitialAssignment()
        assignment.setSymbol(name)
        set_math(assignment, formula)

    def rule(self, create, name, formula):
        rule = create()
        rule.setVariable(name)
        set_math(rule, formula)
        self.outputs.append(name)

    def reaction(self, source, product, formula):
        reaction = self.model.createReaction()
        reaction.setId(f"r{self.model.getNumReactions()}")
        reaction.setReversible(False)
        for name, create in ((source, reaction.createReactant), (product, reaction.createProduct)):
            if name:
                reference = create()
                reference.setSpecies(name)
                reference.setStoichiometry(
                    self.pick([1, 1, 2]) if create != reaction.createProduct else 1
                )
                reference.setConstant(True)
        for name in {*self.species, "B"} - {source, product}:
            if name in formula and self.lists_modifiers:
                reaction.createModifier().setSpecies(name)
        set_math(reaction.createKineticLaw(), formula)

    def event(self, trigger, target, formula):
        event = self.model.createEvent()
        event.setId(f"e{self.model.getNumEvents()}")
        event.setUseValuesFromTriggerTime(True)
        condition = event.createTrigger()
        condition.setInitialValue(True)
        condition.setPersistent(True)
        set_math(condition, trigger)
        assignment = event.createEventAssignment()
        assignment.setVariable(target)
        set_math(assignment, formula)

    def add_species(self, name, is_boundary=False):
        species = self.model.createSpecies()
        species.setId(name)
        species.setCompartment(self.pick(self.compartments))
        species.setHasOnlySubstanceUnits(self.chance(0.3))
        species.setBoundaryCondition(is_boundary)
        species.setConstant(False)
        self.pick([species.setInitialAmount, species.setInitialConcentration])(self.number())
        if self.chance(0.4):
            self.initially(name, self.pick([self.tabled("start"), f"2 * {self.rate()}"]))
        self.outputs.append(name)

    def add_dynamics(self):
        """An open chain in which all decays, so that there is a steady state."""
        self.compartments = ["cell", "nucleus"][: self.pick([1, 2])]
        for name in self.compartments:
            compartment = self.model.createCompartment()
            compartment.setId(name)
            compartment.setSize(self.pick([1.0, self.number()]))
            compartment.setSpatialDimensions(3)
            compartment.setConstant(True)
        self.species = [f"S{n}" for n in range(self.pick([1, 2, 3]))]
        for name in self.species:
            self.add_species(name)
        for name in ["signal0", "signal1"][: self.pick([0, 0, 1, 2])]:
            self.parameter(name, constant=False)
            self.rule(self.model.createAssignmentRule, name, self.formula(with_states=False))
            self.signals.append(name)
        if len(self.compartments) > 1 and self.chance(0.3):
            self.model.getCompartment("nucleus").setConstant(False)
            self.rule(self.model.createRateRule, "nucleus", f"{self.rate()} - nucleus")
            self.outputs.remove("nucleus")
        inflow = self.rate()
        if self.chance(0.6):
            inflow += f" * (0.5 + 2 / (1 + {self.formula()}))"
        if self.chance(0.25):
            self.inputs.append(self.parameter("dose", self.pick([0, 0, 1.5])))
            inflow += f" / (1 + (dose / {self.rate()})^{self.tabled('hill', 0.5, 2.5)})"
        if self.chance(0.3):
            self.add_species("B", is_boundary=True)
            inflow += " * B"
        if self.chance(0.3):
            self.uses_time = True
            when = self.pick(["0", "1", "1.7", self.tabled("when", 1.1, 1.9)])
            relation = self.pick([">", ">=", "<", "<="])
            inflow += f" * piecewise({self.number()}, time {relation} {when}, {self.number()})"
        if self.chance(0.25):
            self.parameter("level", constant=False)
            formula = f"{self.rate()} / (1 + {self.species[-1]}) - level"
            self.rule(self.model.createRateRule, "level", formula)
            inflow += " * level"
        self.reaction(None, "S0", inflow + (f" + {self.pulse()}" if self.chance(0.25) else ""))
        for source, product in zip(self.species, [*self.species[1:], None], strict=True):
            law = self.pick([source, f"{source}^2", f"{source} / (1 + {source})", f"{source}^0.6"])
            self.reaction(source, product, f"cell * {self.rate()} * {law}")
            self.reaction(source, None, f"0.3 * {source}")
        if self.chance(0.15) and self.version == 2:
            self.initially(self.parameter("share"), f"1 / (1 + {self.species[-1]})")
            self.reaction("S0", None, "share * S0")
        if self.chance(0.4):
            self.parameter("total", constant=False)
            formula = f"{self.rate()} * ({' + '.join(self.species)})"
            self.rule(
                self.model.createAssignmentRule, "total", formula + " + r1" * self.chance(0.4)
            )
        if self.chance(0.3):
            self.uses_time, target = True, self.pick(self.species)
            when = self.pick(["1.3", "2.6", self.tabled("when", 2.1, 2.9)])
            if self.chance(0.3):
                delay = self.rate() if self.signals else self.formula(False, False)
                when = f"0.77 + {delay}"
            trigger = f"time >= {when}"
            if self.signals and self.chance(0.4):
                trigger += f" && {self.pick(self.signals)} > 0.9171"
            added = (
                self.formula(with_time=False)
                if self.chance(0.4) and not self.signals
                else self.rate()
            )
            self.event(trigger, target, f"{target} / 2 + {added}")

    def target_value(self, is_later):
        if self.chance(0.5):
            return self.number()
        name = self.tabled("own", in_model=False)
        if self.version == 1 or self.chance(0.5):
            return name
        if self.chance(0.5):
            names = [name, *(f"(0.2 + {species})" for species in self.species * is_later)]
            return f"{name} * {Formulas(self, False, names).draw(2)}"
        return f"{name} + {self.pick(self.species)} / 2" if is_later else f"1.5 * {name}"

    def changes(self, with_compartments, is_later=False):
        targets = [
            *self.inputs,
            *(name for name in self.outputs if name not in ("total", *self.signals)),
        ]
        targets += self.compartments * with_compartments
        chosen = [name for name in targets if self.chance(0.3)] or [self.pick(targets)]
        return {name: self.target_value(is_later) for name in chosen}

    def observable(self, number):
        name, own = f"y{number}", self.pick(self.outputs)
        first, second, sd = (
            f"{kind}Parameter{n}_{name}"
            for kind, n in (("observable", 1), ("observable", 2), ("noise", 1))
        )
        formula = self.pick(
            [own, f"{first} * {own}", f"{first} * {own} + {second}", f"{own} + S0^2"]
        )
        if self.chance(0.4):
            formula = (
                f"({formula}) * {Formulas(self, False, [f'(0.2 + {own})', '(0.2 + S0)']).draw(2)}"
            )
        noise = self.pick(
            [
                "0.4",
                sd,
                sd,
                f"{sd} + 0.1 * {own}",
                f"{sd} * ({formula})" * ("Par" not in formula) or sd,
            ]
        )
        if self.inputs and self.chance(0.15):
            noise = f"0.1 + 0.5 * {self.pick(self.inputs)}"
        scale = self.pick(["lin", "lin", "log", "log10"][: 5 - self.version])
        distribution = self.pick(["normal", "normal", "laplace"])
        row = {"observableId": name, "observableFormula": formula, "noiseFormula": noise}
        placeholders = [p for p in (first, second) if p in formula], [sd] * (sd in noise)
        if self.version == 1:
            row |= {"observableTransformation": scale, "noiseDistribution": distribution}
        else:
            row["noiseDistribution"] = "log-" * (scale == "log") + distribution
            row["observablePlaceholders"], row["noisePlaceholders"] = map(";".join, placeholders)
        return row, placeholders

    def measurements(self, observables, where, start):
        rows = []
        for row, placeholders in observables:
            options = [
                [self.pick([str(self.number()), self.tabled("s", in_model=False)]) for _ in names]
                for names in placeholders
            ]
            times = [0, 0.5, 1, 1, 2, 3, 5] + [math.inf] * self.chance(0.15)
            for time in times:
                own = self.chance(0.1)
                texts = [
                    ";".join(str(self.number()) if own else o for o in names) for names in options
                ]
                rows.append(
                    {"observableId": row["observableId"], **where, "time": start + time}
                    | {"measurement": self.number()}
                    | dict(zip(("observableParameters", "noiseParameters"), texts, strict=True))
                )
        return rows

    def tables_1(self, observables):
        conditions, rows = {}, []
        preequilibrates = self.chance(0.5)
        if preequilibrates:
            conditions["before"] = self.changes(False)
        for name in ["c0", "c1"][: self.pick([1, 2])]:
            conditions[name] = self.changes(not preequilibrates)
            before = "before" * (preequilibrates and (name == "c0" or self.chance(0.7)))
            where = {"preequilibrationConditionId": before, "simulationConditionId": name}
            rows += self.measurements(observables, where, 0)
        table = [{"conditionId": name, **changes} for name, changes in conditions.items()]
        return {"condition": table, "measurement": rows}

    def tables_2(self, observables):
        conditions, periods, rows = [], [], []
        for name in ["x0", "x1"][: self.pick([1, 2])]:
            start = 0 if self.uses_time else self.pick([0, 0, 2, -2])
            times = [-math.inf] * self.chance(0.4) + [start]
            times += [start + time for time in (1, 2.4) if self.chance(0.35)]
            for number, time in enumerate(times):
                condition = f"{name}_{number}"
                periods.append({"experimentId": name, "time": time, "conditionId": condition})
                for target, value in self.changes(number == 0, number > 0).items():
                    conditions.append(
                        {"conditionId": condition, "targetId": target, "targetValue": value}
                    )
            rows += self.measurements(observables, {"experimentId": name}, start)
        return {"condition": conditions, "experiment": periods, "measurement": rows}

    def parameter_rows(self, texts):
        rows = []
        for name, value in self.table.items():
            if not (self.model.getParameter(name) or name in texts):
                continue
            estimate = self.chance(0.8) or not rows
            row = {
                "parameterId": name,
                "lowerBound": 0.01,
                "upperBound": 100,
                "nominalValue": value,
            }
            if self.version == 1:
                row |= {
                    "parameterScale": self.pick(["lin", "log", "log10"]),
                    "estimate": int(estimate),
                }
            else:
                row["estimate"] = str(estimate).lower()
            rows.append(row)
        return rows


def write_problem(seed, folder):
    """Even seeds give PEtab 1, and odd ones PEtab 2. All data are made up."""
    draft = Draft(seed)
    draft.add_dynamics()
    draft.tabled("unused")
    observables = [draft.observable(number) for number in range(draft.pick([1, 2]))]
    tables = (draft.tables_1 if draft.version == 1 else draft.tables_2)(observables)
    tables["observable"] = [row for row, _ in observables]
    tables["parameter"] = draft.parameter_rows(set(re.findall(r"\w+", str(tables))))
    return write_files(folder, draft.document, tables)


def write_files(folder, document, tables):
    """With an experiment table, as PEtab 2."""
    folder.mkdir(parents=True, exist_ok=True)
    for kind, rows in tables.items():
        pd.DataFrame(rows).to_csv(folder / f"{kind}.tsv", sep="\t", index=False)
    libsbml.writeSBMLToFile(document, str(folder / "model.xml"))
    files = {f"{kind}_files": [f"{kind}.tsv"] for kind, rows in tables.items() if rows}
    if "experiment" not in tables:
        index = {"format_version": 1, "parameter_file": files.pop("parameter_files")[0]}
        index["problems"] = [files | {"sbml_files": ["model.xml"]}]
    else:
        model = {"model": {"location": "model.xml", "language": "sbml"}}
        index = {"format_version": "2.0.0", "model_files": model, **files}
    (folder / "problem.yaml").write_text(yaml.safe_dump(index))
    return folder
