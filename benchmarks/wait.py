"""The wait from the command to the report, beside an earlier release and the peers.

    python benchmarks/wait.py COLLECTION ... --release SOURCE --problems Boehm Fiedler ...

SOURCE is a folder with that release's package: pip install --no-deps --target SOURCE CHECKOUT.
Each version runs with no budget, first with an empty model cache and then with a full one. A peer
builds its model, and is stopped at the best known value or at the limit.
"""

from __future__ import annotations

import argparse
import functools
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import harness

RECORDS = harness.Records(harness.RESULTS / "wait.jsonl")
PEER = """
import sys, pathlib, harness
harness.one_quiet_core()
from peers import plain_problem, run_peer
name, folder, cache, target = sys.argv[1:]
problem = plain_problem(pathlib.Path(folder), pathlib.Path(cache))
run_peer(name, problem, 0, float(target), 1e9)
"""


def command(
    folder: Path, scratch: Path, source: Path | None, limit: float, *flags: str
) -> dict[str, Any]:
    environment = os.environ | {"PYPESTO_GLOBAL_CACHE": str(scratch / "cache")}
    environment |= {"PYTHONPATH": str(source)} if source else {}
    line = [sys.executable, "-m", "pypesto_global", "fit", str(folder), "--overwrite"]
    start, cpu = time.monotonic(), harness.cpu_with_children()
    line += [f"--out={scratch / 'out'}", *flags]
    try:
        subprocess.run(line, env=environment, capture_output=True, check=True, timeout=limit)
    except subprocess.TimeoutExpired:
        return {"wall": limit, "ended": False}
    times = {"wall": time.monotonic() - start, "cpu": harness.cpu_with_children() - cpu}
    summary = json.loads((scratch / "out/summary.json").read_text())
    return times | {"search": summary["wall_seconds"], "fval": summary["fval"]}


def peer(name: str, folder: Path, scratch: Path, target: float, limit: float) -> dict[str, Any]:
    line = [sys.executable, "-c", PEER, name, str(folder.absolute()), str(scratch), str(target)]
    start = time.monotonic()
    process = subprocess.Popen(
        line, cwd=Path(__file__).parent, stderr=subprocess.DEVNULL, start_new_session=True
    )
    try:
        if process.wait(limit):
            raise RuntimeError(f"{name} failed on {folder.name}")
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, 9)
        return {"wall": limit, "solved": False}
    return {"wall": time.monotonic() - start, "solved": True}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("collections", type=Path, nargs="+")
    parser.add_argument("--problems", nargs="+", default=[""], help="beginnings of folder names")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--release", type=Path, metavar="SOURCE")
    parser.add_argument("--peers", nargs="*", default=["fides", "pyscat"])
    parser.add_argument("--limit", type=float, default=120, help="wall seconds of a run")
    parser.add_argument("--cached-only", action="store_true", help="for the release")
    arguments = parser.parse_args()
    problems = harness.best_known(arguments.collections, arguments.problems)
    for seed, (folder, best) in itertools.product(range(arguments.seeds), problems.items()):
        key = {"problem": folder.name, "seed": seed}
        measure = functools.partial(RECORDS.measure, **key)
        versions = {"now": None} | ({"release": arguments.release} if arguments.release else {})
        for version, source in versions.items():
            with tempfile.TemporaryDirectory() as scratch:
                run = functools.partial(
                    command, folder, Path(scratch), source, arguments.limit, f"--seed={seed}"
                )
                if source and arguments.cached_only:
                    run("--max-evals=20")
                else:
                    measure(run, runner=version, state="cold")
                measure(run, runner=version, state="cached")
                if (
                    not source
                    and RECORDS.select(**key, runner=version, state="cached")[0]["search"] > 3
                ):
                    measure(functools.partial(run, "--cores=1"), runner=version, state="one core")
        for name in arguments.peers * (not seed):
            with tempfile.TemporaryDirectory() as scratch:
                goal = best + harness.MARGIN, arguments.limit
                measure(functools.partial(peer, name, folder, Path(scratch), *goal), runner=name)


if __name__ == "__main__":
    main()
