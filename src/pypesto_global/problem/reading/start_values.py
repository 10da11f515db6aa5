"""Reads the values of a parameter table, to start a fit from."""

from __future__ import annotations

import logging
import math
from pathlib import Path

from .findings import Findings
from .tables import read_table

logger = logging.getLogger(__name__)


def read_values(path: Path) -> dict[str, float]:
    findings, values = Findings(), dict[str, float]()
    table = read_table(path, ["parameterId", "nominalValue"], [], findings)
    for row in table.rows if table else ():
        if name := row.new_id("parameterId", values):
            values[name] = row.number("nominalValue")
    findings.raise_errors(str(path), "cannot be the start of a fit")
    if note := findings.tidying_note():
        logger.warning(note)
    return {name: value for name, value in values.items() if not math.isnan(value)}
