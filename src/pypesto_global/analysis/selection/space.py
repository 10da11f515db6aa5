"""Reads a PEtab Select problem, and poses its candidates on one compiled model each."""

from __future__ import annotations

import copy
import functools
import hashlib
import logging
import math
import threading
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import petab.v1 as petab
import pypesto
from pypesto.objective import AggregatedObjective

from ...errors import InputError, did_you_mean
from ...objective.host.load import load_petab, study_of
from ...objective.host.measurements import simulated_rows
from ...objective.host.objective import amici_parts
from ...objective.host.priors import prior_objective
from ...objective.host.qualitative import require_likelihood
from ...objective.likelihood.routes import Route, model_for
from ...optimization.driver.checkpoint import fingerprint
from ...problem.noise import PER_LOG
from ...problem.reading.study import Study
from .reading import ESTIMATE, SelectionFiles, tables_from

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Candidate:
    hash: str
    source: Path  # of its PEtab problem
    fixed: dict[int, float]  # on pyPESTO's scales, by the index of the parameter

    def contains(self, other: Candidate) -> bool:
        return self.source == other.source and self.fixed.items() < other.fixed.items()


class Space:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._problems: dict[Path, pypesto.Problem] = {}
        self._candidates: dict[str, Candidate] = {}
        self._copying = threading.Lock()
        self._squares = functools.cache(self._sum_of_squares)
        self.files = SelectionFiles(path, lambda source: list(self._problem(source).x_names))
        if note := self.files.findings.tidying_note():
            logger.warning(note)
        with self.with_tidy_tables():
            selection, predecessor = self.files.problem(), self.files.predecessor()
            self.files.candidate_space(selection, predecessor)  # for its faults
        self.method, self._groups = selection.method, selection.metaparameters
        self.criterion: str = selection.criterion.value  # of which less is better
        described = [self.files.criterion, self.method.value, self._groups]
        for name, subspace in selection.model_space.model_subspaces.items():
            described += [name, subspace.parameters, _content(self._study(subspace.petab_yaml))]
        if predecessor:
            own = self.candidate(predecessor)
            described += [own.hash, own.fixed, _content(self._study(own.source))]
        self.digest = _digest(described)

    def first_format_digest(self) -> str:
        """That of a journal of format 1, which left out the model and the metaparameters."""
        import petab_select  # slow to import

        with self.files.refusing_faults():
            selection = petab_select.Problem.from_yaml(self.path)
        described: list[object] = [selection.criterion, selection.method]
        for subspace in selection.model_space.model_subspaces.values():
            problem = self._problem(subspace.petab_yaml.resolve())
            described += [subspace.model_subspace_id, subspace.parameters, fingerprint(problem)]
        return _digest(described)

    def with_tidy_tables(self) -> Any:
        return tables_from(
            lambda source: self._likelihood(source).amici_object_builder.petab_problem
        )

    def _problem(self, source: Path) -> pypesto.Problem:
        if source not in self._problems:
            self._problems[source] = problem = load_petab(source)
            require_likelihood(problem, "A selection")
            if self._study(source).version != 1:
                raise InputError(f"petab-select reads only PEtab 1, and {source} is PEtab 2.")
            model_for(problem, Route())  # Any build is done before the clock runs.
        return self._problems[source]

    def _study(self, source: Path) -> Study:
        study = study_of(self._problem(source))
        assert study
        return study

    def _likelihood(self, source: Path) -> Any:
        return amici_parts(self._problem(source).objective)[0]

    def candidate(self, model: Any) -> Candidate:
        problem = self._problem(source := Path(model.model_subspace_petab_yaml).resolve())
        fixed = dict(zip(problem.x_fixed_indices, map(float, problem.x_fixed_vals), strict=True))
        for column, value in model.parameters.items():
            for name in self._groups.get(column, [column]):
                if name not in problem.x_names:
                    raise InputError(
                        f"The model {model.hash} names '{name}', which is not in the parameter "
                        f"table.{did_you_mean(name, problem.x_names)}"
                    )
                fixed.pop(index := problem.x_names.index(name), None)
                if value != ESTIMATE:
                    with np.errstate(all="ignore"):
                        fixed[index] = float(petab.scale(float(value), problem.x_scales[index]))
                    if math.isnan(fixed[index]):
                        raise InputError(
                            f"The model space sets '{column}' to {value}, which its scale "
                            "cannot hold. Use the scale lin."
                        )
        found = Candidate(str(model.hash), source, dict(sorted(fixed.items())))
        # A predecessor, or a jump of FAMoS, may bring the hash of another model.
        while self._candidates.setdefault(found.hash, found) != found:
            found = replace(found, hash=f"{found.hash}b")
        return found

    def names(self, candidate: Candidate) -> list[str]:
        return list(self._problem(candidate.source).x_names)

    def _priors(self, candidate: Candidate) -> list[Any]:
        """The parameters, of which only those that the model estimates have their priors."""
        return [
            replace(p, estimate=False, prior=None)
            if n in candidate.fixed
            else replace(p, estimate=True)
            for n, p in enumerate(self._study(candidate.source).parameters.values())
        ]

    def problem(self, candidate: Candidate, starts: list[Any]) -> pypesto.Problem:
        """With an objective of its own. `starts` have all parameters."""
        own = copy.copy(self._problem(candidate.source))
        with self._copying:
            likelihood = copy.deepcopy(self._likelihood(candidate.source))
        own.x_priors = prior = prior_objective(self._priors(candidate), 1)
        parts, names = [likelihood, prior], list(own.x_names)
        own.objective = AggregatedObjective(parts, x_names=names) if prior else likelihood
        own.x_fixed_indices, own.x_fixed_vals = [], []
        own.fix_parameters(list(candidate.fixed), list(candidate.fixed.values()))
        own.set_x_guesses(np.clip(np.reshape(starts, (-1, own.dim_full)), own.lb_full, own.ub_full))
        return own

    def criteria(self, candidate: Candidate, nllh: float, x: list[float]) -> dict[str, float]:
        """As in petab-select, a prior counts as a measurement."""
        from petab_select import criteria  # slow to import

        study = self._study(candidate.source)
        k, n = len(study.parameters) - len(candidate.fixed), len(study.measurements)
        priors = sum(parameter.prior is not None for parameter in self._priors(candidate))
        found = {
            "NLLH": nllh,
            "AIC": criteria.calculate_aic(nllh, k),
            "AICc": criteria.calculate_aicc(nllh, k, n, priors) if n + priors > k + 1 else math.inf,
            "BIC": float(criteria.calculate_bic(nllh, k, n, priors)),
        }
        if self.criterion == "SSR":
            found["SSR"] = self._squares(candidate.source, tuple(x)) if nllh < math.inf else nllh
        return found

    def _sum_of_squares(self, source: Path, x: tuple[float, ...]) -> float:
        """Without weights, on the scale of each observable's noise."""
        study, y = self._study(source), simulated_rows(self._likelihood(source), np.array(x))[0]
        total = 0.0
        for m, simulated in zip(study.measurements, y, strict=True):
            per_log = PER_LOG[study.observables[m.observable].transformation]
            gap = per_log * math.log(simulated / m.value) if per_log else simulated - m.value
            total += 0.0 if m.censoring else gap**2
        return float(total)


def _content(study: Study) -> str:
    tables = {k: t.to_csv(index=False) for k, t in study.tables.items() if k != "visualization"}
    return _digest([study.model.text, tables])


def _digest(described: list[Any]) -> str:
    return hashlib.sha256(repr(described).encode()).hexdigest()
