"""Profile likelihoods of many parameters: in parallel, resumable, and read as intervals."""

from __future__ import annotations

import functools
import logging
import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypesto
from pypesto.result import OptimizerResult, ProfilerResult
from tqdm import tqdm

from ..arrays import Array
from ..errors import InputError, did_you_mean
from ..objective.domain.constraints import stored_constraints
from ..objective.host.qualitative import require_likelihood
from ..objective.likelihood.added_rows import stored_limits
from ..objective.likelihood.prepared import take_apart
from ..objective.likelihood.routes import Route, Trust, model_for
from ..objective.setup import box_of, checked_bounds
from ..optimization.driver import checkpoint as checkpoints
from ..optimization.islands.world import from_root, is_root
from ..waiting import progress_bar
from .fisher import identifiability
from .hierarchical import on_all_parameters
from .profile_ends import ProfileTask, interval_of, widened_fit
from .refit import refit
from .scales import free_names, linear_slopes
from .sharing import Sharing
from .simulated_fit import SimulatedFit, best_point

logger = logging.getLogger(__name__)
_MAX_ROUNDS = 5
Walks = dict[str, dict[str, Any]]  # by the name of the parameter


@on_all_parameters
def profile(
    problem: pypesto.Problem,
    result: pypesto.Result,
    *,
    parameters: Iterable[str] | None = None,
    confidence: float = 0.95,
    noise: str = "auto",
    workers: int = 1,
    cores: int | str = 1,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Likelihood-ratio intervals on the linear scale, with a verdict per parameter.

    The profiles are added to `result.profile_result`. If one finds a better optimum, that joins
    `result.optimize_result`, a warning says so, and the profiles start again from there.
    Finished profiles are kept in the `checkpoint` file and not computed again.
    """
    require_likelihood(problem, "A profile")
    problem, names = take_apart(problem), free_names(problem)
    checked_bounds(problem)
    wanted = (
        names
        if parameters is None
        else [parameters]
        if isinstance(parameters, str)
        else list(parameters)
    )
    for name in set(wanted) - set(names):
        raise InputError(f"'{name}' is no estimated parameter.{did_you_mean(name, names)}")
    sharing = Sharing(workers, cores)
    constraints = stored_constraints(result, "A profile")
    route = Route(constraints=constraints, limits=stored_limits(problem, result))
    problem = problem.seen_from(from_root(lambda: best_point(problem, result)))
    for _ in range(_MAX_ROUNDS):
        x, fval = from_root(
            lambda: (best_point(problem, result), float(result.optimize_result[0].fval))
        )
        fisher = from_root(
            lambda: identifiability(problem, result, noise=noise, confidence=confidence)
        )
        rise = fisher._rise
        if not 0 < rise < math.inf:
            raise InputError("The residuals leave no variance to estimate. Use noise='known'.")
        guesses = 2 * fisher.to_dataframe()["std_error"].to_numpy() / linear_slopes(problem, x)
        trust = from_root(lambda: SimulatedFit(problem, result).trust)
        store = _Store(checkpoint, problem, x, rise)
        fits = [(x, fval), *fisher._rivals]
        wanted = [name for name in names if name in wanted or name in store.walks]
        missing = [name for name in wanted if store.walks.get(name, {}).get("n_fits") != len(fits)]
        widen = functools.partial(widened_fit, problem, x, fval, rise, route, trust)
        wide = from_root(widen) if missing else (x, 0.0)
        task = ProfileTask(fits, wide, rise, route, trust)
        work = [
            functools.partial(task, names.index(n), guesses[names.index(n)], store.walks.get(n))
            for n in missing
        ]
        done = len(wanted) - len(missing)
        with progress_bar(len(wanted), "profile", progress and is_root(), done) as bar:
            on_result = functools.partial(store.add, missing, bar)
            store.walks |= dict(
                zip(missing, sharing.run(problem, trust, work, on_result), strict=True)
            )
        if not _keep_better_optimum(problem, result, store.walks, fval, rise, route, trust):
            break
    _add_to_result(problem, result, store.walks, fval)
    obstacle = f"the {'limits' if route.limits else 'constraints'} cannot be met"
    obstacle = obstacle if route.limits or constraints else "simulations fail"
    rows = {
        n: interval_of(problem, names.index(n), store.walks[n], x, fval, rise, obstacle)
        for n in names
        if "holds" in store.walks.get(n, ())
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("parameterId")


class _Store:
    def __init__(
        self, path: str | os.PathLike[str] | None, problem: pypesto.Problem, x: Array, rise: float
    ) -> None:
        self._path = None if path is None else Path(path)
        self._origin = {
            "problem": checkpoints.fingerprint(problem),
            "x": x.tolist(),
            "rise": f"{rise:.6g}",
        }
        self.walks: Walks = from_root(self._read)

    def _read(self) -> Walks:
        if self._path is None or not self._path.exists():
            return {}
        saved = checkpoints.read(self._path)
        if "walks" not in saved or saved["origin"]["problem"] != self._origin["problem"]:
            raise InputError(f"{self._path} holds no profiles of this problem.")
        # Profiles around another fit, or for another confidence, have to be done again.
        origin = saved["origin"]
        is_alike = math.isclose(float(origin["rise"]), float(self._origin["rise"]), rel_tol=1e-4)  # type: ignore[arg-type]
        if origin["x"] != self._origin["x"] or not is_alike:
            return {}
        if saved["revision"] != checkpoints.code_revision():
            logger.warning("%s is from another version; its profiles are kept.", self._path)
        # The first release took no step where there was only one parameter.
        return {name: path for name, path in saved["walks"].items() if len(path["fval"]) > 1}

    def add(self, names: list[str], bar: tqdm, number: int, found: dict[str, Any]) -> None:
        self.walks[names[number]] = found
        if self._path:
            content = {"origin": self._origin, "walks": self.walks}
            checkpoints.write(self._path, content | {"revision": checkpoints.code_revision()})
        bar.update()


def _keep_better_optimum(
    problem: pypesto.Problem,
    result: pypesto.Result,
    walks: Walks,
    fval: float,
    rise: float,
    route: Route,
    trust: Trust,
) -> bool:
    name = min(sorted(walks), key=lambda name: walks[name]["fval"].min(), default=None)
    if name is None or walks[name]["fval"].min() > fval - 0.01 * rise:
        return False
    start, model = (
        walks[name]["x"][walks[name]["fval"].argmin()],
        model_for(problem, route, trust),
    )
    record = refit(model, box_of(problem, model.searched), start, 1e-7, route.constraints)
    x, value = record.verified.x, record.verified.value
    if record.verified.merit > walks[name]["fval"].min():
        x, value = start, walks[name]["fval"].min()
    message = f"The profile of {name} found a better optimum: {value:.8g}, not {fval:.8g}."
    logger.warning("%s It is now the best fit.", message)
    found = OptimizerResult(
        f"profile-{len(result.optimize_result)}", x, value, x0=start, exitflag=1, time=0.0
    )
    found.update(message=message, n_fval=record.n_evals, n_grad=record.n_derivative_evals, n_hess=0)
    found.update_to_full(problem)
    result.optimize_result.append(found)
    return True


def _add_to_result(
    problem: pypesto.Problem, result: pypesto.Result, walks: Walks, fval: float
) -> None:
    result.profile_result.append_empty_profile_list()
    for name in problem.x_names:
        found = None
        if path := walks.get(name):
            kept = np.isfinite(path["fval"])
            x = np.array([problem.get_full_vector(point) for point in path["x"][kept]]).T
            values = path["fval"][kept]
            ratios = np.exp(np.minimum(fval - values, 500.0))
            found = ProfilerResult(
                x, values, ratios, n_fval=path["n_evals"], n_grad=path["n_derivative_evals"]
            )
        result.profile_result.append_profiler_result(found)
