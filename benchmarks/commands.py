"""Wall seconds of whole commands.

python benchmarks/commands.py many FOLDERS     one command for all, beside a shell loop
python benchmarks/commands.py start FOLDERS    until the search starts, with an empty cache
python benchmarks/commands.py report FOLDERS   from Ctrl-C to the report, in the midst of a search
python benchmarks/commands.py structure FOLDERS   what that adds to `check`, with an empty cache
"""

from __future__ import annotations

import argparse
import functools
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import harness

RECORDS = harness.Records(harness.RESULTS / "commands.jsonl")
FIT = [sys.executable, "-m", "pypesto_global", "fit", "--seed=1"]
SEARCH_SECONDS = 10
LOAD = "import sys, pypesto_global; pypesto_global.load_petab(sys.argv[1])"


def fit_in_turn(groups: list[list[Path]], *flags: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as scratch:
        start = time.monotonic()
        for number, folders in enumerate(groups):
            line = [*FIT, *folders, f"--out={scratch}/{number}", *flags]
            subprocess.run(line, capture_output=True, check=True)
        return {"wall": time.monotonic() - start}


def until_the_search(folder: Path) -> dict[str, Any]:
    """By its first line of progress, which follows its first evaluations."""
    with tempfile.TemporaryDirectory() as scratch:
        environment, start = os.environ | {"PYPESTO_GLOBAL_CACHE": scratch}, time.monotonic()
        line = [*FIT, folder, f"--out={scratch}/out"]
        with subprocess.Popen(line, env=environment, stderr=subprocess.PIPE, text=True) as process:
            next(text for text in process.stderr or () if " evaluations | " in text)
            seconds = time.monotonic() - start
            process.kill()  # After Ctrl-C, it would wait for the build that verifies its fit.
            process.communicate()
        return {"wall": seconds}


def until_the_report(folder: Path) -> dict[str, Any]:
    """With the model in the cache."""
    with tempfile.TemporaryDirectory() as scratch:
        subprocess.run([sys.executable, "-c", LOAD, folder], capture_output=True, check=True)
        line = [*FIT, folder, f"--out={scratch}/out", "--max-time=3600"]
        pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
        with subprocess.Popen(line, text=True, **pipes) as process:
            # The first few evaluations are AMICI's check of our simulator, before the search.
            next(text for text in process.stderr or () if re.search(r"\d\d evaluations", text))
            time.sleep(SEARCH_SECONDS)
            process.send_signal(signal.SIGINT)
            start = time.monotonic()
            process.communicate()
        out = Path(scratch, "out")
        return {
            "wall": time.monotonic() - start,
            "megabytes": (out / "report.html").stat().st_size / 1e6,
            "has_intervals": (out / "identifiability.tsv").exists(),
        }


def structure(folder: Path) -> dict[str, Any]:
    """With the build of the generated simulator, which `check` may have had on a spare core."""
    from pypesto_global.analysis.structure.structure import structure_of
    from pypesto_global.problem.reading.reader import read_studies

    studies = read_studies(folder)
    with tempfile.TemporaryDirectory() as os.environ["PYPESTO_GLOBAL_CACHE"]:
        start, found = time.monotonic(), structure_of(studies)
        return {
            "wall": time.monotonic() - start,
            "open": found.n_open,
            "undecided": len(found.undecided),
        }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("what", choices=("many", "start", "report", "structure"))
    parser.add_argument("folders", type=Path, nargs="+")
    arguments = parser.parse_args()
    measures = {"start": until_the_search, "report": until_the_report, "structure": structure}
    if measure := measures.get(arguments.what):
        for folder in arguments.folders:
            name = "/".join(folder.parts[-2:])
            RECORDS.measure(functools.partial(measure, folder), what=arguments.what, problem=name)
        return
    fit_in_turn([arguments.folders], "--max-evals=20")  # fills the model cache
    names = " ".join(folder.name for folder in arguments.folders)
    ways = {"one command": [arguments.folders], "loop": [[own] for own in arguments.folders]}
    for way, groups in ways.items():
        RECORDS.measure(functools.partial(fit_in_turn, groups), what=way, problems=names)


if __name__ == "__main__":
    main()
