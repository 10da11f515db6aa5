"""An island's dealings with the others, between the steps of its search."""

from __future__ import annotations

import dataclasses
import time
from typing import Any

from ..driver.loop import Driver
from ..driver.messages import Message
from .cooperation import Cooperation, Member
from .messages import Exchange, GoOn, Lagging, NewSettings, Solution


class Neighbour:
    def __init__(self, rules: Cooperation) -> None:
        self._member = Member(rules)

    def exchange(self, driver: Driver) -> None:
        member, search, n_evals = self._member, driver.search, driver.cost.record.n_evals
        rules, dim = member.rules, search.land.dim
        is_due = n_evals - member.evals_when_sent >= (rules.exchange_every or 100 * dim)
        if rules.cooperation == "sync" and is_due:
            member.note_sent(search.best_value, n_evals)
            driver.link.send(Exchange(Solution(search.best, search.best_value)))
            self._wait_for_the_others(driver)
        for message in driver.take_mail():
            self._take(message, driver, n_evals)
        if rules.cooperation == "async":
            if member.offers(search.best_value, n_evals):
                driver.link.send(Solution(search.best, search.best_value, search.settings()))
            if member.asks_for_settings(n_evals, dim):
                driver.link.send(Lagging())

    def _take(self, message: Message, driver: Driver, n_evals: int) -> None:
        search = driver.search
        match message:
            case Solution(point, value) if self._member.takes(value):
                search.receive(point, value)
                if driver.plan.route.shortcuts:
                    driver.cost.verifier.best_elsewhere = value
            case NewSettings(new, leader) if (old := search.settings()) != new:
                search.reconfigure(new)
                change = {"n_evals": n_evals, "from_island": leader, "old": old, "new": new}
                self._member.reconfigurations.append(change)

    def _wait_for_the_others(self, driver: Driver) -> None:
        while GoOn() not in driver.inbox:
            if driver.cost.meter.stop_request or time.monotonic() >= driver.cost.meter.deadline:
                return
            time.sleep(0.002)
            driver.tick()

    def log(self, driver: Driver) -> dict[str, Any]:
        return {
            "sent": self._member.sent,
            "received": self._member.received,
            "settings": driver.search.settings(),
            "reconfigurations": list(self._member.reconfigurations),
        }

    def state(self) -> dict[str, Any]:
        state = dataclasses.asdict(self._member)
        # What was shared is forgotten, so that a new coordinator hears this island's best again.
        return {key: value for key, value in state.items() if key not in ("rules", "known")}

    def restore(self, state: dict[str, Any]) -> None:
        self._member = Member(self._member.rules, **state)
