"""Writes the files of a PEtab problem."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from ..files import write_petab_table, write_whole

_YAML, _MODEL = "problem.yaml", "model.xml"


def write_petab(folder: Path, version: int, sbml: str, tables: Mapping[str, pd.DataFrame]) -> Path:
    """Returns the path of the YAML file, which is written last."""
    for kind, table in tables.items():
        write_petab_table(folder / f"{kind}s.tsv", table)
    write_whole(folder / _MODEL, sbml)
    files: dict[str, Any] = {f"{kind}_files": [f"{kind}s.tsv"] for kind in tables}
    if version == 1:
        index = {"format_version": 1, "parameter_file": files.pop("parameter_files")[0]}
        index["problems"] = [{"sbml_files": [_MODEL]} | files]
    else:
        named = set(tables["measurement"].get("modelId", ())) - {""}
        model = {min(named, default="model"): {"location": _MODEL, "language": "sbml"}}
        files.pop("visualization_files", None)
        index = {"format_version": "2.0.0", "model_files": model} | files
    write_whole(folder / _YAML, yaml.safe_dump(index, sort_keys=False))
    return folder / _YAML
