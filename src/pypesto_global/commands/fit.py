"""One call from a problem to its best fit."""

from __future__ import annotations

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import pypesto

from ..errors import InputError, RunError, did_you_mean
from ..objective.accounting.record import RunRecord
from ..objective.host.load import early_model_of, problem_of_study
from ..objective.likelihood.added_rows import table_from_text
from ..objective.likelihood.prepared import take_apart
from ..optimization.driver import checkpoint as checkpoints
from ..optimization.driver import signals
from ..optimization.islands.group import group_for
from ..optimization.islands.world import from_root, is_root, world
from ..optimization.optimizers.base import own_group, recipe_of
from ..optimization.optimizers.engine import checked_workers
from ..optimization.optimizers.methods import OPTIMIZERS
from ..optimization.optimizers.run import OptimizerRun, Start
from ..optimization.progress import ProgressLine
from ..problem.reading.reader import read_study
from ..simulation.amici.integrator_settings import KEYWORDS, checked_settings
from ..waiting import waiting
from .results import folder as folders
from .results.interim import Interim, store
from .results.publish import publish
from .results.summary import summarize

Source = str | os.PathLike[str]
_OPTIMA = 20  # that are verified and listed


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
    run = Fit(method, workers, out, resume, overwrite, options)
    if isinstance(problem, pypesto.Problem) and (given := options.keys() & set(KEYWORDS)):
        raise InputError(f"Give {min(given)} to load_petab, or set it on the problem's solver.")
    return run.execute(run.load(problem), progress, None)[0]


def load(
    problem: pypesto.Problem | Source, integrator: dict[str, Any], may_be_early: bool = False
) -> pypesto.Problem:
    if isinstance(problem, pypesto.Problem):
        return problem
    if not isinstance(problem, str | os.PathLike):
        raise InputError(f"Expected a pypesto.Problem or a path, not {type(problem).__name__}.")
    integrator = checked_settings(**integrator)
    with waiting("reading the problem"):
        study = from_root(lambda: read_study(problem))  # Only one rank needs the files.
        return problem_of_study(study, integrator, may_be_early)


class Fit:
    """A fit whose options have been checked."""

    def __init__(
        self,
        method: str | None,
        workers: int | None,
        out: Source | None,
        resume: bool,
        overwrite: bool,
        options: dict[str, Any],
    ) -> None:
        self.folder = None if out is None else Path(out).expanduser()
        self._resume, self._overwrite = resume, overwrite
        workers, self.options = checked_workers(workers), dict(options)
        self.integrator = checked_settings(
            **{name: self.options.pop(name, None) for name in KEYWORDS}
        )
        if resume and overwrite:
            raise InputError("Choose either resume or overwrite.")
        if self.folder and "checkpoint" in options:
            raise InputError("The result folder has its own checkpoint. Give out or checkpoint.")
        path: Any = self.folder / folders.CHECKPOINT if self.folder else options.get("checkpoint")
        if resume and path is None:
            raise InputError("resume=True needs out, the folder of the run to continue.")
        self._stored_seed: Any = None
        method = method.lower() if isinstance(method, str) else method
        if resume:
            saved = from_root(lambda: _settings_in(Path(path)))
            self._stored_seed = saved["seed"]
            method, workers = method or saved["name"], workers or saved["workers"]
            if {"max_time", "max_evals", "max_iter", "searches"} & options.keys():
                saved["budget"] = {k: v for k, v in saved["budget"].items() if k == "target"}
            self.integrator = saved["integrator"] | self.integrator
            inherited = saved["keywords"] if method == saved["name"] else {}
            if "limits" in inherited:
                inherited["limits"] = table_from_text(inherited["limits"])
            self.options = inherited | saved["budget"] | self.options
        self.method = method or ("sacess" if (workers or 1) > 1 or world() else "ess")
        if not isinstance(self.method, str) or self.method not in OPTIMIZERS:
            raise InputError(
                f"There is no method '{method}'.{did_you_mean(str(method), OPTIMIZERS)} "
                f"The methods are: {', '.join(OPTIMIZERS)}."
            )
        keywords: dict[str, Any] = self.options | {"checkpoint": path, "resume": resume}
        self._recipe = recipe_of(OPTIMIZERS[self.method](**keywords))
        self.worker_group = group_for(workers or own_group(self._recipe).size)

    def load(self, problem: pypesto.Problem | Source) -> pypesto.Problem:
        """It may return while AMICI still compiles, where threads can search meanwhile."""
        settings = self._recipe.settings
        is_alone = self.worker_group.size == 1 and not (
            self.worker_group.uses_ranks or self._resume
        )
        has_threads = self.worker_group.cores_each(settings.cores) > 1
        is_untimed = settings.budget.max_time == math.inf  # The build must not use up the budget.
        return load(
            problem,
            self.integrator,
            is_alone and has_threads and is_untimed and settings.limits is None,
        )

    def move_to(self, folder: Path) -> None:
        self._recipe = self._recipe.with_settings(checkpoint=folder / folders.CHECKPOINT)
        self.folder = folder

    def execute(
        self, problem: pypesto.Problem, progress: bool, describe: Any
    ) -> tuple[pypesto.Result, str]:
        """The result, and what to tell the user. `describe` gives the command for a seed."""
        try:
            return self._execute(problem, progress, describe)
        finally:
            if early := early_model_of(problem):
                early.build.cancel()

    def _execute(
        self, problem: pypesto.Problem, progress: bool, describe: Any
    ) -> tuple[pypesto.Result, str]:
        result, problem, text = pypesto.Result(problem), take_apart(problem), ""
        limits = self._recipe.limits(problem, alone=False)  # Bad ones leave a folder alone.
        if (folder := self.folder) and not self._resume:
            from_root(lambda: folders.claim(folder, self._overwrite))
        line = ProgressLine(self._recipe.settings.budget, progress and is_root())
        describe = describe or self._python_call
        seed = from_root(self._seed)
        recipe = replace(self._recipe.with_settings(seed=seed), has_result_folder=bool(folder))
        fields = {
            "method": self.method,
            "seed": seed,
            "limits": limits.table if limits else "",
        }
        interim = Interim(folder, problem, recipe, describe(seed), fields) if folder else None

        def report(record: RunRecord, seconds: float) -> None:
            line.show(record, seconds)
            if interim:
                interim.offer(record, seconds)

        with signals.deferred() as caught:
            with line:
                found = OptimizerRun(recipe, problem, self.worker_group, caught, report).solve(
                    Start(id="0"), _OPTIMA
                )
            result.optimize_result.append(found, sort=False)
            if folder:
                command = describe(seed)
                text = from_root(lambda: _write(folder, problem, result, command))
        return result, text

    def _seed(self) -> int:
        is_stored = self._stored_seed is not None and self.options.get("seed") is None
        return int(self._stored_seed) if is_stored else self._recipe.seed()

    def _python_call(self, seed: int) -> str:
        given = (
            {"method": self.method, "workers": self.worker_group.size}
            | self.options
            | {"seed": seed}
        )
        if isinstance(given.get("limits"), pd.DataFrame):
            given["limits"] = str(self.folder / folders.LIMITS) if self.folder else None
        return f"fit(problem, {', '.join(f'{key}={value!r}' for key, value in given.items())})"


def _settings_in(path: Path) -> dict[str, Any]:
    saved = checkpoints.read(path)
    if "islands" not in saved:
        raise InputError(f"{path} is not the checkpoint of a fit.")
    return {key: saved[key] for key in ("name", "workers", "budget", "keywords", "seed")} | {
        "integrator": saved.get("integrator", {})
    }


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
