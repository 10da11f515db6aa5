"""All profiles of a problem beside pyPESTO's with Fides, from the same fit.

python benchmarks/profiles.py FOLDER
"""

from __future__ import annotations

import sys
import time
from pathlib import Path
from typing import Any

import harness

harness.one_quiet_core()

import numpy as np
import pypesto.optimize
import pypesto.profile
from peers import plain_problem

from pypesto_global import fit, load_petab, profile


def value_at(plain: Any, fides: Any, path: Any, index: int, end: float) -> float:
    """Fides's best value with the parameter held at an end of our interval."""
    plain.fix_parameters(index, end)
    start = path.x_path[:, np.abs(path.x_path[index] - end).argmin()]
    value = fides.minimize(plain, start[plain.x_free_indices], id="0").fval
    plain.unfix_parameters(index)
    return value


def main(folder: Path) -> None:
    problem, plain = load_petab(folder), plain_problem(folder)
    result = fit(problem, seed=0, max_evals=10_000)
    start = time.process_time()
    table = profile(problem, result)
    ours = time.process_time() - start

    fides, best = pypesto.optimize.FidesOptimizer(verbose=50), result.optimize_result[0]
    x = best.x[[problem.x_names.index(name) for name in plain.x_names]]
    reference = pypesto.Result(plain)
    reference.optimize_result.append(fides.minimize(plain, x[plain.x_free_indices], id="0"))
    ratio = pypesto.profile.chi2_quantile_to_ratio(0.95)
    start = time.process_time()
    pypesto.profile.parameter_profile(plain, reference, fides, progress_bar=False)
    theirs = time.process_time() - start

    rows = []
    for index in plain.x_free_indices:
        path, name = reference.profile_result.list[0][index], plain.x_names[index]
        expected = pypesto.profile.calculate_approximate_ci(
            path.x_path[index], path.ratio_path, ratio
        )
        ends = table.loc[name, ["lower", "upper"]].to_numpy(float)
        if plain.x_scales[index] != "lin":
            ends = np.log(np.maximum(ends, 0)) / (
                np.log(10) if plain.x_scales[index] == "log10" else 1
            )
        ends = np.clip(ends, plain.lb_full[index], plain.ub_full[index])
        gap = np.abs(ends - expected).max()
        inner = [end for end in ends if plain.lb_full[index] < end < plain.ub_full[index]]
        rises = [value_at(plain, fides, path, index, end) - best.fval for end in inner]
        shown = ", ".join(f"{rise:.3f}" for rise in rises)
        rows.append([name, ends[0], expected[0], ends[1], expected[1], gap, shown])
    header = ["parameter", "lower", "pyPESTO", "upper", "pyPESTO", "gap", "rise at our ends"]
    harness.print_table(header, rows)
    print(
        f"best value {best.fval:.4f}; CPU seconds: {ours:.1f}, and {theirs:.1f} for "
        "pyPESTO with Fides"
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
