"""`compare`: ranks fits of the same data."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd

from ..analysis.comparison import compare
from ..errors import InputError
from .results.opening import open_fit
from .results.summary import strict_json


def run(arguments: Namespace) -> str:
    table = compare_folders(arguments.folders, arguments.noise).rename_axis("folder")
    if arguments.json:
        return strict_json(table.reset_index().to_dict("records")).rstrip()
    shown = table.loc[:, :"bic_weight"].drop(
        columns="nllh" if np.allclose(table["nllh"], table["fval"]) else []
    )
    lines = [shown.to_string(float_format="{:.6g}".format, index_names=False), ""]
    for name, row in table.iterrows():
        if np.isfinite(row["p_value"]):
            lines.append(
                f"{name} is {row['nested_in']} with {row['lr_dof']:.0f} parameters fixed or tied. "
                f"Likelihood-ratio test: statistic {row['lr_statistic']:.4g}, "
                f"p = {row['p_value']:.3g}."
            )
        lines += [f"{name}: {row['note']}"] * bool(row["note"])
    return "\n".join([*lines, f"By AIC, {table.index[0]} is the best."])


def compare_folders(paths: list[Path], noise: str) -> pd.DataFrame:
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("A folder is named twice.")
    return compare({str(path): open_fit(path, None)[:2] for path in paths}, noise=noise)
