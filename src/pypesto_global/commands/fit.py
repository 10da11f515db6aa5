"""`fit`: from a problem to its best fit, and to a result folder with its report."""

from __future__ import annotations

import itertools
import shlex
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd
import pypesto

from ..errors import InputError, RunError
from ..objective.likelihood.prepared import take_apart
from ..optimization.driver import signals
from ..optimization.fit import Fit, Source
from ..optimization.islands.world import from_root, world
from ..problem.reading.index import find_yaml
from ..simulation.amici.integrator_settings import KEYWORDS
from .results import folder as folders
from .results.interim import Interim, store
from .results.publish import publish
from .results.summary import summarize

_OPTIONS = (
    "max_time",
    "max_evals",
    "target",
    "seed",
    "preset",
    "simulator",
    "limits",
    "threads",
    "cores",
    "searches",
    "checkpoint_every",
    *KEYWORDS,
)


def fit(
    problem: pypesto.Problem | Source,
    method: str | None = None,
    *,
    workers: int | None = None,
    out: Source | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
    **options: Any,
) -> pypesto.Result:
    """Fit the problem, and list the distinct optima that were found, best first.

    `options` go to the method's optimizer, such as `max_time` or `cores`. The method is eSS, or
    saCeSS with several `workers` or MPI ranks. With `out`, that folder gets checkpoints, the
    result and the report, and `resume` continues the run in it. Ctrl-C ends the run early and
    returns the best fit so far.
    """
    folder = None if out is None else Path(out).expanduser()
    if isinstance(problem, pypesto.Problem) and (given := options.keys() & set(KEYWORDS)):
        raise InputError(f"Give {min(given)} to load_petab, or set it on the problem's solver.")
    with Fit(
        method, workers, options | _saving(folder, resume, overwrite, options), progress
    ) as own:
        loaded = problem if isinstance(problem, pypesto.Problem) else own.load(problem)
        if folder:
            return _fit_into(folder, own, loaded, overwrite, _python_call(own, folder))[0]
        own.recipe.limits(loaded := take_apart(loaded), alone=False)  # Only one rank needs them.
        with signals.deferred() as caught:
            return own.solve(loaded, caught)


def run(arguments: Namespace) -> str:
    options = {name: value for name in _OPTIONS if (value := getattr(arguments, name)) is not None}
    reuses = arguments.resume or arguments.overwrite
    out = arguments.out or from_root(lambda: _default_folder(arguments.problem, reuses))
    options |= _saving(out := out.expanduser(), arguments.resume, arguments.overwrite, options)
    with Fit(arguments.method, arguments.workers, options, progress=True) as own:
        problem = own.load(arguments.problem)
        if not (arguments.out or reuses):  # Only now, so that bad input leaves no folder behind.
            out = from_root(lambda: _new_folder(arguments.problem))
        return _fit_into(out, own, problem, arguments.overwrite, _command(own, arguments, out))[1]


def _saving(
    folder: Path | None, resume: bool, overwrite: bool, options: dict[str, Any]
) -> dict[str, Any]:
    if resume and overwrite:
        raise InputError("Choose either resume or overwrite.")
    if folder and "checkpoint" in options:
        raise InputError("The result folder has its own checkpoint. Give out or checkpoint.")
    path = folder / folders.CHECKPOINT if folder else options.get("checkpoint")
    if resume and path is None:
        raise InputError("resume=True needs out, the folder of the run to continue.")
    return {"checkpoint": path, "resume": resume}


def _fit_into(
    folder: Path, own: Fit, problem: pypesto.Problem, overwrite: bool, command: str
) -> tuple[pypesto.Result, str]:
    """The result, and what to tell the user."""
    own.save_in_result_folder(folder / folders.CHECKPOINT)
    problem = take_apart(problem)
    limits = own.recipe.limits(problem, alone=False)  # Bad ones leave a folder alone.
    if not own.recipe.settings.resume:
        from_root(lambda: folders.claim(folder, overwrite))
    fields = {"method": own.method, "seed": own.seed, "limits": limits.table if limits else ""}
    interim = Interim(folder, problem, own.recipe, command, fields)
    with signals.deferred() as caught:
        result = own.solve(problem, caught, interim.offer)
        return result, from_root(lambda: _write(folder, problem, result, command))


def _write(folder: Path, problem: pypesto.Problem, result: pypesto.Result, command: str) -> str:
    summary = summarize(problem, result, command)
    try:
        store(folder, problem, result, summary)
    except OSError as error:
        raise RunError(
            f"The result cannot be written to {folder}: {error}. The best value was "
            f"{summary['fval']:.8g}, at {summary['parameters']}."
        ) from error
    return publish(folder, problem, result, summary)


def _python_call(own: Fit, folder: Path) -> str:
    given = {"method": own.method, "workers": own.worker_group.size} | own.options
    given["seed"] = own.seed
    if isinstance(given.get("limits"), pd.DataFrame):
        given["limits"] = str(folder / folders.LIMITS)
    return f"fit(problem, {', '.join(f'{key}={value!r}' for key, value in given.items())})"


def _command(own: Fit, arguments: Namespace, folder: Path) -> str:
    given, size = {"method": own.method} | own.options | own.integrator, own.worker_group.size
    given["seed"] = own.seed
    if size > 1 and not world():
        given["workers"] = size
    if not isinstance(given.get("limits", ""), str):  # taken over from the checkpoint
        given["limits"] = folder / folders.LIMITS
    flags = [
        f"--{name.replace('_', '-')}={value}"
        for name, value in given.items()
        if name in vars(arguments) and value != "all"
    ]
    launcher = ["mpiexec", "-n", str(size)] if world() else []
    return shlex.join([*launcher, "pypesto-global", "fit", arguments.problem, *flags])


def _numbered_folders(source: str) -> Any:
    name = (
        Path(source).absolute().resolve().name if Path(source).is_dir() else find_yaml(source).stem
    )
    return (Path(f"{name}-fit{f'-{n}' * (n > 1)}") for n in itertools.count(1))


def _default_folder(source: str, latest: bool) -> Path:
    taken = list(itertools.takewhile(Path.exists, _numbered_folders(source)))
    return taken[-1] if latest and taken else next(_numbered_folders(source))


def _new_folder(source: str) -> Path:
    """Making it is the test, so that fits that start together get different ones."""
    for folder in _numbered_folders(source):
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        except OSError as error:
            raise InputError(f"{folder} cannot be made: {error.strerror}. Use --out.") from None
        break
    return folder
