"""The papers' own experiments, with preset="paper".

    python benchmarks/papers.py CASE_STUDIES EXPERIMENT [--table]

CASE_STUDIES holds the papers' data; docs/papers.md says where they come from.
"""

from __future__ import annotations

import argparse
import functools
import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest.mock import patch

import harness

harness.one_quiet_core()

import numpy as np
import pandas as pd
import pypesto
import pypesto.optimize
from functions import ackley, cec2017, rastrigin
from scipy import stats

from pypesto_global import DOPSOptimizer, ESSOptimizer, IEACOPOptimizer, SSmOptimizer, load_petab
from pypesto_global.objective.accounting.budget import Budget
from pypesto_global.objective.host.load import study_of
from pypesto_global.objective.host.scales import on_scale
from pypesto_global.objective.likelihood import routes
from pypesto_global.objective.likelihood.routes import Route
from pypesto_global.objective.setup import cost_for
from pypesto_global.optimization.descent.base import DescentSettings
from pypesto_global.optimization.descent.gauss_newton import gauss_newton
from pypesto_global.optimization.descent.solvers import descend
from pypesto_global.problem.reading.index import find_yaml
from pypesto_global.simulation.interface import Accuracy

Jobs = Iterator[tuple[dict[str, Any], Any]]


def rdatas(problem: pypesto.Problem, x: np.ndarray) -> list[Any]:
    return problem.objective(x[problem.x_free_indices], return_dict=True)["rdatas"]


def chi2(problem: pypesto.Problem, x: np.ndarray) -> float:
    return float(sum(rdata.chi2 for rdata in rdatas(problem, x)))


def value_at_chi2(problem: pypesto.Problem, wanted: float) -> float:
    """With fixed sigmas, the objective is chi2 / 2 and a constant."""
    sigmas = np.concatenate(
        [
            rdata.sigmay.ravel()[~np.isnan(edata.get_measurements())]
            for rdata, edata in zip(
                rdatas(problem, on_scale(study_of(problem), "nominal")),
                problem.objective.edatas,
                strict=True,
            )
        ]
    )
    return wanted / 2 + float(np.sum(0.5 * np.log(2 * np.pi * sigmas**2)))


def solve(problem: pypesto.Problem, optimizer: Any, x0: Any = None) -> dict[str, Any]:
    start = time.process_time()
    result = optimizer.minimize(problem, x0)
    found = {
        "cpu": time.process_time() - start,
        "n_evals": result.n_fval,
        "n_derivative_evals": result.n_grad,
    }
    nominal = on_scale(study_of(problem), "nominal")
    if problem.x_scales[problem.x_free_indices[0]] == "log10":
        found["largest_error"] = float(
            np.abs(10 ** (result.x - nominal) - 1)[problem.x_free_indices].max()
        )
    return found | {"J": chi2(problem, result.x), "x": result.x.tolist()}


def edited(source: str | Path, table: str, edit: Any) -> pypesto.Problem:
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(
            shutil.copytree(
                find_yaml(source).parent, Path(folder) / "problem", copy_function=shutil.copyfile
            )
        )
        edit(pd.read_csv(copy / table, sep="\t")).to_csv(copy / table, sep="\t", index=False)
        return load_petab(copy)


def alpha_pinene(cases: Path) -> Jobs:
    linear = {"parameterScale": "lin", "lowerBound": 0, "upperBound": 1}
    problem = edited("alpha_pinene", "parameters.tsv", lambda table: table.assign(**linear))
    for seed in range(10):
        optimizer = SSmOptimizer(preset="paper", seed=seed, max_evals=3000)
        yield {"seed": seed}, functools.partial(solve, problem, optimizer, np.full(5, 0.5))


def hiv(cases: Path) -> Jobs:
    problem = load_petab(cases / "hiv_proteinase")
    for seed in range(5):
        optimizer = SSmOptimizer(
            preset="paper", seed=seed, max_evals=6000, target=value_at_chi2(problem, 0.0203)
        )
        yield {"seed": seed}, functools.partial(solve, problem, optimizer)


def pathway(method: Any, preset: str, seeds: int, cases: Path) -> Jobs:
    problem = load_petab("three_step_pathway")
    target = value_at_chi2(problem, 1e-5)
    for seed in range(seeds):
        optimizer = method(preset=preset, seed=seed, max_evals=100_000, target=target)
        yield {"seed": seed}, functools.partial(solve, problem, optimizer)


def pathway_generated(cases: Path) -> Jobs:
    """The published SSm with the generated simulator in AMICI's place, which affords more seeds."""
    build = routes._on_generated_code

    def fine(problem: pypesto.Problem, route: Route, trust: Any) -> Any:
        model = build(problem, Route(closed_forms=False), trust)
        model.roughest = Accuracy.FINE
        return model

    with patch.object(routes, "_on_generated_code", fine):
        yield from pathway(SSmOptimizer, "paper", 20, cases)


def pathway_multistart(cases: Path) -> Jobs:
    """Gauss-Newton descents from uniform random points, ended only by converging or crawling."""
    problem = load_petab("three_step_pathway")

    def from_random_point(seed: int) -> dict[str, Any]:
        cost, began = cost_for(problem, Route(), Budget()), time.process_time()
        start = np.random.default_rng(seed).uniform(cost.box.lower, cost.box.upper)
        end = descend(cost, start, gauss_newton, DescentSettings(patience=20))
        value = chi2(problem, problem.get_full_vector(end.z)) if end.merit < np.inf else np.inf
        return {"J": value, "cpu": time.process_time() - began}

    for seed in range(100):
        yield {"seed": seed}, functools.partial(from_random_point, seed)


def cec(cases: Path) -> Jobs:
    def error(number: int, variant: str, seed: int) -> dict[str, Any]:
        optimizer = IEACOPOptimizer(preset="paper", variant=variant, seed=seed, max_evals=300_000)
        return {"error": optimizer.minimize(cec2017(number, 30)).fval}

    for seed in range(25):
        for number in range(1, 30):
            for variant in ("ieacop", "beacop"):
                yield (
                    {"function": number, "variant": variant, "seed": seed},
                    functools.partial(error, number, variant, seed),
                )


def dops_functions(cases: Path) -> Jobs:
    def errors(make: Any, dim: int, shifted: bool, options: dict[str, str]) -> dict[str, Any]:
        results = [
            DOPSOptimizer(seed=seed, max_evals=4000, **options).minimize(
                make(dim, seed if shifted else None)
            )
            for seed in range(25)
        ]
        scaled = np.array([result.fval / result.fval0 for result in results])
        return {
            "mean": scaled.mean(),
            "median": np.median(scaled),
            "below 0.01": int((scaled < 0.01).sum()),
        }

    variants = {
        "dops": {"preset": "paper"},
        "dds": {"preset": "paper", "variant": "dds"},
        "default": {},
    }
    for make in (ackley, rastrigin):
        for dim in (10, 300):
            for shifted in (False, True):
                for variant, options in variants.items():
                    key = {
                        "function": make.__name__,
                        "dim": dim,
                        "shifted": shifted,
                        "variant": variant,
                    }
                    yield key, functools.partial(errors, make, dim, shifted, options)


def dops_on(problem: pypesto.Problem, seed: int) -> dict[str, Any]:
    result = DOPSOptimizer(preset="paper", seed=seed, max_evals=4000).minimize(problem)
    constant = result.fval - chi2(problem, result.x) / 2
    first = 2 * (result.trace[0, 3] - constant)  # at the first point that could be simulated
    return {
        "J": chi2(problem, result.x),
        "scaled": chi2(problem, result.x) / first,
        "x": result.x.tolist(),
    }


def coagulation(cases: Path) -> Jobs:
    folder = cases / "coagulation"
    problem = load_petab(folder)
    held_out = pd.read_csv(folder / "validation.tsv", sep="\t")
    whole = edited(folder, "measurements.tsv", lambda table: pd.concat([table, held_out]))

    def run(seed: int) -> dict[str, Any]:
        found = dops_on(problem, seed)
        for rdata, edata in zip(
            rdatas(whole, np.array(found["x"])), whole.objective.edatas, strict=True
        ):
            data = np.array(edata.get_measurements())
            found[edata.id] = float(np.sqrt(rdata.chi2 / np.isfinite(data).sum()) / np.nanmax(data))
        return found

    for seed in range(5):
        yield {"seed": seed}, functools.partial(run, seed)


def biopredyn(name: str, seeds: int, cases: Path) -> Jobs:
    problem = load_petab(cases / "biopredyn" / name)
    for seed in range(seeds):
        yield {"seed": seed}, functools.partial(dops_on, problem, seed)


EXPERIMENTS = {
    "alpha-pinene": alpha_pinene,
    "hiv": hiv,
    "pathway": functools.partial(pathway, SSmOptimizer, "paper", 3),
    "pathway-generated": pathway_generated,
    "pathway-ess": functools.partial(pathway, ESSOptimizer, "default", 7),
    "pathway-multistart": pathway_multistart,
    "cec": cec,
    "dops-functions": dops_functions,
    "coagulation": coagulation,
    "b4": functools.partial(biopredyn, "B4", 5),
    "b1": functools.partial(biopredyn, "B1", 1),
}


def cec_table(runs: pd.DataFrame, cases: Path) -> None:
    paper, rows = pd.read_csv(cases / "cec2017" / "paper_results.tsv", sep="\t"), []
    for number, own in runs.groupby("function"):
        # As in the paper, the runs are paired: one seed gives both the same first population.
        pairs = own.pivot(index="seed", columns="variant", values="error").dropna()
        new, old = pairs["ieacop"], pairs["beacop"]
        lower, higher = (
            stats.wilcoxon(new, old, alternative=side).pvalue for side in ("less", "greater")
        )
        verdict = "+" if lower < 0.025 else "-" if higher < 0.025 else "="
        theirs = paper.iloc[number - 1]
        rows.append(
            [
                f"F{number}",
                new.mean(),
                theirs["ieacop_mean"],
                old.mean(),
                theirs["beacop_mean"],
                verdict,
                theirs["wilcoxon"],
            ]
        )
    harness.print_table(["", "iEACOP", "paper", "bEACOP", "paper", "test", "paper"], rows)
    print(pd.Series([row[5] for row in rows]).value_counts().to_dict(), len(runs), "runs")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("cases", type=Path)
    parser.add_argument("experiment", choices=EXPERIMENTS)
    parser.add_argument("--table", action="store_true", help="only print what is on record")
    arguments = parser.parse_args()
    records = harness.Records(harness.RESULTS / f"{arguments.experiment}.jsonl")
    for key, job in () if arguments.table else EXPERIMENTS[arguments.experiment](arguments.cases):
        records.measure(lambda job=job: {k: v for k, v in job().items() if k != "x"}, **key)
    runs = pd.DataFrame(records.select())
    if arguments.experiment == "cec":
        cec_table(runs, arguments.cases)
    else:
        harness.print_table(list(runs.columns), runs.to_numpy(dtype=object).tolist())


if __name__ == "__main__":
    main()
