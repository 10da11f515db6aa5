"""`sample`: adds draws from the posterior to a result folder."""

from __future__ import annotations

import textwrap
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from ..analysis.sampling.posterior import posterior_of
from ..analysis.scales import to_linear
from ..files import write_table
from ..optimization.islands.world import from_root
from .results import folder as folders
from .results.opening import open_fit
from .results.publish import publish


def run(arguments: Namespace) -> str:
    options = {name: getattr(arguments, name) for name in ("draws", "seed", "max_time", "cores")}
    return add_posterior(arguments.folder, arguments.problem, n_chains=arguments.chains, **options)


def add_posterior(folder: Path, source: str | None, **options: Any) -> str:
    problem, result, summary = open_fit(folder, source)

    def write() -> str:
        found = posterior_of(problem, result, progress=True, **options)
        table, notes = found.table, found.notes
        if held := list(table.index[table["held_by_bound"] != "no"]):
            notes.append(
                f"A bound cuts off the marginal of {', '.join(held)}, so it depends on that bound."
            )
        summary["posterior"] = {
            "converged": found.has_converged,
            "notes": notes,
            "seed": found.seed,
            "parameters": table.to_dict(orient="index"),
        }
        draws = to_linear(problem, result.sample_result.trace_x)
        index = pd.MultiIndex.from_product(map(range, draws.shape[:2]), names=("chain", "draw"))
        write_table(
            folder / folders.DRAWS,
            pd.DataFrame(draws.reshape(len(index), -1), index, list(table.index)),
        )
        write_table(
            folder / folders.POSTERIOR,
            table.assign(note="converged" if found.has_converged else "not converged"),
        )
        folders.write_result(folder, problem, result, summary)
        publish(folder, problem, result, summary)
        text = table.drop(columns=["q25", "q75"]).to_string(
            float_format="{:.4g}".format, index_names=False
        )
        return "\n".join(
            [
                text,
                "",
                *(textwrap.fill(note, 100) for note in notes),
                f"The report is {folder / folders.REPORT}.",
            ]
        )

    return from_root(write)
