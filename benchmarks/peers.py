"""The peers of the race, on problems from pyPESTO's own importer."""

from __future__ import annotations

import contextlib
import logging
import math
import re
import time
from pathlib import Path
from typing import Any

import numpy as np
import petab.v1 as petab
import platformdirs
import pypesto
import pypesto.optimize
import pypesto.petab

from pypesto_global.problem.reading.index import find_yaml


def plain_problem(folder: Path, cache: Path | None = None) -> pypesto.Problem:
    """The problem as plain pyPESTO imports it, with every setting at its default."""
    tables = petab.Problem.from_yaml(find_yaml(folder))
    if petab.lint.measurement_table_has_timepoint_specific_mappings(
        tables.measurement_df,
        allow_scalar_numeric_noise_parameters=not (
            petab.lint.observable_table_has_nontrivial_noise_formula(tables.observable_df)
        ),
    ):
        petab.flatten_timepoint_specific_output_overrides(tables)
    name = re.split("[-_]", folder.name)[0]  # A problem's variants share its compiled model.
    output = (cache or platformdirs.user_cache_path("pypesto-global-peers")) / name
    importer = pypesto.petab.PetabImporter(tables, str(output), name, validate_petab=False)
    return importer.create_problem(verbose=False)


class Finished(BaseException):
    """Ends a peer's run; not an `Exception`, which the peers would catch."""


def fides_multistart(problem: pypesto.Problem, seed: int) -> None:
    optimizer = pypesto.optimize.FidesOptimizer(verbose=logging.ERROR)
    while True:
        pypesto.optimize.minimize(problem, optimizer, n_starts=1, progress_bar=False)


def pyscat_ess(problem: pypesto.Problem, seed: int) -> None:
    import pyscat

    pyscat.ESSOptimizer(
        # The size that pyscat's docs point to (Villaverde et al. 2012): b^2 - b >= 10 n.
        dim_refset=math.ceil((1 + math.sqrt(1 + 40 * problem.dim)) / 2),
        max_walltime_s=1e6,
        local_optimizer=pyscat.SacessFidesFactory(fides_kwargs={"verbose": logging.ERROR}),
    ).minimize(problem)


PEERS = {"fides": fides_multistart, "pyscat": pyscat_ess}


def run_peer(
    name: str, problem: pypesto.Problem, seed: int, target: float, cpu_limit: float
) -> dict[str, Any]:
    """Run until the target or the CPU limit; the trace has the time of each gain."""
    np.random.seed(seed)
    trace: list[tuple[float, float]] = []
    objective_class = type(problem.objective)
    evaluate = objective_class.call_unprocessed

    def watched(self: Any, x: np.ndarray, sensi_orders: Any, mode: str, return_dict: bool) -> Any:
        output = evaluate(self, x, sensi_orders, mode, return_dict=return_dict)
        used, fval = time.process_time() - start, float(output.get("fval", np.inf))
        if used > cpu_limit:
            raise Finished
        if np.isfinite(fval) and (not trace or fval < trace[-1][1] - 0.01 or fval <= target):
            trace.append((round(used, 3), round(fval, 4)))
            if fval <= target:
                raise Finished
        return output

    objective_class.call_unprocessed = watched
    start = time.process_time()
    with contextlib.suppress(Finished):
        PEERS[name](problem, seed)
    used = min(time.process_time() - start, cpu_limit)
    return {"cpu": used, "fval": trace[-1][1] if trace else math.inf, "trace": trace}
