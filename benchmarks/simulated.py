"""Five small problems whose data are simulated anew each time. The last two have a symmetry."""

from __future__ import annotations

import tempfile
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pypesto

from pypesto_global import load_petab, new_problem
from pypesto_global.objective.host.load import builders_for, problem_of, study_of
from pypesto_global.objective.host.measurements import simulated_rows
from pypesto_global.problem.reading.extension import extended
from pypesto_global.problem.reading.study import Study


@dataclass
class Case:
    model: str  # Its values are rough guesses, and not the truth.
    formula: str
    truth: dict[str, float]
    times: list[float]
    unseen: str  # a species that is not measured
    sd: float | None = None  # where it is known
    options: dict[str, str] = field(default_factory=dict)

    @cached_property
    def study(self) -> Study:
        with tempfile.TemporaryDirectory() as name:
            model, data = Path(name, "model.txt"), Path(name, "data.csv")
            model.write_text(self.model)
            table = pd.DataFrame({"time": self.times, "y": 10.0, "y_sd": self.sd})
            table.dropna(axis=1).to_csv(data, index=False)
            path = new_problem(
                model, data, out=Path(name, "p"), observe={"y": self.formula}, **self.options
            )
            study = study_of(load_petab(path))
        assert study
        return study

    def rows(self, name: str, times: list[float]) -> pd.DataFrame:
        return pd.DataFrame({"observableId": name, "simulationConditionId": "data", "time": times})

    def true_values(self, study: Study) -> tuple[np.ndarray, np.ndarray]:
        """Of its measurements, with their sigmas."""
        problem = problem_of(builders_for([study], {}))
        return simulated_rows(problem.objective, np.log10([self.truth[n] for n in problem.x_names]))

    def measured(self, study: Study, first: int, rng: np.random.Generator) -> Study:
        """With new data from that measurement on."""
        y, sd = (part[first:] for part in self.true_values(study))
        noise = sd * rng.standard_normal(len(y))
        data = y * np.exp(noise) if self.options else y + noise
        table = study.tables["measurement"].copy()
        table.loc[table.index[first:], "measurement"] = list(map(repr, data.tolist()))
        new = [replace(m, value=v) for m, v in zip(study.measurements[first:], data, strict=True)]
        measurements = study.measurements[:first] + new
        return replace(
            study, tables=study.tables | {"measurement": table}, measurements=measurements
        )

    def with_rows(self, study: Study, rows: pd.DataFrame, rng: np.random.Generator) -> Study:
        return self.measured(extended(study, rows).study, len(study.measurements), rng)


def loaded(study: Study) -> pypesto.Problem:
    return problem_of(builders_for([study], {}))


TIMES = [0.5, 1, 1.5, 2, 3, 4, 6, 8, 10, 12] * 2
CASES = {
    "chain": Case(
        "A -> B; a * A; B -> ; b * B; A = 10; B = 0; a = 1; b = 1",
        "B", {"a": 0.9, "b": 0.25}, TIMES, "A", 0.4,
    ),
    "enzyme": Case(
        "S -> P; v * S / (K + S); S = 10; P = 0; v = 1; K = 1",
        "P", {"sd_y": 0.3, "v": 2.2, "K": 4.0}, TIMES, "S",
    ),
    "oral dose": Case(
        "G -> C; ka * G; C -> ; ke * C; G = 100; C = 0; ka = 1; ke = 1; V = 10",
        "C / V", {"cv_y": 0.15, "ka": 1.3, "ke": 0.2, "V": 25.0}, TIMES, "G", None,
        {"noise": "proportional"},
    ),
    "scaled blot": Case(
        "-> A; k; A -> ; d * A; A = 0; k = 1; d = 1",
        "scale * A", {"scale": 3.0, "k": 1.4, "d": 0.4}, TIMES, "A", 0.5,
    ),
    "two pools": Case(
        "X -> ; a * X; X -> Y; b * X; Y -> X; c * Y; Y -> ; w * Y;"
        "X = 10; Y = 0; a = 1; b = 1; c = 1; w = 1",
        "X", {"a": 0.3, "b": 0.7, "c": 0.35, "w": 0.2}, TIMES, "Y", 0.15,
    ),
}  # fmt: skip
