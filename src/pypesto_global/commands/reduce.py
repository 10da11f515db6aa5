"""`reduce`: from a fit to the simplest problem that the data support, and to its fit."""

from __future__ import annotations

import contextlib
import math
import shlex
import textwrap
import time
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd
import pypesto

from ..analysis.fisher import identifiability
from ..analysis.hierarchical import on_all_parameters
from ..analysis.host_problems import as_loaded
from ..analysis.information import has_limits
from ..analysis.reduction.steps import COLUMNS, LEVEL, Reduction
from ..analysis.scales import free_names
from ..analysis.sharing import Sharing, checked_run
from ..analysis.simulated_fit import SimulatedFit, best_point
from ..analysis.verdicts import decided_by
from ..errors import InputError, RunError, did_you_mean
from ..objective.host.load import builders_for, problem_of
from ..objective.host.qualitative import require_likelihood
from ..objective.likelihood.prepared import take_apart
from ..optimization.driver import signals
from ..optimization.fit import Fit, Source
from ..optimization.islands.world import world
from .results import folder as folders
from .results.fitting import fit_into
from .results.opening import open_fit
from .results.products import COPY, DONE, FIT, REPORT, ResultFolder
from .results.publish import profile_table
from .results.summary import strict_json


def reduce_problem(
    problem: pypesto.Problem,
    result: pypesto.Result,
    *,
    keep: str | Iterable[str] = (),
    out: Source | None = None,
    seed: int | None = None,
    max_time: float | None = None,
    cores: int | str = 1,
) -> tuple[pypesto.Problem, pypesto.Result]:
    """The simplest problem that the data support, and its fit.

    It fixes what a symmetry leaves open, ties parameters that need not differ between groups, and
    sets rates to 0, but leaves those in `keep` alone. The fit's attribute `reduction` is the table
    of the steps. With `out`, that becomes its result folder.
    """
    kept = [keep] if isinstance(keep, str) else list(keep)
    call = f"reduce_problem(problem, result, keep={kept!r}, seed={{}})"
    folder = None if out is None else Path(out).expanduser()
    return _reduce(problem, result, kept, folder, seed, max_time, cores, call)[:2]


@on_all_parameters
def _reduce(
    problem: pypesto.Problem,
    result: pypesto.Result,
    keep: list[str],
    out: Path | None,
    seed: int | None,
    max_time: float | None,
    cores: int | str,
    command: str,
    summary: dict[str, Any] | None = None,
) -> tuple[pypesto.Problem, pypesto.Result, str]:
    """`command` gets the seed, and `summary` is that of the full model's folder."""
    checked_run(max_time, seed, cores)
    require_likelihood(problem, "A reduction")
    if has_limits(result) or world():
        raise InputError("A reduction needs a fit without limits or constraints, and no mpiexec.")
    for name in set(keep) - set(names := free_names(problem)):
        raise InputError(f"--keep: '{name}' is no estimated parameter.{did_you_mean(name, names)}")
    with contextlib.ExitStack() as stack:
        keeper = stack.enter_context(ResultFolder(out, FIT, COPY, REPORT, DONE)) if out else None
        if keeper and keeper.holds_a_run:
            raise InputError(f"{out} holds an earlier run. Name another folder with --out.")
        began, fisher = time.monotonic(), identifiability(problem, result)
        if summary and summary.get("profiles"):
            fisher = decided_by(fisher, profile_table(problem, summary))
        problem, result = as_loaded(problem, result)
        prepared = take_apart(problem).seen_from(best_point(problem, result))
        if not prepared.parts:
            raise InputError("A reduction needs an objective that is its PEtab tables' likelihood.")
        deadline = began + 0.7 * (max_time or math.inf)
        sharing = Sharing(1, cores)
        reduction = Reduction(
            SimulatedFit(prepared, result), fisher, keep, sharing, deadline, bool(summary)
        )
        reduction.run()
        smaller = problem_of(builders_for([reduction.study], prepared.integrator))
        options: dict[str, Any] = {"seed": seed, "cores": cores, "start": {}}
        if max_time:
            options["max_time"] = max(began + max_time - time.monotonic(), 0.1 * max_time)
            options["searches"] = 10
        if keeper:
            options["checkpoint"] = keeper.folder / folders.CHECKPOINT
        own = stack.enter_context(Fit(None, None, options, progress=bool(summary)))
        facts: dict[str, Any] = {
            "columns": COLUMNS,
            "steps": reduction.steps,
            "notes": _notes(reduction, prepared),
        }
        facts["full"] = fisher.to_dataframe()[["value", "lower", "upper"]].to_dict(orient="index")
        own.additions["reduction"] = strict_json(facts)
        if keeper:
            line = str(own.seed).join(command.rsplit("{}", 1))
            found, published = fit_into(keeper, own, own.prepare(smaller), False, line)
            if published.failure:
                raise RunError(published.failure)
        else:
            with signals.deferred() as caught:
                found = own.solve(own.prepare(smaller), caught)
    found.reduction = steps = pd.DataFrame(reduction.steps, columns=COLUMNS)
    lines = [
        f"{s.action} {s.parameterId} (p = {s.p_value:.2g}). {s.note}" for s in steps.itertuples()
    ]
    lines += facts["notes"]
    if not smaller.x_priors and found.optimize_result[0].fval < reduction.full_value - 0.1:
        lines.append(
            "The smaller model fits better than the full one did. Fit that one for longer."
        )
    text = "\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in lines)
    return smaller, found, f"{text}\n\n{published.account}" if keeper else text


def _notes(reduction: Reduction, problem: Any) -> list[str]:
    count, state = len(reduction.steps), reduction.state
    notes = [
        f"{problem.dim - count} of {problem.dim} parameters are left. Each step was fitted again, "
        "and all steps so far were tested against the full model by their likelihood ratio, at the "
        f"{100 * LEVEL:g} % level. That a step passes does not prove it right."
        if count
        else "No step passes the test, so the problem stays as it is."
    ]
    notes += [
        "A rate of 0 lies on a boundary, so the test is by a mixture of chi-squared laws."
    ] * bool(state.n_on_boundary)
    notes += [
        "The steps' values and tests are of the likelihood alone, without the priors."
    ] * bool(problem.priors)
    notes += ["The time ran out, so further steps may be possible."] * reduction.is_cut_short
    if reduction.undecided:
        notes.append(
            f"It is undecided whether a symmetry leaves open: {', '.join(reduction.undecided)}."
        )
    return notes


def run(arguments: Namespace) -> str:
    folder = arguments.folder
    problem, result, summary = open_fit(folder, arguments.problem)
    out = arguments.out or folder.parent / f"{folder.name}-reduced"
    if not arguments.out and folder.name in ("", ".."):
        out = folder.resolve().with_name(f"{folder.resolve().name}-reduced")
    words = ["pypesto-global", "reduce", str(folder), *(f"--keep={n}" for n in arguments.keep)]
    how = arguments.seed, arguments.max_time, arguments.cores, shlex.join(words) + " --seed={}"
    return _reduce(problem, result, arguments.keep, out.expanduser(), *how, summary)[2]
