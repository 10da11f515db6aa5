"""Writes the bundled problems, and simulates the data of two of them with scipy.

Run it as `python petab_problems/make_problems.py`; the files it writes are committed.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import libsbml
import numpy as np
import sympy as sp
from scipy.integrate import solve_ivp

HERE = Path(__file__).parent
PARAMETER_HEADER = "parameterId parameterScale lowerBound upperBound nominalValue estimate"
MEASUREMENT_HEADER = "observableId simulationConditionId time measurement"
INDEX = """format_version: 1
parameter_file: parameters.tsv
problems:
  - sbml_files: [model.xml]
    condition_files: [conditions.tsv]
    observable_files: [observables.tsv]
    measurement_files: [measurements.tsv]
"""

Reaction = tuple[dict[str, int], str]  # the change of each species, and the rate
Rows = Iterable[Sequence[object]]


def sbml(
    name: str, initial: dict[str, float | str], values: dict[str, float], reactions: list[Reaction]
) -> str:
    document = libsbml.SBMLDocument(3, 2)
    model = document.createModel(name)
    compartment = model.createCompartment()
    compartment.setId("volume")
    compartment.setSize(1)
    compartment.setConstant(True)
    for species_id, start in initial.items():
        species = model.createSpecies()
        species.initDefaults()
        species.setId(species_id)
        species.setCompartment("volume")
        if isinstance(start, str):
            assignment = model.createInitialAssignment()
            assignment.setSymbol(species_id)
            assignment.setMath(libsbml.parseL3Formula(start))
        else:
            species.setInitialConcentration(start)
    for parameter_id, value in values.items():
        parameter = model.createParameter()
        parameter.setId(parameter_id)
        parameter.setValue(value)
        parameter.setConstant(True)
    for number, (changes, rate) in enumerate(reactions, start=1):
        reaction = model.createReaction()
        reaction.setId(f"reaction{number}")
        reaction.setReversible(True)
        law = libsbml.parseL3Formula(rate)
        reaction.createKineticLaw().setMath(law)
        for species_id, change in changes.items():
            reference = reaction.createProduct() if change > 0 else reaction.createReactant()
            reference.setSpecies(species_id)
            reference.setStoichiometry(abs(change))
            reference.setConstant(True)
        words = set(rate.translate(str.maketrans("+-*/^()", " " * 7)).split())
        for species_id in sorted(words & initial.keys() - changes.keys()):
            reaction.createModifier().setSpecies(species_id)
    return str(libsbml.writeSBMLToString(document))


def simulate(
    initial: dict[str, float],
    values: dict[str, float],
    reactions: list[Reaction],
    times: np.ndarray,
) -> dict[str, np.ndarray]:
    states = {name: sp.Symbol(name) for name in initial}
    rates = [sp.sympify(rate, locals={**states, **values}) for _, rate in reactions]
    changes = np.array([[change.get(name, 0) for change, _ in reactions] for name in initial])
    evaluate: Callable[..., list[float]] = sp.lambdify(list(states.values()), rates)
    solution = solve_ivp(
        lambda _, state: changes @ evaluate(*state),
        (0, times[-1]),
        list(initial.values()),
        method="LSODA",
        t_eval=times,
        rtol=1e-11,
        atol=1e-14,
    )
    return dict(zip(initial, solution.y, strict=True))


def write(name: str, model: str, **tables: tuple[str, Rows]) -> None:
    folder = HERE / name
    folder.mkdir(exist_ok=True)
    (folder / f"{name}.yaml").write_text(INDEX)
    (folder / "model.xml").write_text(model)
    for table, (header, rows) in tables.items():
        lines = [
            "\t".join(f"{cell:.9g}" if isinstance(cell, float) else str(cell) for cell in row)
            for row in (header.split(), *rows)
        ]
        (folder / f"{table}.tsv").write_text("\n".join(lines) + "\n")


def alpha_pinene() -> None:
    times = (1230, 3060, 4920, 7800, 10680, 15030, 22620, 36420)
    data = {
        "pinene": (88.35, 76.4, 65.1, 50.4, 37.5, 25.9, 14.0, 4.5),
        "dipentene": (7.3, 15.6, 23.1, 32.9, 42.7, 49.1, 57.4, 63.1),
        "alloocimene": (2.3, 4.5, 5.3, 6.0, 6.0, 5.9, 5.1, 3.8),
        "pyronene": (0.4, 0.7, 1.1, 1.5, 1.9, 2.2, 2.6, 2.9),
        "dimer": (1.75, 2.8, 5.8, 9.3, 12.0, 17.0, 21.0, 25.7),
    }
    published = {"p1": 5.9259e-5, "p2": 2.9634e-5, "p3": 2.0473e-5, "p4": 2.7449e-4, "p5": 3.998e-5}
    steps = [
        ("pinene", "dipentene"),
        ("pinene", "alloocimene"),
        ("alloocimene", "pyronene"),
        ("alloocimene", "dimer"),
        ("dimer", "alloocimene"),
    ]
    reactions = [({a: -1, b: 1}, f"{p} * {a}") for p, (a, b) in zip(published, steps, strict=True)]
    write(
        "alpha_pinene",
        sbml("alpha_pinene", {**dict.fromkeys(data, 0.0), "pinene": 100.0}, published, reactions),
        parameters=(PARAMETER_HEADER, [(p, "log10", 1e-8, 1, v, 1) for p, v in published.items()]),
        conditions=("conditionId", [["heated"]]),
        observables=(
            "observableId observableFormula noiseFormula",
            [(f"{name}_percent", name, 1) for name in data],
        ),
        measurements=(
            MEASUREMENT_HEADER,
            [
                (f"{name}_percent", "heated", time, value)
                for name, series in data.items()
                for time, value in zip(times, series, strict=True)
            ],
        ),
    )


def three_step_pathway() -> None:
    names = ("G1", "G2", "G3", "E1", "E2", "E3", "M1", "M2")
    starts = (0.66667, 0.57254, 0.41758, 0.4, 0.36409, 0.29457, 1.419, 0.93464)
    initial = dict(zip(names, starts, strict=True))
    chain = ("S", "M1", "M2", "P")
    true: dict[str, float] = {}
    reactions: list[Reaction] = []
    for i in (1, 2, 3):
        true |= {f"V{i}": 1, f"Ki{i}": 1, f"ni{i}": 2, f"Ka{i}": 1, f"na{i}": 2, f"k_{i}": 1}
        made = f"V{i} / (1 + (P / Ki{i})^ni{i} + (Ka{i} / {chain[i - 1]})^na{i})"
        reactions.append(({f"G{i}": 1}, f"{made} - k_{i} * G{i}"))
    for i, j in ((1, 4), (2, 5), (3, 6)):
        true |= {f"V{j}": 0.1, f"K{j}": 1, f"k_{j}": 0.1}
        reactions.append(({f"E{i}": 1}, f"V{j} * G{i} / (K{j} + G{i}) - k_{j} * E{i}"))
    for i, (a, b) in enumerate(itertools.pairwise(chain), start=1):
        ka, kb = f"Km{2 * i - 1}", f"Km{2 * i}"
        true |= {f"kcat{i}": 1, ka: 1, kb: 1}
        rate = f"kcat{i} * E{i} * ({a} - {b}) / {ka} / (1 + {a} / {ka} + {b} / {kb})"
        reactions.append(({n: c for n, c in ((a, -1), (b, 1)) if n in initial}, rate))
    levels = itertools.product((0.1, 0.46416, 2.1544, 10.0), (0.05, 0.13572, 0.3684, 1.0))
    conditions = [(f"c{number:02d}", s, p) for number, (s, p) in enumerate(levels, start=1)]
    times = np.arange(0.0, 121.0, 6.0)
    rows = [
        (f"{name}_level", condition, time, value, curve.max())
        for condition, s, p in conditions
        for name, curve in simulate(initial, true | {"S": s, "P": p}, reactions, times).items()
        for time, value in zip(times, curve, strict=True)
    ]
    write(
        "three_step_pathway",
        sbml("three_step_pathway", {**initial}, true | {"S": 1, "P": 1}, reactions),
        parameters=(
            PARAMETER_HEADER,
            [
                (p, "log10", *((0.1, 10) if p[0] == "n" else (1e-12, 1e6)), value, 1)
                for p, value in true.items()
            ],
        ),
        conditions=("conditionId S P", conditions),
        observables=(
            "observableId observableFormula noiseFormula",
            [(f"{name}_level", name, f"noiseParameter1_{name}_level") for name in names],
        ),
        measurements=(f"{MEASUREMENT_HEADER} noiseParameters", rows),
    )


def hiv_proteinase() -> None:
    reactions: list[Reaction] = [
        ({"M": -2, "E": 1}, "k11 * M^2 - k12 * E"),
        ({"E": -1, "S": -1, "ES": 1}, "k21 * E * S - k22 * ES"),
        ({"ES": -1, "E": 1, "P": 1}, "k3 * ES"),
        ({"E": -1, "P": -1, "EP": 1}, "k41 * E * P - k42 * EP"),
        ({"E": -1, "I": -1, "EI": 1}, "k51 * E * I - k52 * EI"),
        ({"EI": -1, "EJ": 1}, "k6 * EI"),
    ]
    empty = dict.fromkeys(("M", "E", "S", "ES", "P", "EP", "I", "EI", "EJ"), 0.0)
    known = {"k11": 0.1, "k12": 1e-4, "k21": 100.0, "k41": 100.0, "k51": 100.0}
    rates = {"k3": 6.235, "k42": 8772.0, "k22": 473.0, "k52": 0.09726, "k6": 0.01417}
    experiments = [  # inhibitor, substrate, enzyme, offset
        (0.0, 24.63, 0.005516, -0.004339),
        (0.0015, 23.32, 0.005321, -0.001577),
        (0.003, 26.93, 0.006, -0.01117),
        (0.004, 13.34, 0.004391, -0.001661),
        (0.004, 12.5, 0.003981, 0.007133),
    ]
    sigma, times, rng = 0.0036, np.arange(12.0, 3601.0, 12.0), np.random.default_rng(2006)
    parameters: list[Sequence[object]] = [(p, "log10", 1e-6, 1e6, v, 1) for p, v in rates.items()]
    conditions, rows = [], []
    for i, (inhibitor, substrate, enzyme, offset) in enumerate(experiments, start=1):
        parameters += [
            (f"S0_exp{i}", "lin", 12.5, 37.5, substrate, 1),
            (f"E0_exp{i}", "lin", 0.002, 0.006, enzyme, 1),
            (f"offset_exp{i}", "lin", -0.1, 0.1, offset, 1),
        ]
        conditions.append((f"exp{i}", inhibitor, f"S0_exp{i}", f"E0_exp{i}"))
        initial = empty | {"I": inhibitor, "S": substrate, "E": enzyme}
        product = simulate(initial, known | rates, reactions, times)["P"]
        signal = np.round(0.024 * product + offset + rng.normal(0, sigma, len(times)), 6)
        rows += [
            ("signal", f"exp{i}", time, value, f"offset_exp{i}")
            for time, value in zip(times, signal, strict=True)
        ]
    write(
        "hiv_proteinase",
        sbml(
            "hiv_proteinase",
            {**empty, "I": "I0", "S": "S0", "E": "E0"},
            known | rates | {"I0": 0, "S0": 25, "E0": 0.004},
            reactions,
        ),
        parameters=(PARAMETER_HEADER, parameters),
        conditions=("conditionId I0 S0 E0", conditions),
        observables=(
            "observableId observableFormula noiseFormula",
            [("signal", "0.024 * P + observableParameter1_signal", sigma)],
        ),
        measurements=(f"{MEASUREMENT_HEADER} observableParameters", rows),
    )


if __name__ == "__main__":
    alpha_pinene()
    three_step_pathway()
    hiv_proteinase()
