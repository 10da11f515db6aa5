"""What the benchmarks share: resumable records, one process per run, a CPU clock."""

from __future__ import annotations

import csv
import json
import logging
import multiprocessing
import os
import resource
import signal
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

RESULTS = Path(__file__).parent / "results"
MARGIN = 1.92  # above the best known value, within which a problem counts as solved


def one_quiet_core() -> None:
    """Use one BLAS thread and hide the integrator's complaints. Call before numpy loads."""
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    logging.disable(logging.CRITICAL)
    warnings.simplefilter("ignore")


class Records:
    """A JSON-lines file of runs. A run that is already in it is not repeated."""

    def __init__(self, path: Path) -> None:
        self.path = path
        path.parent.mkdir(parents=True, exist_ok=True)

    def select(self, **key: Any) -> list[dict[str, Any]]:
        lines = self.path.read_text().splitlines() if self.path.exists() else []
        rows = [json.loads(line) for line in lines]
        return [row for row in rows if all(row.get(k) == v for k, v in key.items())]

    def add(self, row: dict[str, Any]) -> None:
        with self.path.open("a") as file:
            file.write(json.dumps(row) + "\n")
        print({k: v for k, v in row.items() if not isinstance(v, list)}, flush=True)

    def measure(self, run: Callable[[], dict[str, Any]], **key: Any) -> None:
        """Call `run` in a process of its own, so that runs share no warm state."""
        if self.select(**key):
            return

        def record() -> None:
            row = key | run()
            if self.select(**key):  # Another process took the same run.
                return
            self.add(row)

        process = multiprocessing.get_context("fork").Process(target=record)
        process.start()
        process.join()
        if process.exitcode:
            print(f"{key} failed with status {process.exitcode}", file=sys.stderr)


def interrupt_after(cpu_seconds: float) -> None:
    """Send this process a Ctrl-C once it has used that much more CPU time. 0 cancels it."""
    end = time.process_time() + cpu_seconds

    def on_alarm(*_: Any) -> None:
        # In a virtual machine this timer also counts time that the host took away.
        if (left := end - time.process_time()) > 0:
            signal.setitimer(signal.ITIMER_PROF, left + 1e-3)
        else:
            signal.raise_signal(signal.SIGINT)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGPROF, on_alarm)
    signal.setitimer(signal.ITIMER_PROF, cpu_seconds)


def cpu_with_children() -> float:
    return sum(os.times()[:4])


def timed(call: Any) -> tuple[Any, float]:
    """The least CPU time of a few calls."""
    times: list[float] = []
    while len(times) < 5 and sum(times) < 2:
        start, found = time.process_time(), call()
        times.append(time.process_time() - start)
    return found, min(times)


def peak_megabytes() -> list[float]:
    """Of this process, and of its largest child."""
    whose = resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN
    return [resource.getrusage(who).ru_maxrss / 1e3 for who in whose]


def print_table(header: list[str], rows: list[list[Any]]) -> None:
    for cells in (header, ["---"] * len(header), *rows):
        shown = [f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells]
        print("| " + " | ".join(shown) + " |")
    print()


def best_known(collections: list[Path], beginnings: list[str]) -> dict[Path, float]:
    rows = {
        collection: csv.DictReader(
            (collection / "best-known.tsv").read_text().splitlines(), delimiter="\t"
        )
        for collection in collections
    }
    return {
        collection / row["problem"]: float(row["best_known"])
        for collection, own in rows.items()
        for row in own
        if row["problem"].startswith(tuple(beginnings))
    }
