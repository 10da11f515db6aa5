"""accelerate, sample and select, beside pyPESTO on AMICI.

python benchmarks/after_fit.py accelerate FOLDER ...
python benchmarks/after_fit.py sample FOLDER ... [--limit S]
python benchmarks/after_fit.py converge FOLDER ... [--limit S]
python benchmarks/after_fit.py long FOLDER ... [--limit S]    after converge, to check its draws
python benchmarks/after_fit.py profile FOLDER ...
python benchmarks/after_fit.py select SELECTION.yaml [--limit S]
"""

from __future__ import annotations

import argparse
import contextlib
import functools
import time
from pathlib import Path
from typing import Any

import harness

harness.one_quiet_core()

import arviz
import numpy as np
import petab_select
import pypesto.optimize
import pypesto.sample
import pypesto.select
from harness import timed

from pypesto_global import accelerate, fit, load_petab, profile, sample, select

RECORDS = harness.Records(harness.RESULTS / "after_fit.jsonl")
QUIET = {"show_progress": False}
SAMPLERS = {
    "metropolis": lambda dim: pypesto.sample.AdaptiveMetropolisSampler(QUIET),
    "tempering": lambda dim: pypesto.sample.AdaptiveParallelTemperingSampler(
        pypesto.sample.AdaptiveMetropolisSampler(), n_chains=3, options=QUIET
    ),
    "emcee": lambda dim: pypesto.sample.EmceeSampler(nwalkers=3 * dim),
}


def evaluations(folder: Path) -> dict[str, Any]:
    problem = load_petab(folder)
    x, quick = (
        fit(problem, seed=0, max_evals=3000).optimize_result[0].x[problem.x_free_indices],
        accelerate(problem),
    )
    row = {"error": abs(quick.objective(x) - problem.objective(x))}
    for name, orders in (("value", (0,)), ("gradient", (0, 1))):
        theirs, ours = (
            timed(functools.partial(p.objective, x, orders))[1] for p in (problem, quick)
        )
        row[name] = theirs / ours
    return row


def quantiles_of(found: Any) -> list[list[float]]:
    return np.percentile(found.trace_x, (5, 50, 95), axis=(0, 1)).round(3).tolist()


def effective_draws(folder: Path, name: str, limit: float, draws: int) -> dict[str, Any]:
    """A peer's name with `-quick` runs on the accelerated problem. Its first third is dropped.

    What follows `ours-` only labels the run, for example with the release on the PYTHONPATH.
    """
    problem = load_petab(folder)
    result, (kind, _, is_quick) = fit(problem, seed=0), name.partition("-")
    np.random.seed(0)
    if kind == "ours":
        start = time.process_time()
        found = sample(problem, result, seed=0, max_time=10 * limit, draws=draws).sample_result
        return {
            "cpu": time.process_time() - start,
            "ess": found.effective_sample_size,
            "verdict": found.message[:110],
            "quantiles": quantiles_of(found),
        }
    own, sampler = accelerate(problem) if is_quick else problem, SAMPLERS[kind](problem.dim)
    x = result.optimize_result[0].x[problem.x_free_indices]
    each = timed(lambda: own.objective(x))[1] + 1e-4
    count = int(limit / each / {"metropolis": 1, "tempering": 3, "emcee": 3 * problem.dim}[kind])
    start = time.process_time()
    trace = pypesto.sample.sample(own, count, sampler, x0=x).sample_result.trace_x[0]
    used = time.process_time() - start
    chains = sampler.sampler.get_chain().swapaxes(0, 1) if kind == "emcee" else trace[None]
    columns = np.moveaxis(chains[:, chains.shape[1] // 3 :], 2, 0)
    ess = min(arviz.ess(column, method=method) for column in columns for method in ("bulk", "tail"))
    return {"cpu": used, "ess": float(ess)}


def convergence(folder: Path, limit: float, seed: int = 0, draws: Any = None) -> dict[str, Any]:
    """Ctrl-C ends it at the limit."""
    problem = load_petab(folder)
    result, start = fit(problem, seed=seed), time.process_time()
    harness.interrupt_after(limit)
    found = sample(problem, result, draws=draws, seed=seed, progress=True).sample_result
    verdict = found.message.partition(" With no prior")[0]
    return {
        "cpu": time.process_time() - start,
        "verdict": verdict,
        "quantiles": quantiles_of(found),
    }


def long_run(folder: Path, limit: float) -> dict[str, Any]:
    """With another seed. Gaps are shares of a parameter's range between its outer quantiles."""
    (short,) = RECORDS.select(what="converge", problem=folder.name)
    found = convergence(folder, limit, seed=1, draws=10**6)
    lower, _, upper = quantiles = np.array(found["quantiles"])
    gaps = np.abs(quantiles - short["quantiles"]) / (upper - lower)
    return found | {"median_gap": float(np.median(gaps)), "largest_gap": float(gaps.max())}


def profiles(folder: Path) -> dict[str, Any]:
    problem = load_petab(folder)
    result, start = fit(problem, seed=0), time.process_time()
    ends = profile(problem, result)[["lower", "upper"]].to_numpy().tolist()
    return {"cpu": time.process_time() - start, "ends": ends}


def selection(path: Path, name: str, limit: float) -> dict[str, Any]:
    start = time.process_time()
    if name == "ours":
        table = select(path, seed=0)
        return {
            "cpu": time.process_time() - start,
            "models": len(table),
            "best": table["model_hash"][0],
        }
    problem, fitted = petab_select.Problem.from_yaml(path), []
    problem.candidate_space_arguments.pop("summary_tsv", None)
    optimizer = pypesto.optimize.FidesOptimizer(verbose=50)
    options = {
        "minimize_options": {"optimizer": optimizer, "n_starts": 10, "progress_bar": False},
        "postprocessor": fitted.append,
    }
    harness.interrupt_after(limit)
    with contextlib.suppress(KeyboardInterrupt):
        pypesto.select.Problem(problem).select_to_completion(model_problem_options=options)
    return {"cpu": time.process_time() - start, "models": len(fitted)}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    actions = "accelerate", "sample", "converge", "long", "profile", "select"
    parser.add_argument("what", choices=actions)
    parser.add_argument("paths", type=Path, nargs="+")
    parser.add_argument("--limit", type=float, default=20, help="CPU seconds of a peer")
    parser.add_argument("--draws", type=int, default=1500, help="of each of our chains")
    parser.add_argument("--runners", nargs="+")
    arguments = parser.parse_args()
    for path in arguments.paths:
        measure = functools.partial(
            RECORDS.measure,
            what=arguments.what,
            problem=path.parent.name if path.is_file() else path.name,
        )
        alone = {"accelerate": evaluations, "profile": profiles}
        alone["converge"] = functools.partial(convergence, limit=arguments.limit)
        alone["long"] = functools.partial(long_run, limit=arguments.limit)
        if arguments.what in alone:
            measure(functools.partial(alone[arguments.what], path))
            continue
        run, names = (
            (selection, ["fides"])
            if arguments.what == "select"
            else (functools.partial(effective_draws, draws=arguments.draws), SAMPLERS)
        )
        for name in arguments.runners or ("ours", *names):
            measure(functools.partial(run, path, name, arguments.limit), runner=name)


if __name__ == "__main__":
    main()
