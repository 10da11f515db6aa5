"""Reads a PEtab Select problem, and poses its candidates on one compiled model each."""

from __future__ import annotations

import contextlib
import copy
import functools
import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import petab.v1 as petab
import pypesto

from ..driver.checkpoint import fingerprint
from ..errors import InputError, did_you_mean
from ..likelihood.subject import take_apart
from ..models.load import load_petab

ESTIMATE = "estimate"


@dataclass(frozen=True)
class Candidate:
    hash: str
    source: Path  # of its PEtab problem
    fixed: dict[int, float]  # on pyPESTO's scales, by the index of the parameter

    def contains(self, other: Candidate) -> bool:
        return self.source == other.source and self.fixed.items() < other.fixed.items()


class Space:
    def __init__(self, path: Path) -> None:
        self.path, selection = path, _read(path)
        self.criterion, self.method = selection.criterion, selection.method
        self._problems: dict[Path, pypesto.Problem] = {}
        self._read_tables = functools.cache(petab.Problem.from_yaml)
        described: list[object] = [self.criterion, self.method]
        for subspace in selection.model_space.model_subspaces.values():
            problem = self._problem(subspace.petab_yaml.resolve())
            groups = getattr(subspace, "metaparameters", None) or {}
            for name in subspace.parameters.keys() - groups.keys() - set(problem.x_names):
                raise InputError(
                    f"The model space names the parameter '{name}', which is not in the parameter "
                    f"table of {subspace.petab_yaml}.{did_you_mean(name, problem.x_names)} Correct "
                    "the column's header, or add the parameter to that table."
                )
            described += [subspace.model_subspace_id, subspace.parameters, fingerprint(problem)]
        self.digest = hashlib.sha256(repr(described).encode()).hexdigest()

    def selection(self) -> Any:
        """A new one, since petab-select keeps its state in it."""
        return _read(self.path)

    @contextlib.contextmanager
    def reading_once(self) -> Iterator[None]:
        """petab-select means its candidates to share a PEtab problem, but reads it for each."""
        original = vars(petab.Problem)["from_yaml"]
        petab.Problem.from_yaml = self._read_tables
        try:
            yield
        finally:
            petab.Problem.from_yaml = original

    def _problem(self, source: Path) -> pypesto.Problem:
        if source not in self._problems:
            self._problems[source] = load_petab(source)
        return self._problems[source]

    def candidate(self, model: Any) -> Candidate:
        problem = self._problem(source := Path(model.model_subspace_petab_yaml).resolve())
        fixed = dict(zip(problem.x_fixed_indices, map(float, problem.x_fixed_vals), strict=True))
        groups = getattr(model, "metaparameters", None) or {}
        for column, value in model.parameters.items():
            for index in map(problem.x_names.index, groups.get(column, [column])):
                fixed.pop(index, None)
                if value != ESTIMATE:
                    with np.errstate(all="ignore"):
                        fixed[index] = float(petab.scale(float(value), problem.x_scales[index]))
                    if math.isnan(fixed[index]):
                        raise InputError(
                            f"The model space sets '{column}' to {value}, which its scale "
                            "cannot hold. Use the scale lin."
                        )
        return Candidate(str(model.hash), source, dict(sorted(fixed.items())))

    def names(self, candidate: Candidate) -> list[str]:
        return list(self._problem(candidate.source).x_names)

    def problem(self, candidate: Candidate, starts: list[Any]) -> pypesto.Problem:
        """With an objective of its own. `starts` have all parameters."""
        whole = self._problem(candidate.source)
        own = copy.copy(whole)
        own.objective, own.x_fixed_indices, own.x_fixed_vals = (
            copy.deepcopy(whole.objective),
            [],
            [],
        )
        own.fix_parameters(list(candidate.fixed), list(candidate.fixed.values()))
        own.set_x_guesses(np.clip(np.reshape(starts, (-1, own.dim_full)), own.lb_full, own.ub_full))
        return own

    def criteria(self, candidate: Candidate, nllh: float) -> dict[str, float]:
        """As in petab-select, a prior counts as a measurement."""
        from petab_select import criteria  # slow to import

        subject = take_apart(self._problem(candidate.source))
        assert subject.study
        k, n = subject.dim_full - len(candidate.fixed), len(subject.study.measurements)
        priors = sum(parameter.prior is not None for parameter in subject.study.parameters.values())
        return {
            "NLLH": nllh,
            "AIC": criteria.calculate_aic(nllh, k),
            "AICc": criteria.calculate_aicc(nllh, k, n, priors) if n + priors > k + 1 else math.inf,
            "BIC": float(criteria.calculate_bic(nllh, k, n, priors)),
        }


def _read(path: Path) -> Any:
    import petab_select  # slow to import

    if not path.is_file():
        raise InputError(f"There is no file {path}. Name the YAML file of a PEtab Select problem.")
    try:
        return petab_select.Problem.from_yaml(path)
    except Exception as error:  # petab-select, pydantic, pandas and YAML each have their own.
        reason = " ".join(str(error).split())[:600]
        raise InputError(
            f"{path} is not a valid PEtab Select problem: {reason} "
            f"({type(error).__name__}). It needs "
            "format_version, criterion, method and model_space_files."
        ) from None
