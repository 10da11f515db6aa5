"""Follows petab-select through the model space, and fits what it proposes."""

from __future__ import annotations

import functools
import math
import time
import zlib
from typing import Any

import numpy as np

from ..cost.threads import run_on_threads
from ..errors import RunError
from ..runs.fit import fit
from ..simulation.quiet import lean_host
from ..waiting import say
from .journal import Fitted, Journal
from .space import Candidate, Space

_NEIGHBOURS = 3  # whose fits a search starts from
# With those starts, a few short searches are enough. A search that is repeated has the defaults.
_FIRST_SEARCH = {"searches": 3, "search_length": 0.25}
_MOST_MOVES = 2000
SAME = 1e-2  # values of a model and of one nested in it


class OutOfTime(Exception):
    pass


class Walk:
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

        selection, fits = self._space.selection(), self._journal.fits
        candidates = selection.new_candidate_space(summary_tsv=None)
        self.seen, self.path = {}, []
        while True:
            with self._space.reading_once():
                step = ps.ui.start_iteration(selection, candidates)
            models, earlier = (
                step[ps.UNCALIBRATED_MODELS],
                {name: fits[name].value for name in self.seen},
            )
            if (
                origin := str(step[ps.PREDECESSOR_MODEL].hash)
            ) in self.seen and origin not in self.path[-1:]:
                self.path.append(origin)
            self._settled = set(self.seen)
            new = [self._space.candidate(model) for model in models]
            self.seen |= {own.hash: (own, model) for own, model in zip(new, models, strict=True)}
            self._fit([(own, None) for own in new if own.hash not in fits])
            while again := self._worse_than_nested(new):
                self._fit(again)
            if any(fits[name].value < value - SAME for name, value in earlier.items()):
                return False
            for own, model in zip(new, models, strict=True):
                for name, value in self._space.criteria(own, fits[own.hash].value).items():
                    model.set_criterion(ps.Criterion(name), value)
                model.set_criterion(ps.Criterion.LLH, -fits[own.hash].value)
            if self._progress and new:
                best = min(
                    self._space.criteria(c, fits[n].value)[self.criterion]
                    for n, (c, _) in self.seen.items()
                )
                say(f"  {len(self.seen)} models fitted, best {self.criterion} {best:.8g}")
            if ps.ui.end_iteration(selection, candidates, models)[ps.TERMINATE]:
                return True

    @property
    def criterion(self) -> str:
        """Either likelihood ranks as the negative log-likelihood does."""
        name = str(self._space.criterion.value)
        return "NLLH" if name in ("LH", "LLH") else name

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
        if (left := self._deadline - time.monotonic()) <= 0:
            raise OutOfTime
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
            best = fit(problem, seed=int(seed.generate_state(1)[0]), **options).optimize_result[0]
        except RunError:  # No point can be simulated; the table says so.
            pass
        else:
            found.value, found.x = float(best.fval), best.x.tolist()
            found.is_sure = best.stop_reason == "converged" or not problem.dim
        if time.monotonic() >= self._deadline:
            raise OutOfTime
        before = self._journal.fits.get(candidate.hash)
        if before and before.value < found.value:
            found.value, found.x = before.value, before.x
        return found
