"""A random study of a random model: its files as a lab would write them, and its likelihood."""

import math

import libsbml
import numpy as np
import pandas as pd
from referee.generator import Draft
from referee.reference import LONG, Simulation
from scipy import stats

TIMES = (0, 0.5, 1, 2, 3, 5)
LIMIT = 0.45


class LabStudy:
    def __init__(self, seed, folder):
        self.draft = draft = Draft(seed)
        draft.add_dynamics()
        self.folder, self.model = folder, folder / "model.xml"
        libsbml.writeSBMLToFile(draft.document, str(self.model))
        computed = {a.getSymbol() for a in draft.model.getListOfInitialAssignments()}
        written = [
            libsbml.formulaToL3String(a.getMath())
            for a in draft.model.getListOfInitialAssignments()
        ]
        inputs = [u for u in draft.inputs if u not in computed and not any(u in f for f in written)]
        self.input, self.species = draft.pick(inputs) if inputs else None, draft.pick(draft.species)
        self.split = draft.pick(list(draft.table)) if draft.table and draft.chance(0.6) else None
        self.noise = draft.pick(["additive", "proportional", "combined"])
        self.before = draft.number() if self.input and draft.chance(0.5) else None
        self.wash = draft.number() if self.input and draft.chance(0.5) else None
        self.dose_times = [time for time in (0, 2) if draft.chance(0.5)]
        self.rows = [
            {"line": line, "gel": gel, "amount": amount, "level": level, "time": time}
            | {"blot": draft.number(), "S0": draft.number()}
            for line, gel, amount, level in (("WT", "a", 0.5, 1.2), ("KO", "b", 1.5, 0.7))
            for time in TIMES
        ]

    def files(self):
        """The data and the options, in one of many layouts."""
        draft, table = self.draft, pd.DataFrame(self.rows)
        table["S0"] = [draft.pick([f"<{LIMIT}", "n.d."]) if v < LIMIT else v for v in table["S0"]]
        table = (
            table.rename(columns={"level": self.input})
            if self.input
            else table.drop(columns="level")
        )
        table = table if self.dose_times else table.drop(columns="amount")
        given = list(table.columns[:-3])
        if draft.chance(0.3):
            table = table.melt([*given, "time"], var_name="name").sort_values(["line", "time"])
        if draft.chance(0.5):
            table[given] = table[given].astype(object).mask(table.duplicated("line"), axis=0)
        if draft.chance(0.4):
            table["remarks"] = ["looks odd"] + [None] * (len(table) - 1)
        table = table.rename(columns={"time": draft.pick(["time", "Time (min)", "t"])})
        table = table[list(draft.rng.permutation(table.columns))]
        blocks = (
            [table[: len(table) // 2], table[len(table) // 2 :]] if draft.chance(0.5) else [table]
        )
        if draft.chance(0.5):
            with pd.ExcelWriter(data := self.folder / "data.xlsx") as book:
                for number, block in enumerate(blocks):
                    block.to_excel(book, sheet_name=f"run {number}", index=False, startrow=number)
        else:
            separator = draft.pick(",;\t")
            texts = [block.to_csv(index=False, sep=separator) for block in blocks]
            (data := self.folder / "data.csv").write_text("\n".join(["Our results\n", *texts]))
        steps = [{"time": time, f"add {self.species}": "2 * amount"} for time in self.dose_times]
        steps += [
            {"time": t, self.input: v} for t, v in (("before", self.before), (1, self.wash)) if v
        ]
        pd.DataFrame(steps).to_csv(protocol := self.folder / "steps.csv", index=False)
        return data, {
            "protocol": protocol if steps else None,
            "observe": {"blot": f"scale * {self.species}"},
            "by": {"gel": ["scale"], "line": [self.split] * bool(self.split)},
            "noise": self.noise,
            "loq": {"S0": LIMIT},
        }

    def negative_log_likelihood(self, values):
        return sum(
            self._of_line([r for r in self.rows if r["line"] == n], values) for n in ("WT", "KO")
        )

    def _of_line(self, rows, values):
        first, total = rows[0], 0.0
        own = {n: v for n, v in values.items() if self.draft.model.getParameter(n)}
        own |= {self.split: values[f"{self.split}_{first['line']}"]} if self.split else {}
        setting = {self.input: first["level"]} if self.input else {}
        if self.before:
            (simulation := Simulation(self.model, own | {self.input: self.before}, 0.0)).advance(
                LONG
            )
            own = simulation.everything()
        simulation = Simulation(self.model, own | setting, 0.0)
        if 0 in self.dose_times:
            own[self.species] = simulation[self.species] + 2 * first["amount"]
            simulation = Simulation(self.model, own | setting, 0.0)
        for row in rows:
            simulation.advance(time := row["time"])
            if time == 1 and self.wash:
                simulation[self.input] = self.wash
            if time in self.dose_times and time > 0:
                simulation[self.species] += 2 * row["amount"]
            blot = values[f"scale_{row['gel']}"] * simulation[self.species]
            total += self._term("blot", blot, row, values) + self._term(
                "S0", simulation["S0"], row, values
            )
        return total

    def _term(self, name, y, row, values):
        sd, cv = (values.get(f"{kind}_{name}", 0.0) for kind in ("sd", "cv"))
        law = stats.norm(y, math.hypot(sd, cv * y))
        law = stats.lognorm(cv, scale=y) if self.noise == "proportional" else law
        is_censored = name == "S0" and row[name] < LIMIT
        return -np.sum(law.logcdf(LIMIT) if is_censored else law.logpdf(row[name]))
