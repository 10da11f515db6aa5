"""Writes a signalling network with simulated data, as a PEtab problem.

    python benchmarks/network.py OUT [--proteins 400] [--conditions 200] [--seed 0]

It has the shape of the pan-cancer model of Froehlich et al. (2018): mass action, cell lines that
differ in their expression, drugs that bind their targets, and data at steady state. 400 proteins
give 1,000 states and 3,000 parameters. The table's nominal values are the true ones. All rates
share one pair of bounds, so those say nothing about the truth.

It prints the chi2 of the true parameters, and its own time and memory, which with an empty cache
are those of building both simulators.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import harness

harness.one_quiet_core()

import antimony
import numpy as np
import pandas as pd
import yaml

from pypesto_global import load_petab
from pypesto_global.analysis.bootstrap import simulated_design
from pypesto_global.objective.host.load import study_of
from pypesto_global.objective.host.scales import nominal_or_middle
from pypesto_global.objective.likelihood.routes import Route, model_for

LAYERS, LIGANDS, TREATMENTS = 8, 4, 10
BOUNDS = 1e-3, 1e3
SPREAD = 0.4  # of the true rates, in decades
NOISE = 0.05  # of the data, in decades


class Network:
    """Protein n is made and degraded, and turns from P{n} into its active form A{n} and back."""

    def __init__(self, n_proteins: int, rng: np.random.Generator) -> None:
        self.size, self.rng = n_proteins, rng
        self.reactions: list[str] = []
        self.rates: dict[str, float] = {}
        self.species = [f"{form}{n}" for n in range(n_proteins) for form in "PA"]
        self.drugs = [f"drug{n}" for n in range(n_proteins // 10)]
        self.width = n_proteins // LAYERS
        for n in range(n_proteins):
            self._add_protein(n)
        for n in range(n_proteins * 2 // 5):
            one = int(rng.integers(n_proteins))
            self._add_complex(f"C{n}", f"A{one}", f"P{self._near(one, 0, avoid=one)}")
        for n, drug in enumerate(self.drugs):
            self._add_complex(f"D{n}", f"A{rng.integers(n_proteins)}", drug)
        while len(self.rates) < 7.5 * n_proteins:  # feedback, from the next layer
            one = int(rng.integers(n_proteins - self.width))
            self._add(f"A{one} -> P{one}", 0.3, f"A{one}", f"A{self._near(one, 1)}")

    def _near(self, n: int, layers: int, avoid: int = -1) -> int:
        """A protein of the same pathway or a neighbouring one, so many layers further on."""
        layer, place = divmod(n, self.width)
        places = (place + np.arange(-2, 3)) % self.width + (layer + layers) * self.width
        return int(self.rng.choice(places[places != avoid]))

    def _add(self, scheme: str, typical: float, *factors: str) -> None:
        name = f"k{len(self.rates)}"
        self.rates[name] = typical * 10 ** (SPREAD * self.rng.standard_normal())
        self.reactions.append(f"{scheme}; {' * '.join([name, *factors])}")

    def _add_protein(self, n: int) -> None:
        self._add(f" -> P{n}", 0.1, f"expression{n}")
        self._add(f"P{n} -> ", 0.1, f"P{n}")
        self._add(f"A{n} -> ", 0.1, f"A{n}")
        self._add(f"A{n} -> P{n}", 1.0, f"A{n}")
        for _ in range(1 + (self.rng.random() < 0.5)):
            cause = f"ligand{n % LIGANDS}" if n < self.width else f"A{self._near(n, -1)}"
            self._add(f"P{n} -> A{n}", 3.0, f"P{n}", cause)

    def _add_complex(self, name: str, one: str, other: str) -> None:
        parts = one if other in self.drugs else f"{one} + {other}"
        self.species.append(name)
        self._add(f"{parts} -> {name}", 1.0, one, other)
        self._add(f"{name} -> {parts}", 1.0, name)
        self._add(f"{name} -> ", 0.1, name)

    def conditions(self, count: int) -> pd.DataFrame:
        """Each cell line gets each treatment, which is a mix of ligands and of drugs."""
        rng, lines = self.rng, -(-count // TREATMENTS)
        expression = 10 ** (0.2 * rng.standard_normal((lines, self.size)))
        ligands = 10 ** rng.uniform(-1, 0.5, (TREATMENTS, LIGANDS))
        doses = 10.0 * (rng.random((TREATMENTS, len(self.drugs))) < 0.15)
        line, treatment = np.divmod(np.arange(count), TREATMENTS)
        names = [f"expression{n}" for n in range(self.size)]
        names += [*(f"ligand{n}" for n in range(LIGANDS)), *self.drugs]
        ids = [f"line{a}_treatment{b}" for a, b in zip(line, treatment, strict=True)]
        values = np.hstack([expression[line], ligands[treatment], doses[treatment]])
        return pd.DataFrame(values.round(4), pd.Index(ids, name="conditionId"), names)

    def sbml(self, inputs: list[str]) -> str:
        values = dict.fromkeys(self.species, 0.0) | dict.fromkeys(inputs, 1.0) | self.rates
        lines = [*self.reactions, *(f"{name} = {value}" for name, value in values.items())]
        if antimony.loadAntimonyString("\n".join(["model network", *lines, "end"])) < 0:
            raise ValueError(antimony.getLastError())
        return str(antimony.getSBMLString("network"))


def write(folder: Path, n_proteins: int, n_conditions: int, seed: int) -> float:
    """Returns the chi2 of the true parameters. The network does not depend on `n_conditions`."""
    network = Network(n_proteins, rng := np.random.default_rng(seed))
    read_out = np.sort(rng.choice(n_proteins, max(n_proteins * 3 // 40, 2), replace=False))
    conditions = network.conditions(n_conditions)
    names = [f"phospho{n}" for n in read_out]
    tables = {
        "condition": conditions.reset_index(),
        "observable": pd.DataFrame(
            {"observableId": names, "observableFormula": [f"A{n}" for n in read_out]}
        ).assign(observableTransformation="log10", noiseFormula=NOISE),
        "measurement": pd.MultiIndex.from_product(
            [conditions.index, names], names=["simulationConditionId", "observableId"]
        )
        .to_frame(index=False)
        .assign(time=np.inf, measurement=1.0),
        "parameter": pd.DataFrame(
            {"parameterId": list(network.rates), "nominalValue": list(network.rates.values())}
        ).assign(parameterScale="log10", lowerBound=BOUNDS[0], upperBound=BOUNDS[1], estimate=1),
    }
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "model.xml").write_text(network.sbml(list(conditions)))
    for kind, table in tables.items():
        table.to_csv(folder / f"{kind}s.tsv", sep="\t", index=False)
    files = {f"{kind}_files": [f"{kind}s.tsv"] for kind in tables if kind != "parameter"}
    index = {"format_version": 1, "parameter_file": "parameters.tsv"}
    index["problems"] = [files | {"sbml_files": ["model.xml"]}]
    (folder / "problem.yaml").write_text(yaml.safe_dump(index))

    problem = load_petab(folder)
    model = model_for(problem, Route())
    true = model.predict(nominal_or_middle(study_of(problem))[problem.x_free_indices])
    noisy = simulated_design(model.design, true.y, true.sd, rng).data
    data = noisy[np.argsort(model.design.measurement_numbers)]
    measurements = tables["measurement"].assign(measurement=data)
    measurements.to_csv(folder / "measurements.tsv", sep="\t", index=False)
    return float(np.sum(np.square(np.log10(noisy / true.y) / NOISE)))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("out", type=Path)
    parser.add_argument("--proteins", type=int, default=400, help=f"a multiple of {LAYERS}")
    parser.add_argument("--conditions", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    chi2 = write(arguments.out, arguments.proteins, arguments.conditions, arguments.seed)
    size = {"proteins": arguments.proteins, "conditions": arguments.conditions}
    used = {"cpu": harness.cpu_with_children(), "megabytes": harness.peak_megabytes()}
    records = harness.Records(harness.RESULTS / "large.jsonl")
    records.add({"network": arguments.seed, **size, "true_chi2": chi2, **used})


if __name__ == "__main__":
    main()
