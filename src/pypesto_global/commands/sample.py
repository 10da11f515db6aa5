"""`sample`: adds draws from the posterior to a result folder."""

from __future__ import annotations

import textwrap
from argparse import Namespace
from typing import Any

import pandas as pd

from ..analysis.sampling.posterior import posterior_of
from ..analysis.scales import to_linear
from ..analysis.simulated_fit import SimulatedFit
from ..errors import RunError
from ..files import write_table
from ..optimization.islands.world import from_root
from .results import folder as folders
from .results.opening import changing, open_fit
from .results.products import POSTERIOR, REPORT, ResultFolder
from .results.publish import publish


def run(arguments: Namespace) -> str:
    options = {name: getattr(arguments, name) for name in ("draws", "seed", "max_time", "cores")}
    with changing(arguments.folder, POSTERIOR) as keeper:
        return _add_posterior(keeper, arguments.problem, n_chains=arguments.chains, **options)


def _add_posterior(keeper: ResultFolder, source: str | None, **options: Any) -> str:
    folder = keeper.folder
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
            "sampler": "hmc",
            "parameters": table.to_dict(orient="index"),
        }
        draws = to_linear(problem, result.sample_result.trace_x)
        index = pd.MultiIndex.from_product(map(range, draws.shape[:2]), names=("chain", "draw"))
        with keeper.change(POSTERIOR, REPORT) as stage:
            write_table(
                stage / folders.DRAWS,
                pd.DataFrame(draws.reshape(len(index), -1), index, list(table.index)),
            )
            write_table(
                stage / folders.POSTERIOR,
                table.assign(note="converged" if found.has_converged else "not converged"),
            )
            folders.write_result(stage, problem, result, summary)
            published = publish(stage, folder, SimulatedFit(problem, result), summary)
        if published.failure:
            raise RunError(published.failure)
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
