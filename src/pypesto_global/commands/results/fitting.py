"""Runs a fit in a result folder."""

from __future__ import annotations

import contextlib
import json
from typing import Any

import pypesto

from ...analysis.simulated_fit import SimulatedFit
from ...errors import InputError, RunError
from ...objective.accounting.budget import StopReason
from ...objective.host.hierarchical import flattened
from ...objective.likelihood.prepared import PreparedProblem, take_apart
from ...optimization.driver import signals
from ...optimization.fit import Fit
from ...optimization.islands.world import from_root
from . import folder as folders
from .earlier import EarlierFit
from .export import write_fit
from .interim import Interim
from .products import FIT, ResultFolder
from .publish import Published, publish
from .summary import summarize


def fit_into(
    keeper: ResultFolder, own: Fit, searched: PreparedProblem, overwrite: bool, command: str
) -> tuple[pypesto.Result, Published]:
    own.save_in_result_folder(keeper.folder / folders.CHECKPOINT)
    limits = own.recipe.limits(searched, alone=False)
    fields = {"method": own.method, "seed": own.seed, "limits": limits.table if limits else ""}
    own.additions |= {"fix": json.dumps(own.fix, default=float)} if own.fix else {}
    interim = Interim(keeper, searched, own.recipe, command, fields | own.additions)
    # The folder has the inner parameters of a hierarchical problem like any others.
    flat = searched.flattened or flattened(searched.original)
    problem = searched if searched.flattened or not flat else take_apart(flat.problem)

    def begin() -> bool:
        has_result = keeper.has(folders.SUMMARY)
        if own.recipe.settings.resume:
            if has_result:
                with contextlib.suppress(InputError):
                    if reduction := folders.read_summary(keeper.folder).get("reduction"):
                        own.additions["reduction"] = interim.fields["reduction"] = json.dumps(
                            reduction
                        )
                interim.spare_the_result(EarlierFit.in_folder(keeper, problem))
        elif keeper.holds_a_run:
            if not overwrite:
                raise InputError(
                    f"{keeper.folder} holds an earlier run. Choose another folder, continue that "
                    "run with --resume, or replace it with --overwrite."
                )
            keeper.make_way_for_a_new_run()
            interim.spare_the_result(None)
        return has_result

    def end() -> tuple[list[Any], Published]:
        stored = flat.widened(result) if flat else result
        has_whole_result = had_result and not keeper.n_commits
        published = _store(keeper, problem, stored, command, interim, has_whole_result)
        starts = stored.optimize_result.list
        return list(map(flat.narrowed, starts)) if flat else starts, published

    had_result = from_root(begin)
    with signals.deferred() as caught:
        result = own.solve(searched, caught, interim.offer)
        result.optimize_result.list, published = from_root(end)
    return result, published


def _store(
    keeper: ResultFolder,
    problem: PreparedProblem,
    result: pypesto.Result,
    command: str,
    interim: Interim,
    has_whole_result: bool,
) -> Published:
    run, earlier, kept = result.optimize_result[0], interim.earlier, None
    if earlier and not earlier.is_beaten_by(run.fval, run.unit, run.feasible):
        kept = earlier.stand_in(result, run.unit)
    fit = SimulatedFit(problem, result)
    summary = summarize(problem, result, command, fit) | (kept or {})
    outdated, n_commits = FIT if kept is None else None, keeper.n_commits
    try:
        with keeper.change(*interim.renewed, outdated=outdated) as stage:
            write_fit(stage, problem, result, summary)
            published = publish(stage, keeper.folder, fit, summary)
            if run.stop_reason != StopReason.INTERRUPTED and not published.failure:
                (stage / folders.DONE).touch()
    except RunError as error:
        text = f"{error} The best value was {summary['fval']:.8g}, at {summary['parameters']}."
        if not has_whole_result and keeper.n_commits == n_commits:
            with contextlib.suppress(RunError):  # There may be room for the fit alone.
                with keeper.change(*interim.renewed, outdated=outdated) as stage:
                    write_fit(stage, problem, result, summary)
                cause = getattr(error.__cause__, "strerror", error)
                text = f"The fit is in {keeper.folder}, but its report cannot be written: {cause}."
        raise RunError(text) from error
    return published
