"""Makes variants of PEtab 1 problems, so that the search is judged on what it was not tuned on.

    python benchmarks/variants.py COLLECTION OUT --seed N [--problems ...]

OUT becomes a collection like COLLECTION, with two variants of each problem:

- lopsided: each log-scale range is made longer by half at one end, drawn at random. It keeps the
  problem's best known value.
- simulated: the data are simulated anew with the problem's noise model, from parameters that are
  drawn around the published ones. Its best known value is that of a descent from those parameters.
"""

from __future__ import annotations

import argparse
import shutil
import zlib
from pathlib import Path

import harness

harness.one_quiet_core()

import contextlib

import numpy as np
import pandas as pd
import yaml

from pypesto_global import load_petab
from pypesto_global.analysis.bootstrap import simulated_design
from pypesto_global.analysis.refit import refit
from pypesto_global.objective.host.load import study_of
from pypesto_global.objective.host.scales import nominal_or_middle
from pypesto_global.objective.likelihood.routes import Route, model_for, transparent_models
from pypesto_global.objective.setup import box_of
from pypesto_global.problem.reading.index import find_yaml
from pypesto_global.simulation.interface import SimulationFailed

SPREAD = 0.2  # of the new parameters, in decades


def copied(source: Path, folder: Path) -> dict[str, Path]:
    shutil.copytree(source, folder, copy_function=shutil.copyfile, dirs_exist_ok=True)
    folder.chmod(0o755)
    name = find_yaml(source).name
    for other in set(folder.glob("*.yaml")) - {folder / name}:
        other.unlink()
    index = yaml.safe_load((folder / name).read_text())
    files = index["parameter_file"], index["problems"][0]["measurement_files"]
    return {
        k: folder / np.ravel(f)[0] for k, f in zip(("parameter", "measurement"), files, strict=True)
    }


def lopsided(source: Path, folder: Path, rng: np.random.Generator) -> None:
    path = copied(source, folder)["parameter"]
    table = pd.read_csv(path, sep="\t", dtype={"lowerBound": float, "upperBound": float})
    stretch = np.sqrt(table["upperBound"] / table["lowerBound"])
    is_log = (table["parameterScale"] != "lin") & (table["estimate"] == 1)
    is_up = rng.random(len(table)) < 0.5
    table.loc[is_log & is_up, "upperBound"] *= stretch
    table.loc[is_log & ~is_up, "lowerBound"] /= stretch
    table.to_csv(path, sep="\t", index=False)


def simulated(source: Path, folder: Path, rng: np.random.Generator) -> float:
    path, problem = copied(source, folder)["measurement"], load_petab(source)
    published, free = nominal_or_middle(study_of(problem)), problem.x_free_indices
    (model,), is_linear = transparent_models(problem), np.array(problem.x_scales)[free] == "lin"
    full, design = published.copy(), model.design
    for attempt in range(100):  # until the model stays within ten times the data's range
        shift = SPREAD * 0.97**attempt * rng.standard_normal(len(free))
        moved = np.where(is_linear, published[free] * 10**shift, published[free] + shift)
        full[free] = np.clip(moved, problem.lb, problem.ub)
        with contextlib.suppress(SimulationFailed):
            prediction = model.predict(full[free])
            if np.abs(prediction.y).max() < 10 * np.abs(design.data).max():
                break
    data = simulated_design(design, prediction.y, prediction.sd, rng).data
    table = pd.read_csv(path, sep="\t", dtype=str).dropna(subset="measurement")
    table["measurement"] = data[np.argsort(design.measurement_numbers)]
    table.to_csv(path, sep="\t", index=False)
    variant = load_petab(folder)
    fast = model_for(variant, Route())
    return refit(fast, box_of(variant, fast.searched), full[free], 1e-5).verified.value


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("collection", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--seed", type=int, required=True)
    parser.add_argument("--problems", nargs="+", default=[""], help="beginnings of folder names")
    arguments, rows = parser.parse_args(), []
    known = pd.read_csv(arguments.collection / "best-known.tsv", sep="\t")
    for name, best in zip(known["problem"], known["best_known"], strict=True):
        if name.startswith(tuple(arguments.problems)):
            rng = np.random.default_rng([arguments.seed, zlib.crc32(name.encode())])
            source, stem = arguments.collection / name, name.split("_")[0]
            first, second = (
                f"{stem}-{kind}-{arguments.seed}" for kind in ("lopsided", "simulated")
            )
            lopsided(source, arguments.out / first, rng)
            rows += [(first, best), (second, simulated(source, arguments.out / second, rng))]
    table = pd.DataFrame(rows, columns=["problem", "best_known"])
    table.to_csv(arguments.out / "best-known.tsv", sep="\t", index=False)


if __name__ == "__main__":
    main()
