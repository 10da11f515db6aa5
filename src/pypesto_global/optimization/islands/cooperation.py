"""The cooperation rules of saCeSS (Penas et al. 2017, Algorithms 4 and 5), free of any process.

The paper measures a gain relative to the value. A negative log-likelihood has an arbitrary zero,
so by default a gain is measured against the smallest gain accepted so far, and at most 10.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

from ..driver.messages import Message
from ..search.options import choice, count, share
from .messages import Exchange, GoOn, Lagging, Mail, NewSettings, Solution

_ISLAND_THRESHOLD = 1e-3


@dataclass(frozen=True)
class Cooperation:
    cooperation: str = choice("async", "sync", "none")
    gain_relative_to: str = choice("smallest_gain", "value", paper="value")
    threshold: float = share(0.1)
    reconfigure_evals: int = count(500, paper=5000)
    reconfigure_ratio: int = count(5, paper=10, least=0)
    reconfigure_offset: int = count(10, paper=20, least=0)
    exchange_every: int | None = count(None)

    def unused(self, n_islands: int) -> dict[str, str]:
        """The options that cannot act, each with the reason."""
        if n_islands == 1:
            return dict.fromkeys(vars(self), "there is only one island")
        acting = {
            "async": vars(self).keys() - {"exchange_every"},
            "sync": {"exchange_every"},
            "none": set(),
        }
        unused = vars(self).keys() - acting[self.cooperation] - {"cooperation"}
        return dict.fromkeys(unused, f"the cooperation is '{self.cooperation}'")


@dataclass
class BestKnown:
    value: float = math.inf
    smallest_gain: float = 0.0

    def is_beaten(self, value: float, threshold: float, rules: Cooperation) -> bool:
        if self.value == math.inf:
            return value < math.inf
        scale = abs(self.value) if rules.gain_relative_to == "value" else self.smallest_gain
        return self.value - value > threshold * scale

    def move_to(self, value: float) -> None:
        # One huge gain, as at the start of a fit, must not set the bar for all that follow.
        gain = self.value - value if self.value < math.inf else 0.0
        self.smallest_gain, self.value = min(gain, self.smallest_gain or gain, 10.0), value


@dataclass
class Coordinator:
    rules: Cooperation
    active: set[int] = field(default_factory=set)
    known: BestKnown = field(default_factory=BestKnown)
    best: Solution | None = None
    halvings: int = 0
    refusals: int = 0
    accepted: dict[int, int] = field(default_factory=dict)
    scores: dict[int, float] = field(default_factory=dict)
    settings: dict[int, dict[str, Any]] = field(default_factory=dict)
    waiting: dict[int, Solution] = field(default_factory=dict)

    @property
    def threshold(self) -> float:
        return self.rules.threshold * 0.5**self.halvings

    def join(self, island: int) -> Mail:
        self.active.add(island)
        return [(island, self.best)] if self.best else []

    def leave(self, island: int) -> Mail:
        self.active.discard(island)
        self.waiting.pop(island, None)
        return self._release()

    def handle(self, island: int, message: Message, seconds: float) -> Mail:
        match message:
            case Solution(point, value, settings):
                self.settings[island] = settings or {}
                return self._judge(island, Solution(point, value), seconds)
            case Exchange(solution):
                self.waiting[island] = solution
                return self._release()
            case Lagging():
                others = [other for other in self.scores if other != island]
                if others:
                    leader = max(others, key=self.scores.__getitem__)
                    return [(island, NewSettings(self.settings[leader], leader))]
        return []

    def _judge(self, island: int, solution: Solution, seconds: float) -> Mail:
        if not self.known.is_beaten(solution.value, self.threshold, self.rules):
            self.refusals += 1
            if self.refusals > len(self.active):
                self.halvings, self.refusals = self.halvings + 1, 0
            return []
        self.known.move_to(solution.value)
        self.best = solution
        self.accepted[island] = self.accepted.get(island, 0) + 1
        self.scores[island] = self.accepted[island] * seconds
        return [(other, solution) for other in sorted(self.active - {island})]

    def _release(self) -> Mail:
        """CeSS: once all have arrived, each gets the others' solutions."""
        if not self.waiting or self.waiting.keys() < self.active:
            return []
        waiting, self.waiting = self.waiting, {}
        ranked = sorted(waiting, key=lambda island: -waiting[island].value)
        mail: Mail = [(to, waiting[sender]) for to in waiting for sender in ranked if sender != to]
        return mail + [(to, GoOn()) for to in waiting]


@dataclass
class Member:
    """An island's side of the rules."""

    rules: Cooperation
    known: BestKnown = field(default_factory=BestKnown)
    sent: int = 0
    received: int = 0
    received_since_sent: int = 0
    evals_when_sent: int = 0
    reconfigurations: list[dict[str, Any]] = field(default_factory=list)

    def takes(self, value: float) -> bool:
        is_better = value < self.known.value
        if is_better:
            self.known.move_to(value)
            self.received += 1
            self.received_since_sent += 1
        return is_better

    def offers(self, value: float, n_evals: int) -> bool:
        is_worth_it = self.known.is_beaten(value, _ISLAND_THRESHOLD, self.rules)
        if is_worth_it:
            self.note_sent(value, n_evals)
        return is_worth_it

    def note_sent(self, value: float, n_evals: int) -> None:
        if value < self.known.value:
            self.known.move_to(value)
        self.sent += 1
        self.received_since_sent, self.evals_when_sent = 0, n_evals

    def asks_for_settings(self, n_evals: int, dim: int) -> bool:
        rules = self.rules
        is_outdone = (
            self.received_since_sent
            > rules.reconfigure_ratio * self.sent + rules.reconfigure_offset
        )
        is_silent = n_evals - self.evals_when_sent > rules.reconfigure_evals * dim
        if is_outdone or is_silent:
            self.received_since_sent, self.evals_when_sent = 0, n_evals
        return is_outdone or is_silent
