"""Small problems with known answers, and ways to run the installed programs."""

import contextlib
import functools
import os
import shutil
import signal
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pypesto
import pytest

from pypesto_global import OPTIMIZERS
from pypesto_global.objective.host.load import study_of
from pypesto_global.objective.host.scales import on_scale
from pypesto_global.objective.likelihood.evaluation import Quantity
from pypesto_global.objective.likelihood.routes import Route, model_for
from pypesto_global.optimization.driver.checkpoint import read
from pypesto_global.problem.reading.index import find_yaml
from pypesto_global.simulation.interface import Accuracy

ROOT = Path(__file__).parent.parent
BIN = Path(sys.executable).parent
SERIAL = tuple(name for name in OPTIMIZERS if name != "sacess")
CASES = [f"v1.0.0/{n:04}" for n in range(1, 21)]
CASES += [f"v2.0.0/{n:04}" for n in range(1, 33) if n != 19]  # those with an SBML model
DATA_VARIABLE = "PYPESTO_GLOBAL_TEST_DATA"
PINENE_CHI2, PINENE_FVAL = 19.872167, 19.872167 / 2 + 20 * np.log(2 * np.pi)


def shared(name):
    if not (root := os.environ.get(DATA_VARIABLE)):
        pytest.skip(f"set {DATA_VARIABLE} to the folder of published problems")
    return Path(root) / name


def copy_of(source, folder):
    copied = Path(shutil.copytree(find_yaml(source).parent, folder, copy_function=shutil.copyfile))
    copied.chmod(0o755)
    return copied


def edit(path, change):
    change(pd.read_csv(path, sep="\t", dtype=str)).to_csv(path, sep="\t", index=False)


def nominal(problem):
    return on_scale(study_of(problem), "nominal")[problem.x_free_indices]


@contextlib.contextmanager
def host_build(name):
    """A lasting folder for a model that pyPESTO's importer builds, which takes it a minute."""
    from filelock import FileLock

    from pypesto_global.simulation.building.cache import cache_folder

    os.environ["PATH"] = f"{BIN}{os.pathsep}{os.environ['PATH']}"
    folder = cache_folder() / f"{name}-{sys.implementation.cache_tag}-{version('amici')}"
    folder.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{folder}.lock"):
        yield str(folder)


def inside(folder):
    os.makedirs(folder, exist_ok=True)
    return contextlib.chdir(folder)


@functools.cache
def plain_problem(folder):
    """As pyPESTO's own importer loads it."""
    import petab.v1 as petab
    import pypesto.petab

    tables = petab.Problem.from_yaml(find_yaml(folder))
    if "Fiedler" in str(folder):
        petab.flatten_timepoint_specific_output_overrides(tables)
    name = f"plain_{find_yaml(folder).stem}"
    with host_build(name) as output:
        importer = pypesto.petab.PetabImporter(tables, output, name, validate_petab=False)
        return importer.create_problem(verbose=False)


CENTRE = np.array([1.3, -0.7, 2.1])


def bowl(x):
    return float(np.sum((x - CENTRE) ** 2))


def rugged(x):
    """Rastrigin's function, with its minimum 0 away from the origin."""
    shifted = x - 1.1
    return float(np.sum(shifted**2 + 10 * (1 - np.cos(2 * np.pi * shifted))))


class Counted:
    def __init__(self, function):
        self.function, self.values = function, []

    def __call__(self, x):
        self.values.append(self.function(x))
        return self.values[-1]


def problem_of(fun=None, dim=3, bound=5.0, objective=None, **options):
    objective = objective or pypesto.Objective(fun=fun)
    box = np.full(dim, bound)
    return pypesto.Problem(objective, -box, box, copy_objective=False, **options)


def linear_model(seed=0, n=25, sigma=0.3):
    """A problem with bare residuals, its design matrix and its data. The truth is (1, 2)."""
    design = np.c_[np.ones(n), np.linspace(0, 2, n)]
    data = design @ (1.0, 2.0) + sigma * np.random.default_rng(seed).standard_normal(n)
    objective = pypesto.Objective(res=lambda x: design @ x - data, sres=lambda x: design)
    return problem_of(dim=2, bound=20.0, objective=objective), design, data


def result_at(problem, x, fval):
    result = pypesto.Result(problem)
    start = pypesto.OptimizerResult("0", problem.get_full_vector(np.array(x, dtype=float)), fval)
    result.optimize_result.append(start)
    return result


def command(*arguments, ranks=None):
    launcher = [BIN / "mpiexec", "-n", ranks] if ranks else []
    return [str(part) for part in (*launcher, *arguments)]


def run(*arguments, ranks=None, timeout=600, **options):
    line = command(*arguments, ranks=ranks)
    return subprocess.run(line, capture_output=True, text=True, timeout=timeout, **options)


def cli(*arguments, **options):
    return run(BIN / "pypesto-global", *arguments, **options)


def start_cli(*arguments, ranks=None):
    line = command(BIN / "pypesto-global", *arguments, ranks=ranks)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    # A shell's background job ignores Ctrl-C, and so would its children.
    pipes["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    return subprocess.Popen(line, text=True, start_new_session=True, **pipes)


def wait_until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)


def saved_records(path):
    return [island["portable"]["record"] for island in read(path)["islands"].values()]


def assert_generated_agrees(problem):
    """In value with the problem's own objective, and in its derivatives with AMICI's."""
    study = study_of(problem)
    x = nominal(problem) if study else 0.6 * problem.lb + 0.4 * problem.ub
    model = model_for(problem, Route(simulator="generated"))
    found = model.evaluate(x[model.searched], Quantity.GRADIENT, Accuracy.FULL)
    assert found.value == pytest.approx(problem.objective(found.point), rel=1e-5, abs=1e-3)
    dense = model.evaluate(x[model.searched], Quantity.JACOBIAN, Accuracy.FULL)
    expected = model.on_amici.evaluate(x[model.searched], Quantity.JACOBIAN, Accuracy.FULL)
    sizes = np.sqrt(np.diag(expected.hessian))
    sizes += 1e-3 * sizes.max() + 1e-9
    allowed = 3e-3 * sizes * np.sqrt(1 + len(expected.deviations) * expected.variance)
    for own in (found, dense):
        assert (np.abs(own.gradient - expected.gradient) <= allowed).all()
        assert (np.abs(own.hessian - expected.hessian) <= 1e-2 * np.outer(sizes, sizes)).all()
