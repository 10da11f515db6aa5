"""From a problem to its best fit. It knows no result folder."""

from __future__ import annotations

import copy
import math
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import petab.v1 as petab
import pypesto

from ..arrays import Array
from ..errors import InputError, did_you_mean
from ..objective.accounting.record import RunRecord
from ..objective.host.builder import StudyBuilder
from ..objective.host.load import builders_for, loaded
from ..objective.host.qualitative import has_qualitative_data
from ..objective.likelihood.added_rows import table_from_text
from ..objective.likelihood.evaluation import AMICI
from ..objective.likelihood.prepared import PreparedProblem
from ..problem.editing import values_to_fix, with_fixed
from ..problem.reading.reader import read_studies
from ..simulation.amici.integrator_settings import KEYWORDS, checked_settings
from ..simulation.amici.module import check_memory, is_built
from ..waiting import waiting
from .driver import checkpoint as checkpoints
from .driver.plan import Plan
from .driver.resume import matching_checkpoint
from .driver.signals import Interruption
from .head_start import HeadStart
from .islands.group import group_for
from .islands.world import from_root, is_root, world
from .optimizers.base import own_group, recipe_of
from .optimizers.engine import checked_workers
from .optimizers.methods import OPTIMIZERS
from .optimizers.preparation import prepared_for
from .optimizers.run import OptimizerRun, Start
from .optimizers.starts import nominal_values, start_from
from .progress import ProgressLine

Source = str | os.PathLike[str]
_OPTIMA = 20  # that are verified and listed


def best_fit(problem: pypesto.Problem, **options: Any) -> pypesto.Result:
    """For an analysis that fits many problems. `options` are those of the default method."""
    own = Fit(None, None, options)
    return own.solve(own.prepare(problem), Interruption())


def load(source: Source, integrator: dict[str, Any]) -> pypesto.Problem:
    return loaded(_read(source, integrator))


def _read(
    source: Source, integrator: dict[str, Any], fix: Mapping[str, float | None] | None = None
) -> list[StudyBuilder]:
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Expected a pypesto.Problem or a path, not {type(source).__name__}.")
    integrator = checked_settings(**integrator)
    with waiting("reading the problem"):
        studies = from_root(lambda: read_studies(source))  # Only one rank needs the files.
        return builders_for([with_fixed(own, fix) if fix else own for own in studies], integrator)


class Fit:
    """A fit whose options have been checked, and completed from any checkpoint that it resumes."""

    def __init__(
        self,
        method: str | None,
        workers: int | None,
        options: dict[str, Any],
        progress: bool = False,
        entries: str = "optima",
    ) -> None:
        workers, self.options = checked_workers(workers), dict(options)
        self.fix = _checked_fix(self.options.pop("fix", None))
        self.additions: dict[str, Any] = {}  # to the entries of the best result
        method = method.lower() if isinstance(method, str) else method
        self.integrator = checked_settings(**{n: self.options.pop(n, None) for n in KEYWORDS})
        saving = {key: self.options.pop(key) for key in ("checkpoint", "resume") if key in options}
        stored_seed = None
        if saving.get("resume"):
            saved = from_root(lambda: _settings_in(Path(saving["checkpoint"])))
            method, workers = method or saved["name"], workers or saved["workers"]
            stored_seed = saved["seed"] if self.options.get("seed") is None else None
            self._take_over(saved, method == saved["name"])
        self.method = method or ("sacess" if (workers or 1) > 1 or world() else "ess")
        if not isinstance(self.method, str) or self.method not in OPTIMIZERS:
            raise InputError(
                f"There is no method '{method}'.{did_you_mean(str(method), OPTIMIZERS)} "
                f"The methods are: {', '.join(OPTIMIZERS)}."
            )
        start, self._entries = self.options.pop("start", None), entries
        recipe = replace(recipe_of(OPTIMIZERS[self.method](**self.options, **saving)), start=start)
        if entries not in ("optima", "searches"):
            raise InputError(f"entries must be 'optima' or 'searches', not {entries!r}.")
        if entries == "searches" and not recipe.search.has_independent_searches:
            raise InputError("entries='searches' needs the default search, which makes them.")
        self.seed = int(from_root(recipe.seed) if stored_seed is None else stored_seed)
        self.recipe = recipe.with_settings(seed=self.seed)
        self.worker_group = group_for(workers or own_group(recipe).size)
        self._line = ProgressLine(recipe.settings.budget, progress and is_root())
        self._head_start: HeadStart | None = None
        self._x0: Array | None = None

    def _take_over(self, saved: dict[str, Any], is_same_method: bool) -> None:
        budget, inherited = saved["budget"], saved["keywords"] if is_same_method else {}
        if {"max_time", "max_evals", "max_iter", "searches"} & self.options.keys():
            budget = {key: value for key, value in budget.items() if key == "target"}
        if "limits" in inherited:
            inherited["limits"] = table_from_text(inherited["limits"])
        self.integrator = saved["integrator"] | self.integrator
        self.options = inherited | budget | self.options

    def __enter__(self) -> Fit:
        return self

    def __exit__(self, *error: object) -> None:
        if self._head_start:
            self._head_start.close()

    def save_in_result_folder(self, checkpoint: Path) -> None:
        recipe = self.recipe.with_settings(checkpoint=checkpoint)
        self.recipe = replace(recipe, has_result_folder=True)

    def load(self, source: Source) -> pypesto.Problem:
        """Where AMICI's model must be built first, the search may begin meanwhile."""
        builders, settings = _read(source, self.integrator, self.fix), self.recipe.settings
        is_alone = self.worker_group.size == 1 and not self.worker_group.uses_ranks
        is_plain = (
            not settings.resume
            and self.recipe.start is None
            and settings.limits is None
            and settings.simulator != AMICI
        )
        is_wanted = len(builders) == 1 and not is_built(builders[0].description.lowered)
        if not (is_alone and is_plain and is_wanted) or has_qualitative_data(builders[0].study):
            return loaded(builders)
        check_memory(builders[0].description.lowered)
        self._head_start = HeadStart(builders[0])
        with self._line:
            return self._head_start.load(self._plan_for, self._line.show)

    def with_fix(self, problem: pypesto.Problem) -> pypesto.Problem:
        """A copy, since the user's own problem is left as it is."""
        if not self.fix:
            return problem
        nominal = dict.fromkeys(problem.x_names, math.nan) | nominal_values(problem)
        scales = dict(zip(problem.x_names, problem.x_scales, strict=True))
        known = {name: nominal[name] for name in scales}
        values = values_to_fix(
            self.fix, known, {n for n, scale in scales.items() if scale != "lin"}
        )
        with np.errstate(divide="ignore"):
            scaled = [float(petab.scale(value, scales[name])) for name, value in values.items()]
        problem = copy.deepcopy(problem)
        problem.fix_parameters(list(map(problem.x_names.index, values)), scaled)
        return problem

    def prepare(self, problem: pypesto.Problem) -> PreparedProblem:
        """As it is searched. Bad limits or a bad start are refused here, before any work."""
        prepared = prepared_for(problem, self.recipe.settings)
        self.recipe.limits(prepared, alone=False)  # Only one rank needs their file.
        if self.recipe.start is not None:
            self._x0 = start_from(self.recipe.start, _users(prepared))
        return prepared

    def check_the_checkpoint(self, problem: PreparedProblem) -> None:
        """Refuses what resuming would refuse, and changes nothing."""
        saving = self.recipe.saving(None, self.recipe.limits(problem))
        assert saving is not None
        from_root(lambda: bool(matching_checkpoint(problem, saving, self.seed)))

    def _plan_for(self, problem: pypesto.Problem) -> Plan:
        run = OptimizerRun(self.recipe, problem, self.worker_group, Interruption())
        return run.plan_alone(Start(id="0"))

    def solve(
        self,
        problem: PreparedProblem,
        interruption: Interruption,
        on_progress: Callable[[RunRecord, float], None] | None = None,
    ) -> pypesto.Result:
        """With the distinct optima that were found, best first."""

        def report(record: RunRecord, seconds: float) -> None:
            self._line.show(record, seconds)
            if on_progress:
                on_progress(record, seconds)

        self._run = OptimizerRun(self.recipe, problem, self.worker_group, interruption, report)
        head_start = self._head_start.for_the_plan if self._head_start else {}
        with self._line:
            found = self._run.solve(Start(self._x0, "0"), _OPTIMA, **head_start)
        found[0].update(self.additions)
        result = pypesto.Result(_users(problem))
        result.optimize_result.append(found, sort=False)
        return result

    def entries_of(self, result: pypesto.Result) -> pypesto.Result:
        """With an entry for each independent search, if that was asked for."""
        if self._entries == "searches":
            starts = result.optimize_result.list
            n_ahead = next(n for n, start in enumerate(starts) if "stop_reason" in start)
            starts[n_ahead:] = self._run.each_search(starts[n_ahead])
        return result


def _checked_fix(fix: Any) -> dict[str, float | None]:
    if isinstance(fix, Mapping):
        return dict(fix)
    if not isinstance(fix or (), Iterable):
        raise InputError("fix takes names, or a value for each name, such as {'k': 0.1}.")
    return dict.fromkeys([fix] if isinstance(fix, str) else fix or ())


def _users(problem: PreparedProblem) -> pypesto.Problem:
    return (problem.flattened or problem).original


def _settings_in(path: Path) -> dict[str, Any]:
    saved = checkpoints.read(path)
    if "islands" not in saved:
        raise InputError(f"{path} is not the checkpoint of a fit.")
    kept = {key: saved[key] for key in ("name", "workers", "budget", "keywords", "seed")}
    return kept | {"integrator": saved.get("integrator", {})}
