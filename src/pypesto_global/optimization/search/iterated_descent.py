"""The default search: short searches that know nothing of each other, one after another.

No move leads out of some funnels, so a fresh search is worth more than a long one. And only
independent searches are evidence: where many end at the same value, a better one is hard to find.
Those that the user asks for are short. A run goes on beyond them only if they disagree or there is
a budget to spend, and then they grow.

Three kinds of search are no evidence: the one from the user's starts, the *follow-ups* that go on
from the best optimum, and *visits* to the best one of another island. An island pays one visit to
each, and stays only if it gains there. If all kept to the best of all, a wrong one would hold them.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from ...arrays import Array
from ...objective.accounting.record import SAME_VALUE
from .agreement import agreement_margin
from .base import Search
from .ess import OF_DESCENTS, ESSOptions
from .landscape import Landscape
from .segments import SearchThreads, State, first_state
from .short_search import ShortSearch

# Moves without a gain, of the first searches. Each parameter adds plateaus to leave.
PATIENCE, PATIENCE_PER_PARAMETER = 12, 0.25
_AFFORDABLE = 20_000  # moves, times the size of the model, which no user notices
_WITHOUT_RESIDUALS = 5  # There, the generations of eSS need time to converge.
_DEAR_MOVES = 3  # per parameter, where each evaluation is a call of AMICI's objective
# Times their patience, the least length of searches beyond the first ones. A follow-up has that
# times as much again, since a walk needs hundreds of moves.
LONGER = 4
TEMPERATURE = 3.0  # of walks; at 1 they stay in their optimum, and at 6 they lose it
FOLLOW_UP_SHARE = 0.2  # of the work, and at their finer accuracy over a third of the time
_RARE = 3  # searches, below which others may not have made the most of the best optimum
_OF_GENERATIONS = [
    field.name
    for field in dataclasses.fields(ESSOptions)
    if field.name not in (*OF_DESCENTS, "adaptive")
]


def luby(n: int) -> int:
    """1, 1, 2, 1, 1, 2, 4, ... for n from 1. It gives each length the same time in all, and so is
    within a logarithm of the best length, which nobody knows (Luby, Sinclair and Zuckerman 1993).
    """
    half = 1 << (n.bit_length() - 1)
    return half if n == 2 * half - 1 else luby(n - half + 1)


def _revived(land: Landscape, options: ESSOptions, state: dict[str, Any]) -> ShortSearch:
    (search := ShortSearch(land, options, np.random.default_rng(0))).restore(state)
    return search


class IteratedDescent(Search[ESSOptions]):
    _GIVEN = (*Search._GIVEN, "_short", "_segments", "_runs_apart")
    has_independent_searches = True

    def prepare(self) -> None:
        self.reseed(self.rng)
        self.has_begun = False
        self.number = 0  # of the next independent search to end
        self.kind = ""  # of the present search, or empty between two
        self.unit = 1.0
        self.work = self.followed_work = 0.0  # of the searches that have ended, and the follow-ups
        self.news, self.news_value = self.best, math.inf  # the best of the other islands
        self.has_news = self.has_visited = False  # the second says what it followed up last
        self.to_beat = math.inf  # in the present search, for its optimum to be this island's
        self.apart: State = {}  # the present search, where it runs in segments
        self._short = ShortSearch(self.land, self.options, np.random.default_rng(0))
        self._runs_apart = self.land.is_in_kernel
        self._segments = self.land.segments(_revived)

    def reseed(self, rng: np.random.Generator) -> None:
        self.rng, self.entropy = rng, int(rng.integers(2**62))  # for each search's own stream

    def step(self) -> None:
        if not self.kind:
            self._begin_next()
        if self._runs_apart:
            number = self.number if self.kind == "independent" else None
            # Threads are handed the present search as it is now, which may have been resumed.
            begin = functools.partial(self._begin_on_thread, {self.number: self.apart})
            self.apart = self._segments.take(self.options, self.apart, number, begin)
            self._short.restore(self.apart["search"])
        else:
            self._short.step()
        short = self._short
        if short.best_value < self.to_beat and self.note(short.best, short.best_value):
            self.unit = short.unit or self.unit
        if short.is_over:
            self._end_present()

    def _new_search(self, options: ESSOptions, number: int, is_independent: bool) -> ShortSearch:
        """Threads call it too, so it reads nothing that changes during the run."""
        stream = np.random.default_rng([self.entropy, number, is_independent])
        search = ShortSearch(self.land, options, stream)
        # Searches that disagree are made twice over, and that evidence needs no walks.
        wanted = int(self.land.wanted_searches)
        beyond = number + 1 - wanted * (1 + self.land.ends_on_evidence)
        length = LONGER * luby(max(beyond, 1)) if number >= wanted else 1
        if self._runs_apart and beyond > 0 and not is_independent:
            search.is_fine, length = True, LONGER**2
        search.temperature = TEMPERATURE * (self._runs_apart and length > LONGER)
        search.patience = options.search_length * length * self._first_patience()
        if number < wanted:  # The later ones are long in any case.
            search.most_patience = options.search_length * self._affordable_moves()
        return search

    def _affordable_moves(self) -> float:
        """Where moves are cheap, longer searches cost nothing that a user notices."""
        size = self.land.model_size
        return self.land.dim / 15 + _AFFORDABLE / size if size else 0.0

    def _first_patience(self) -> float:
        dim = self.land.dim
        patience = PATIENCE + PATIENCE_PER_PARAMETER * dim
        if self.land.model_size:
            return min(patience, self._affordable_moves())
        if self.land.has_residuals:
            return patience
        return min(
            _WITHOUT_RESIDUALS * patience, _DEAR_MOVES * dim if self.land.is_simulated else math.inf
        )

    def run_ahead(self) -> SearchThreads | None:
        begin = functools.partial(self._begin_on_thread, {})
        return self._segments.begin_threads(0, begin) if self._runs_apart else None

    def _next_kind(self) -> str:
        if len(self.starts) and not self.has_begun:
            return "given"
        if self.followed_work >= FOLLOW_UP_SHARE * self.work or self._segments.is_out_of_time:
            return "independent"
        land, margin = self.land, agreement_margin(self.unit)
        n_near = sum(end <= self.best_value + margin for end in land.search_ends)
        is_rare = self.best_value < math.inf and n_near < _RARE
        is_due = is_rare and self.number >= land.wanted_searches
        has_news = self.has_news and self.news_value < self.best_value - margin
        if has_news and not (is_due and self.has_visited):
            return "visit"
        return "follow-up" if is_due else "independent"

    def _begin_next(self) -> None:
        self.kind, self.has_begun, self.to_beat = self._next_kind(), True, math.inf
        self._short = self._new_search(self.options, self.number, self.kind == "independent")
        if self.kind == "given":
            self._short.starts, self._short.start_values = self.starts, self.start_values
        elif self.kind == "follow-up":
            self._short.take_over(self.best, self.best_value, self.unit)
            self.has_visited = False
        elif self.kind == "visit":
            self._short.take_over(self.news, self.news_value, self.unit)
            self.to_beat = self.news_value - SAME_VALUE * self.unit
            self.has_news, self.has_visited = False, True
        self.apart = first_state(self._short, self.number) if self._runs_apart else {}

    def _end_present(self) -> None:
        short = self._short
        if self.kind == "independent":
            end, claim = short.optimum, short.optimum_value
            if self.land.note_search_end(end, claim, short.unit) > claim:
                self._forget_best()
            self.number += 1
        elif self.kind != "given":
            self.followed_work += short.work
        self.work += short.work
        self.kind = ""

    def _forget_best(self) -> None:
        """The user's objective has refuted a value, on which no follow-up may build."""
        point, self.best_value = self.land.best
        self.best = self.best if point is None else point

    def _begin_on_thread(self, begun: dict[int, State], number: int) -> tuple[ESSOptions, State]:
        options = self.options
        return options, begun.get(number) or first_state(
            self._new_search(options, number, True), number
        )

    def close(self, keeps_early_work: bool) -> None:
        self._segments.close(keeps_early_work)

    def receive(self, point: Array, value: float) -> None:
        """It joins no search under way, which would then be no evidence."""
        self.has_news |= value < self.news_value - SAME_VALUE * self.unit
        self.news, self.news_value = point, value

    def population(self) -> tuple[Array, Array]:
        return self._short.population()

    def settings(self) -> dict[str, Any]:
        own = {name: getattr(self.options, name) for name in OF_DESCENTS}
        return own if self.land.has_residuals else super().settings() | own

    def reconfigure(self, settings: dict[str, Any]) -> None:
        super().reconfigure(settings)
        self._short.options = self.options

    def unused_options(self) -> dict[str, str]:
        unused: dict[str, str] = {}
        if self.land.has_residuals:
            reason = (
                "the default search builds no reference set here; adaptive=False runs eSS itself"
            )
            unused |= dict.fromkeys(_OF_GENERATIONS, reason)
        if self._runs_apart:
            return unused | {"batch_workers": "the search runs in the kernel; use cores"}
        return unused | {"cores": "only Gauss-Newton descents on generated code run on threads"}

    def state(self) -> dict[str, Any]:
        return super().state() | {"short": None if self._runs_apart else self._short.state()}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore({name: value for name, value in state.items() if name != "short"})
        if short := state["short"] or self.apart.get("search"):
            self._short.restore(short)
