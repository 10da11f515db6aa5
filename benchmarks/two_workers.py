"""Our saCeSS and pyscat's, on two workers each. The times are wall seconds: keep two cores free."""

from __future__ import annotations

import logging
import math
import multiprocessing
import os
import signal
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pypesto
from ours import plain_value

from pypesto_global import fit


def ours_on_two(
    problem: pypesto.Problem, plain: pypesto.Problem, seed: int, target: float, limit: float
) -> dict[str, Any]:
    start = time.monotonic()
    result = fit(problem, workers=2, seed=seed, target=target - 0.005, max_time=limit)
    used = time.monotonic() - start
    value = plain_value(problem, plain, problem.get_reduced_vector(result.optimize_result[0].x))
    return {"cpu": used, "fval": value, "trace": [(round(min(used, limit), 3), round(value, 4))]}


def pyscat_on_two(
    problem: pypesto.Problem, seed: int, target: float, limit: float
) -> dict[str, Any]:
    """pyscat has no target, so its workers log their gains and are ended from outside."""
    with tempfile.NamedTemporaryFile() as file:
        log, start = Path(file.name), time.monotonic()
        team = multiprocessing.get_context("fork").Process(
            target=_pyscat, args=(problem, seed, log, start)
        )
        team.start()
        trace: list[tuple[float, float]] = []
        while time.monotonic() - start < limit and not (trace and trace[-1][1] <= target):
            time.sleep(0.2)
            if not team.is_alive():
                raise RuntimeError("pyscat ended before its time.")
            trace = []
            for at, value in sorted(tuple(map(float, row.split())) for row in _rows(log)):
                trace += [(at, value)] * (not trace or value < trace[-1][1])
        assert team.pid
        os.killpg(team.pid, signal.SIGKILL)
    used = min(time.monotonic() - start, limit)
    return {"cpu": used, "fval": trace[-1][1] if trace else math.inf, "trace": trace}


def _rows(log: Path) -> list[str]:
    return log.read_text().split("\n")[:-1]  # The last may be half written.


def _pyscat(problem: pypesto.Problem, seed: int, log: Path, start: float) -> None:
    import pyscat

    os.setpgid(0, 0)
    objective_class, best = type(problem.objective), [math.inf]
    evaluate, seeds = objective_class.call_unprocessed, np.random.SeedSequence(seed)
    # Forked workers would otherwise draw the same points.
    os.register_at_fork(
        before=lambda: seeds.spawn(1),
        after_in_child=lambda: np.random.seed(seeds.spawn(1)[0].generate_state(1)),
    )

    def watched(self: Any, x: np.ndarray, sensi_orders: Any, mode: str, return_dict: bool) -> Any:
        output = evaluate(self, x, sensi_orders, mode, return_dict=return_dict)
        if -math.inf < (fval := float(output.get("fval", math.inf))) < best[0] - 0.01:
            best[0] = fval
            with log.open("a") as file:
                file.write(f"{time.monotonic() - start:.3f} {fval:.4f}\n")
        return output

    objective_class.call_unprocessed = watched
    optimizer = pyscat.SacessOptimizer(problem, 2, max_walltime_s=1e6, mp_start_method="fork")
    optimizer.set_local_optimizer(
        pyscat.SacessFidesFactory(fides_kwargs={"verbose": logging.ERROR})
    )
    optimizer.minimize()
