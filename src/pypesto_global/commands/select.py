"""`select`: from a PEtab Select problem to the ranking of its models."""

from __future__ import annotations

import logging
import math
import os
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from ..analysis.selection.journal import Journal
from ..analysis.selection.selection import SAME, OutOfTime, Selection
from ..analysis.selection.space import Space
from ..analysis.sharing import checked_run
from ..errors import InputError, RunError
from ..files import write_table, write_whole
from ..objective.accounting.budget import SEARCHES
from ..optimization.islands.world import world
from .fit import fit
from .page.markup import document, paragraphs, table_of
from .results.keeper import Entry, Keeper, Product

logger = logging.getLogger(__name__)
_LEAST_SECONDS = 1.0  # for the result folder of the best model
MODELS, JOURNAL, BEST, PAGE = "models.tsv", "selection.jsonl", "best", "report.html"
_RANKING = Product("ranking", (MODELS, PAGE))
Source = str | os.PathLike[str]


def select(
    source: Source,
    *,
    out: Source | None = None,
    seed: int | None = None,
    max_time: float | None = None,
    cores: int | str = 1,
    resume: bool = False,
    progress: bool = False,
) -> pd.DataFrame:
    """Run a PEtab Select problem, and return the models that were fitted, best first.

    With `out`, that folder gets the table, a page, and the best model's result folder, and
    `resume` continues the run in it. `attrs["complete"]` is false if `max_time` or Ctrl-C ended
    the selection early.
    """
    if world():
        raise InputError("A selection runs on the cores of one process. Start it without mpiexec.")
    n_cores = checked_run(max_time, seed, cores)
    folder = None if out is None else Path(out).expanduser()
    if resume and not folder:
        raise InputError("resume=True needs out, the folder of the selection to continue.")
    arguments = Path(source).expanduser(), folder, seed, max_time, cores, n_cores, resume, progress
    if not folder:
        return _select(*arguments, None)
    if any((folder / name).exists() for name in (MODELS, BEST, PAGE, JOURNAL)) and not (
        resume and (folder / JOURNAL).exists()
    ):
        raise InputError(
            f"{folder} holds an earlier run. Choose another folder, or continue it with --resume."
        )
    with _SelectionFolder(folder, _RANKING) as keeper:
        return _select(*arguments, keeper)


class _SelectionFolder(Keeper):
    def entries_without_manifest(self) -> dict[str, Entry]:
        names = _RANKING.files if self.has(JOURNAL) else ()
        return dict.fromkeys(names, Entry(_RANKING.name, (), None))


def _select(
    source: Path,
    folder: Path | None,
    seed: int | None,
    max_time: float | None,
    cores: int | str,
    n_cores: int,
    resume: bool,
    progress: bool,
    keeper: Keeper | None,
) -> pd.DataFrame:
    if keeper and keeper.has(JOURNAL) and not resume:  # Another command had the folder first.
        raise InputError(f"{folder} holds an earlier run. Continue it with --resume.")
    space = Space(source)
    journal = Journal(folder and folder / JOURNAL, space, seed, resume)
    selection, is_complete = Selection(space, journal, max_time, n_cores, progress), True
    try:
        selection.run()
    except (OutOfTime, KeyboardInterrupt):
        is_complete = False
    table = _ranking(space, selection, journal)
    if folder:
        best = journal.fits[table["model_hash"][0]]
        problem = space.problem(selection.seen[best.hash][0], [best.x])
        budget: dict[str, Any] = {} if is_complete else {"max_evals": 100}
        if max_time:
            budget |= {
                "max_time": max(selection.seconds_left, _LEAST_SECONDS),
                "searches": SEARCHES,
            }
        found = fit(
            problem, seed=journal.seed, cores=cores, out=folder / BEST, overwrite=True, **budget
        ).optimize_result[0]
        if found.fval < best.value:
            best.value, best.x = float(found.fval), found.x.tolist()
            journal.add(best)
            table = _ranking(space, selection, journal)
    verdict = (
        f"By {space.criterion}, {table['model_hash'][0]} is the best of the {len(table)} models "
        "that were fitted."
    )
    if not is_complete:
        verdict = f"The selection is NOT COMPLETE; continue it with --resume. {verdict}"
        logger.warning(verdict)
    table.attrs = {"complete": is_complete, "verdict": verdict, "seed": journal.seed}
    if keeper:
        with keeper.change(_RANKING) as stage:
            write_table(stage / MODELS, table.set_index("model_hash"))
            write_whole(stage / PAGE, _page(space, selection, table))
    return table


def _ranking(space: Space, selection: Selection, journal: Journal) -> pd.DataFrame:
    rows: list[dict[str, Any]] = []
    for name, (candidate, model) in selection.seen.items():
        if (fitted := journal.fits.get(name)) and fitted.is_trusted:
            free = [
                n for index, n in enumerate(space.names(candidate)) if index not in candidate.fixed
            ]
            note = "" if fitted.is_sure else "its searches did not agree, so a better fit may exist"
            if fitted.rival is not None and fitted.rival < fitted.value - SAME:
                note = "a nested model fits better, even after a second search; see the bounds"
            criteria = selection.criteria(name)
            if space.files.criterion in ("LH", "LLH"):
                criteria |= {"LLH": -fitted.value, "LH": math.exp(min(-fitted.value, 700))}
            rows.append(
                {
                    "model_hash": name,
                    "model_subspace_id": model.model_subspace_id,
                    "n_parameters": len(free),
                }
                | criteria
                | {"step": model.iteration or 0, "estimated": ";".join(free) or "none"}
                | {
                    "note": (note or "none")
                    if fitted.value < math.inf
                    else "it could not be simulated"
                }
            )
    if not any(row["NLLH"] < math.inf for row in rows):
        raise RunError("No model was fitted. Give it more time, or run check on the PEtab problem.")
    return pd.DataFrame(rows).sort_values(
        [space.criterion, "n_parameters"], kind="stable", ignore_index=True
    )


def _page(space: Space, selection: Selection, table: pd.DataFrame) -> str:
    shown = table.set_index("model_hash")
    shown.insert(2, "above the best", shown[space.criterion] - shown[space.criterion].iloc[0])
    shown = shown.assign(
        **{c: shown[c].map("{:.8g}".format) for c in ("NLLH", "AIC", "AICc", "BIC")}
    )
    steps, before = [], set[str]()
    for name in dict.fromkeys([*selection.path, shown.index[0]]):
        own = set(shown.loc[name, "estimated"].split(";")) - {"none"}
        added, removed = own - before, before - own
        steps.append(
            {
                "model": name,
                space.criterion: shown.loc[name, space.criterion],
                "now estimated": ", ".join(sorted(added)),
                "no longer": ", ".join(sorted(removed)),
            }
        )
        before = own
    facts = (
        f"The method was {space.method.value}, with the seed {table.attrs['seed']}. The fit of "
        f"the best model is in the folder {BEST}."
    )
    sections = {
        "Verdict": paragraphs(table.attrs["verdict"], facts),
        "Path": table_of(pd.DataFrame(steps), False),
        "Ranking": table_of(shown[:500].assign(estimated=shown["estimated"].str.replace(";", " "))),
    }
    return document(f"Selection of {space.path.stem}", sections)


def run(arguments: Namespace) -> str:
    out = arguments.out or Path(f"{arguments.selection.stem}-selection")
    options = {name: getattr(arguments, name) for name in ("seed", "max_time", "cores", "resume")}
    table = select(arguments.selection, out=out, progress=True, **options)
    shown = table.drop(columns=["model_subspace_id", "step", "estimated"])[:10]
    text = shown.to_string(index=False, float_format="{:.8g}".format)
    return f"{text}\n\n{table.attrs['verdict']}\nThe ranking and the best fit are in {out}."
