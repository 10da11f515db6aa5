"""Takes one step after another, each time the one that costs the fit least.

A step stands while the likelihood ratio of all steps so far, against the full model, passes at the
5 % level. Symmetries come first: a tie along one would be free, and say nothing about the groups.
"""

from __future__ import annotations

import functools
import itertools
import math
import time
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from ...problem.editing import with_fixed, with_ties
from ...problem.reading.study import Study
from ...waiting import say
from ..scales import to_linear
from ..sharing import Sharing
from ..simulated_fit import SimulatedFit
from ..structure.structure import as_text, structure_of
from ..variants import as_set_up
from ..verdicts import Identifiability
from .candidates import Meanings, families
from .trials import Simplified, fitted, p_value

COLUMNS = ["parameterId", "action", "value", "fval", "p_value", "note"]
LEVEL = 0.05
_HOPELESS = 1e-4  # a p-value from which no later step brings a candidate back
_BATCH = 4  # candidates that are fitted again at a time, on any number of cores
_ARBITRARY = (
    "No data could determine it, so its value is a choice, and the values that trade off with it "
    "rest on that choice."
)
Move = tuple[int, int | None]  # a parameter, and the one that it is tied to or None for its removal


class Reduction:
    def __init__(
        self,
        fit: SimulatedFit,
        fisher: Identifiability,
        keep: Collection[str],
        sharing: Sharing,
        deadline: float,
        progress: bool,
    ) -> None:
        problem, x = fit.problem, fit.x
        assert problem.study and problem.parts
        self._problem, self._sharing, self._deadline = problem, sharing, deadline
        self._names, self._keep, self._progress = list(problem.x_names), set(keep), progress
        self._trust, self._study = fit.trust, as_set_up(problem.study, problem, x)
        self._meanings = Meanings(self._study)
        is_unweighted = fisher.noise == "residuals" and fisher.chi2 and fisher.dof
        self._dof = fisher.dof if is_unweighted else None
        self._variance = (fisher.chi2 or 1.0) / self._dof if self._dof else 1.0
        self.state = Simplified(np.array(problem.get_full_vector(x), dtype=float))
        self.state = fitted(self.state, self._trust, problem)
        self.full_value = self.state.value
        self.steps: list[list[Any]] = []
        self.undecided: list[str] = []
        self.is_cut_short = False

    def run(self) -> None:
        self._fix_symmetries()
        for moves in (self._ties, self._removals):
            count = len(self.steps)
            self._take_all(moves)
            if len(self.steps) > count:
                self._fix_symmetries()

    @property
    def study(self) -> Study:
        """As it is after the steps so far, with the fit as its nominal values."""
        problem, state, names = self._problem, self.state, self._names
        own = as_set_up(self._study, problem, state.x[problem.x_free_indices])
        own = with_fixed(own, {names[index]: None for index in state.held})
        return with_ties(own, {names[index]: names[to] for index, to in state.tied.items()})

    @property
    def _free(self) -> list[int]:
        state = self.state
        return [
            n for n in self._problem.x_free_indices if n not in state.held and n not in state.tied
        ]

    def _may_change(self) -> list[int]:
        with_prior = {prior["index"] for prior in self._problem.priors}
        return [n for n in self._free if self._names[n] not in self._keep and n not in with_prior]

    def _ties(self) -> list[Move]:
        """Of neighbours in value. The earlier one of the table gives the name."""
        allowed, x, moves = set(self._may_change()), self.state.x, dict[Move, None]()
        for names in families(self._study).values():
            own = sorted(allowed.intersection(map(self._names.index, names)), key=x.__getitem__)
            pairs = (pair for pair in itertools.pairwise(own) if self._are_alike(*pair))
            moves |= {(max(pair), min(pair)): None for pair in pairs}
        return list(moves)

    def _are_alike(self, one: int, other: int) -> bool:
        """A model's own parameter cannot give way, since its formulas name it."""
        scales, known = self._problem.x_scales, self._study.model.entities
        return bool(scales[one] == scales[other]) and self._names[max(one, other)] not in known

    def _removals(self) -> list[Move]:
        assert self._problem.parts
        inner, meanings = self._problem.parts.inner, self._meanings
        factors = {index for index, neutral in inner.neutral.items() if neutral}
        return [
            (n, None)
            for n in self._may_change()
            if n not in factors
            and not meanings.in_model(self._names[n]) & meanings.exponents
            and (self._problem.x_scales[n] != "lin" or self._problem.ub_full[n] >= 0)
        ]

    def _p_value(self, state: Simplified) -> float:
        statistic = 2 * (state.value - self.full_value) / self._variance
        return p_value(statistic, state.n_inner, state.n_on_boundary, self._dof)

    def _take_all(self, moves: Callable[[], list[Move]]) -> None:
        """What a move cost earlier says which to try again first."""
        costs: dict[Move, float] = {}
        while len(self._free) > 1:  # A problem must estimate something.
            tried: dict[Move, Simplified] = {}
            while True:
                rest = [m for m in moves() if m not in tried and costs.get(m, 0) < math.inf]
                rest.sort(key=lambda move: costs.get(move, -math.inf))
                passing = [m for m, own in tried.items() if self._p_value(own) >= LEVEL]
                best = min(passing, key=costs.__getitem__, default=None)
                if not rest or (best and costs[best] <= costs.get(rest[0], -math.inf) + 0.01):
                    break
                if time.monotonic() > self._deadline:
                    self.is_cut_short = True
                    return
                tried |= (found := self._fitted(rest[:_BATCH]))
                for move, own in found.items():
                    is_hopeless = self._p_value(own) < _HOPELESS
                    costs[move] = math.inf if is_hopeless else own.value - self.state.value
            if best is None:
                return
            self._take(best, tried[best])

    def _fitted(self, moves: list[Move]) -> dict[Move, Simplified]:
        state, problem = self.state, self._problem
        starts = [
            state.at_zero(n, problem) if to is None else state.tying(n, to) for n, to in moves
        ]
        tasks = [functools.partial(fitted, start, self._trust) for start in starts]
        return dict(zip(moves, self._sharing.run(problem, self._trust, tasks), strict=True))

    def _take(self, move: Move, state: Simplified) -> None:
        (index, other), old, self.state = move, self.state, state
        # A point of the smaller model is one of the full model too.
        self.full_value = min(self.full_value, state.value)
        if other is None:
            action, note = "removed", self._meanings.of_removal(self._names[index])
        else:
            partner = self._names[other]
            action, note = "tied", f"It need not differ from {partner}, which now stands for both."
        before, after = (to_linear(self._problem, own.x) for own in (old, state))
        moved = [
            n for n in self._free if n != other and abs(after[n] - before[n]) > 0.2 * abs(before[n])
        ]
        changes = [f"{self._names[n]} from {before[n]:.3g} to {after[n]:.3g}" for n in moved[:4]]
        more = f" and {len(moved) - 4} more" * (len(moved) > 4)
        note += (
            f" That moves {', '.join(changes)}{more}."
            if moved
            else " No other value moves by a fifth."
        )
        self._record(index, action, note)

    def _fix_symmetries(self) -> None:
        if not self._free:
            return
        structure = structure_of([self.study], self._keep)
        self.undecided = structure.undecided
        for name in structure.fix[: len(self._free) - 1]:
            index = self._names.index(name)
            self.state = self.state.holding(index, self.state.x[index])
            formulas = [
                as_text(f) for f in structure.combinations if name in map(str, f.free_symbols)
            ]
            note = _ARBITRARY
            self._record(
                index, "fixed", note + f" Quote {'; '.join(formulas[:4])}." * bool(formulas)
            )

    def _record(self, index: int, action: str, note: str) -> None:
        state, name = self.state, self._names[index]
        value = float(to_linear(self._problem, state.x)[index])
        self.steps.append([name, action, value, state.value, self._p_value(state), note])
        if self._progress:
            say(f"{action} {name}")
