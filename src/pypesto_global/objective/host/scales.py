"""The parameter table on the scales that the optimizers see."""

from __future__ import annotations

import numpy as np
import petab.v1 as petab

from ...problem.reading.study import Study


def on_scale(study: Study, attribute: str) -> np.ndarray:
    """One column of the parameter table, on the scale that the optimizers see."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.array(
            [petab.scale(getattr(p, attribute), p.scale) for p in study.parameters.values()]
        )


def nominal_or_middle(study: Study) -> np.ndarray:
    nominal = on_scale(study, "nominal")
    with np.errstate(invalid="ignore"):
        middle = (on_scale(study, "lower") + on_scale(study, "upper")) / 2
    return np.where(np.isnan(nominal), np.nan_to_num(middle, nan=1, posinf=1, neginf=1), nominal)
