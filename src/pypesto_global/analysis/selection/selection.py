"""Follows petab-select through the model space, and fits what it proposes."""

from __future__ import annotations

import functools
import math
import time
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from ...errors import RunError
from ...optimization.fit import best_fit
from ...simulation.amici.quiet import lean_host
from ...threads import run_on_threads
from ...waiting import say
from .journal import Fitted, Journal
from .space import Candidate, Space

_NEIGHBOURS = 3  # whose fits a search starts from
# With those starts, a few short searches are enough. A search that is repeated has the defaults.
_FIRST_SEARCH = {"searches": 3, "search_length": 0.25}
_MOST_MOVES = 2000
SAME = 1e-2  # values of a model and of one nested in it


class OutOfTime(Exception):
    pass


def _watch(candidates: Any, check_the_time: Callable[[], None]) -> None:
    """petab-select may look for candidates for ever: FAMoS goes round its methods when none has
    any. It ends when its scheme has come full circle in vain.
    """
    consider, update = candidates.consider, candidates.update_after_calibration
    scheme, idle = getattr(candidates, "method_scheme", {}), 0
    patience = 2 * sum(len(methods or "1") for methods in scheme) + 1

    def consider_in_time(model: Any) -> Any:
        check_the_time()
        return consider(model)

    def update_unless_idle(*, iteration_calibrated_models: Any) -> Any:
        nonlocal idle
        idle = 0 if len(iteration_calibrated_models) else idle + 1
        if idle > patience:
            raise StopIteration
        return update(iteration_calibrated_models=iteration_calibrated_models)

    candidates.consider, candidates.update_after_calibration = consider_in_time, update_unless_idle


class Selection:
    def __init__(
        self, space: Space, journal: Journal, max_time: float | None, cores: int, progress: bool
    ) -> None:
        self._space, self._journal, self._cores, self._progress = space, journal, cores, progress
        self._deadline = time.monotonic() + (max_time or math.inf)
        self.seen: dict[str, tuple[Candidate, Any]] = {}  # with petab-select's model
        self._settled: set[str] = set()  # the models of earlier steps
        self.path: list[str] = []  # the model from which each step set out

    def run(self) -> None:
        """A better fit of an earlier model may change the way, which is then taken anew."""
        while not self._from_the_start():
            pass

    def _from_the_start(self) -> bool:
        import petab_select as ps  # slow to import

        space, fits = self._space, self._journal.fits
        self.seen, self.path, self._settled = {}, [], set()
        with space.with_tidy_tables():
            selection, predecessor = space.files.problem(), space.files.predecessor()
        if predecessor and predecessor.criteria:  # Only our own fit of it can be ranked with ours.
            predecessor.criteria, predecessor.iteration = {}, 0
            self._calibrate([predecessor])
        candidates = space.files.candidate_space(selection, predecessor)
        _watch(candidates, self._check_the_time)
        while True:
            with space.with_tidy_tables(), space.files.refusing_faults():
                step = ps.ui.start_iteration(selection, candidates)
            models = step[ps.UNCALIBRATED_MODELS]
            earlier = {name: fits[name].value for name in self.seen}
            origin = str(step[ps.PREDECESSOR_MODEL].hash)
            if origin in self.seen and origin not in self.path[-1:]:
                self.path.append(origin)
            self._calibrate(list(models))
            if any(fits[name].value < value - SAME for name, value in earlier.items()):
                return False
            if self._progress and len(models):
                best = min(self.criteria(name)[space.criterion] for name in self.seen)
                say(f"  {len(self.seen)} models fitted, best {space.criterion} {best:.8g}")
            with space.with_tidy_tables(), space.files.refusing_faults():
                if ps.ui.end_iteration(selection, candidates, models)[ps.TERMINATE]:
                    return True

    def _calibrate(self, models: list[Any]) -> None:
        """Fit petab-select's models, and give them their criteria."""
        import petab_select as ps

        self._settled, fits = set(self.seen), self._journal.fits
        new = [self._space.candidate(model) for model in models]
        self.seen |= {own.hash: (own, model) for own, model in zip(new, models, strict=True)}
        self._fit(
            [(own, None) for own in new if not (own.hash in fits and fits[own.hash].is_trusted)]
        )
        while again := self._worse_than_nested(new):
            self._fit(again)
        for own, model in zip(new, models, strict=True):
            for name, value in self.criteria(own.hash).items():
                model.set_criterion(ps.Criterion(name), value)

    def criteria(self, name: str) -> dict[str, float]:
        fitted = self._journal.fits[name]
        return self._space.criteria(self.seen[name][0], fitted.value, fitted.x)

    @property
    def seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    def _check_the_time(self) -> None:
        if self.seconds_left <= 0:
            raise OutOfTime

    def _worse_than_nested(self, new: list[Candidate]) -> list[tuple[Candidate, Fitted | None]]:
        """Each with the best of the models nested in it, unless it has been searched from that."""
        fits, rivals = self._journal.fits, dict[str, Fitted]()
        for one in new:
            for other, _ in self.seen.values():
                for large, small in ((one, other), (other, one)):
                    own, rival = fits[large.hash], fits[small.hash]
                    bar = min(
                        own.value,
                        math.inf if own.rival is None else own.rival,
                        rivals.get(large.hash, own).value,
                    )
                    if rival.value < bar - SAME and large.contains(small):
                        rivals[large.hash] = rival
        return [(self.seen[name][0], rival) for name, rival in rivals.items()]

    def _starts(self, candidate: Candidate) -> list[list[float]]:
        """Not the fits of the same step, which a resumed run may have and a first run has not."""
        fits, own = self._journal.fits, candidate.fixed.items()
        known = [
            (len(own ^ other.fixed.items()), fits[name].value, fits[name].x)
            for name, (other, _) in self.seen.items()
            if name in self._settled
            and other.source == candidate.source
            and fits[name].value < math.inf
        ]
        return [x for *_, x in sorted(known)[:_NEIGHBOURS]]

    def _fit(self, work: list[tuple[Candidate, Fitted | None]]) -> None:
        tasks = [
            functools.partial(
                self._search, own, self._starts(own) + ([rival.x] if rival else []), rival
            )
            for own, rival in work
        ]
        with lean_host():
            run_on_threads(tasks, self._cores, lambda _, fitted: self._journal.add(fitted))

    def _search(
        self, candidate: Candidate, starts: list[list[float]], rival: Fitted | None
    ) -> Fitted:
        if (left := self.seconds_left) <= 0:
            raise OutOfTime
        if (before := self._journal.fits.get(candidate.hash)) and not before.is_trusted:
            starts, before = [*starts, before.x], None
        problem = self._space.problem(candidate, starts)
        seed = np.random.SeedSequence(
            [self._journal.seed, zlib.crc32(candidate.hash.encode()), rival is not None]
        )
        options: dict[str, Any] = {"searches": 10} if rival else dict(_FIRST_SEARCH)
        # With a budget, searches that disagree would go on to its end.
        options["max_iter"] = _MOST_MOVES
        if left < math.inf:
            options["max_time"] = left
        found = Fitted(
            candidate.hash,
            math.inf,
            [0.0] * problem.dim_full,
            False,
            rival.value if rival else None,
        )
        try:
            best = best_fit(
                problem, seed=int(seed.generate_state(1)[0]), **options
            ).optimize_result[0]
        except RunError:  # No point can be simulated; the table says so.
            pass
        else:
            if best.stop_reason == "interrupted":
                raise KeyboardInterrupt
            found.value, found.x = float(best.fval), best.x.tolist()
            found.is_sure = best.stop_reason == "converged" or not problem.dim
        self._check_the_time()
        if before and before.value < found.value:
            found.value, found.x = before.value, before.x
        return found
