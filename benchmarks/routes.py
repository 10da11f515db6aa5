"""Each route beside an earlier release: CPU seconds to a target, summed over seeds.

    python benchmarks/routes.py COLLECTION SOURCE

SOURCE is a folder with that release's package, as for wait.py.
"""

from __future__ import annotations

import os
import subprocess
import sys
from pathlib import Path

import harness

RUN = """
import sys, time, harness
harness.one_quiet_core()
import numpy as np, pypesto
from pypesto_global import fit, load_petab
route, source, target, seeds = sys.argv[1:]
options = {"simulator": route}
if route == "plain":
    valley = lambda x: np.r_[10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]]
    rugged = lambda x: float(np.sum((x - 1.1) ** 2 + 10 - 10 * np.cos(2 * np.pi * (x - 1.1))))
    objective = pypesto.Objective(res=valley) if source == "valley" else pypesto.Objective(rugged)
    problem, options = pypesto.Problem(objective, [-5] * 4, [5] * 4), {}
else:
    fit(problem := load_petab(source), max_evals=20, **options)
start = time.process_time()
for seed in range(int(seeds)):
    fit(problem, seed=seed, target=float(target), max_time=20, **options)
print(time.process_time() - start)
"""


def seconds(source: Path | None, *arguments: object) -> dict[str, float]:
    environment = os.environ | ({"PYTHONPATH": str(source)} if source else {})
    line = [sys.executable, "-c", RUN, *map(str, arguments)]
    return {"cpu": float(subprocess.check_output(line, env=environment, cwd=Path(__file__).parent))}


def main(collection: str, source: str) -> None:
    records = harness.Records(harness.RESULTS / "routes.jsonl")
    known = harness.best_known([Path(collection).absolute()], ["Boehm", "Fiedler", "Sneyd", "Zhao"])
    cases = [("generated", folder, best + harness.MARGIN, 20) for folder, best in known.items()]
    cases += [("amici", folder, target, 5) for _, folder, target, _ in cases[:2]]
    cases += [("plain", Path(name), 1e-3, 20) for name in ("valley", "rugged")]
    for case in cases:
        for version, path in (("now", None), ("release", Path(source).absolute())):
            key = {"route": case[0], "problem": case[1].name, "version": version}
            records.measure(lambda path=path, case=case: seconds(path, *case), **key)


if __name__ == "__main__":
    main(*sys.argv[1:])
