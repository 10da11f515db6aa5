"""The loop that drives every search, alone or as one of many islands."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import logging
import math
import time
from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
import pypesto
from pypesto.C import FVAL, MODE_FUN
from threadpoolctl import ThreadpoolController

from ..evaluation.budget import Stop
from ..evaluation.pool import Pool
from ..evaluation.reading import Reading, Want
from ..evaluation.routes import SMALLEST_FAST_BUDGET, cost_for, model_for
from ..evaluation.tally import NOWHERE, SAME_VALUE, Optimum, Point, Tally, merged
from ..search.base import Landscape
from .cooperation import BestKnown, Member, Message
from .plan import Outcome, Plan
from .stopping import gain_is_unlikely

_POLISH_SHARE = 0.03
_REPORT_SECONDS = 0.5
_SETTINGS = ("dim_refset", "local_n2", "balance")  # what a reconfiguration changes


class Link(Protocol):
    """An island's line to the hub. Neither call waits."""

    def send(self, message: Message) -> None: ...

    def receive(self) -> list[Message]: ...


def run_island(problem: pypesto.Problem, plan: Plan, link: Link) -> Outcome:
    island = _Island(problem, plan, link)
    cost = island.cost
    with contextlib.ExitStack() as stack:
        if not cost.model.is_exact:
            stack.enter_context(lean_host())
        if plan.batch_workers > 1 and cost.budget.max_evals >= SMALLEST_FAST_BUDGET:
            cost.pool = Pool(functools.partial(model_for, problem, plan.route), plan.batch_workers)
            stack.callback(cost.pool.close)
        return island.run()


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextlib.contextmanager
def lean_host(*also_quiet: str) -> Iterator[None]:
    """Failed simulations are routine in a search, and its matrices are too small for threads."""
    prefixes = ("amici", "pypesto.objective.amici", *also_quiet)
    loggers = [
        logging.getLogger(n) for n in logging.root.manager.loggerDict if n.startswith(prefixes)
    ]
    were_disabled = [logger.disabled for logger in loggers]
    try:
        for logger in loggers:
            logger.disabled = True
        with _thread_pools().limit(limits=1, user_api="blas"):
            yield
    finally:
        for logger, disabled in zip(loggers, were_disabled, strict=True):
            logger.disabled = disabled


class _Island:
    def __init__(self, problem: pypesto.Problem, plan: Plan, link: Link) -> None:
        began = time.monotonic()
        self.problem, self.plan, self.link = problem, plan, link
        self.cost = cost = cost_for(problem, plan.route, plan.budget)
        self.land = Landscape(cost, plan.local_solver, plan.route.shortcuts)
        rng = np.random.default_rng(np.random.SeedSequence(plan.seed, spawn_key=plan.stream))
        self.search = plan.search(self.land, plan.options, rng)
        self.member = Member(plan.cooperation) if plan.cooperation else None
        self.inbox: list[Message] = []
        self.has_begun, self.kept = False, NOWHERE
        self.snapshot: dict[str, Any] = {}
        self.history: Any = plan.make_history() if plan.make_history else None
        if self.history is not None and type(self.history) is not pypesto.CountHistory:
            cost.on_reading = self._record
        cost.began, cost.on_tick = began - plan.late, self._tick
        if plan.saved:
            self._restore(plan.saved)
        cost.hold_back(_POLISH_SHARE if self.search.polishes else 0.0)
        self._next_report, self._next_save = 0.0, 0.0 if plan.save_every else math.inf

    def run(self) -> Outcome:
        cost, reason = self.cost, "interrupted"
        try:
            self._search()
        except Stop as stop:
            reason = stop.reason
        except KeyboardInterrupt:
            pass
        finally:
            # Saved before the polish, so that a resumed run goes on as if it had not stopped.
            state, self._next_save = self._state(), math.inf
            self._save(state)
        reason = self._finish(reason)
        self._save(state | {"kept": cost.tally.verified})
        return Outcome(cost.tally, reason, cost.seconds, self.history, self._log())

    def _search(self) -> None:
        cost, search, budget = self.cost, self.search, self.plan.budget
        while True:
            cost.begin_step()
            if self.plan.save_every:
                self.snapshot = {"search": search.state(), "has_begun": self.has_begun}
            if not cost.replay:
                self._check_for_the_end()
            if not self.has_begun:
                self._evaluate_starts()
                self.has_begun = True
                continue
            if search.iteration >= budget.max_iter:
                raise Stop("max_iter")
            search.step()
            search.iteration += 1
            if self.member:
                self._cooperate(self.member)

    def _check_for_the_end(self) -> None:
        tally, budget = self.cost.tally, self.plan.budget
        if tally.verified.merit <= budget.target:
            raise Stop("target")
        if self.has_begun and not self.land.width.any():
            raise Stop("converged")
        # Among islands, the hub decides this from the counts of all.
        if budget.is_open and not self.member and gain_is_unlikely(tally, self.land.dim):
            raise Stop("converged")

    def _evaluate_starts(self) -> None:
        """By the user's own objective, so that the result is never worse than a start."""
        cost, search, lower, upper = self.cost, self.search, self.problem.lb, self.problem.ub
        starts = list(self.plan.starts)
        if not starts:
            drawn = lower + (upper - lower) * search.rng.random(len(lower))
            drawn[cost.model.searched] = cost.box.outward(self.land.uniform(search.rng, 1)[0])
            cost.remember(lambda: cost.evaluate_start(drawn))
            return
        merits = [cost.remember(functools.partial(cost.evaluate_start, x))[0] for x in starts]
        points = np.array([cost.position(x) for x in starts])
        is_final = cost.model.is_exact and not cost.constraints
        search.starts, search.start_values = (
            points,
            np.array(merits) if is_final else cost.values(points),
        )
        lowest = search.start_values.argmin()
        search.note(points[lowest], search.start_values[lowest])

    def _cooperate(self, member: Member) -> None:
        search, n_evals, rules = self.search, self.cost.tally.n_evals, member.rules
        is_due = n_evals - member.evals_when_sent >= (rules.exchange_every or 100 * self.land.dim)
        if rules.cooperation == "sync" and is_due:
            member.note_sent(search.best_value, n_evals)
            self.link.send(("exchange", search.best, search.best_value))
            self._wait_for_the_others()
        self._collect_mail()
        inbox, self.inbox = self.inbox, []
        for kind, *content in inbox:
            if kind == "solution" and member.takes(content[1]):
                search.receive(*content)
                if self.plan.route.shortcuts:
                    self.cost.best_elsewhere = content[1]
            elif kind == "settings" and (old := self._settings()) != content[0]:
                search.reconfigure(content[0])
                change = {
                    "n_evals": n_evals,
                    "from_island": content[1],
                    "old": old,
                    "new": content[0],
                }
                member.reconfigurations.append(change)
        if rules.cooperation == "async":
            if member.offers(search.best_value, n_evals):
                self.link.send(("solution", search.best, search.best_value, self._settings()))
            if member.asks_for_settings(n_evals, self.land.dim):
                self.link.send(("lagging",))

    def _wait_for_the_others(self) -> None:
        while not any(message[0] == "go on" for message in self.inbox):
            if self.cost.stop_request or time.monotonic() >= self.cost.deadline:
                return
            time.sleep(0.002)
            self._tick()

    def _settings(self) -> dict[str, Any]:
        options = self.search.options
        return {name: getattr(options, name) for name in _SETTINGS if hasattr(options, name)}

    def _collect_mail(self) -> None:
        for message in self.link.receive():
            if message[0] == "stop":
                self.cost.stop_request = message[1]
            else:
                self.inbox.append(message)

    def _tick(self) -> None:
        now = time.monotonic()
        if now >= self._next_report:
            self._next_report = now + _REPORT_SECONDS
            report = self.cost.tally.snapshot()
            report.optima, report.good_points = report.optima[:1], ()
            self.link.send(("progress", Outcome(report, "", self.cost.seconds, None, self._log())))
        if now >= self._next_save and self.plan.save_every:
            self._next_save = now + self.plan.save_every
            self._save(self._state())
        self._collect_mail()

    def _finish(self, reason: str) -> str:
        cost, tally = self.cost, self.cost.tally
        cost.begin_ending()
        if reason == cost.stop_request == "converged":
            cost.stop_request = ""
        try:
            self._verify_best()
            if (
                self.search.polishes
                and reason not in ("target", "interrupted")
                and tally.best.x.size
            ):
                try:
                    self.land.refine(cost.position(tally.best.x), tolerance=1e-7)
                except Stop as stop:
                    reason = stop.reason if stop.reason in ("target", "interrupted") else reason
                    self._verify_best()
        except Stop:
            reason = "target"
        if self.kept.merit < tally.verified.merit - SAME_VALUE * self.kept.unit:
            tally.verified = self.kept
        self._verify_optima()
        return reason

    def _verify_best(self) -> None:
        cost, tally = self.cost, self.cost.tally
        is_open = not tally.best.exact and tally.best.merit < tally.verified.merit
        if is_open and tally.n_evals < cost.budget.max_evals:
            cost.verify(tally.best.x, tally.best.unit)
        tally.best = tally.verified

    def _verify_optima(self) -> None:
        cost, tally = self.cost, self.cost.tally
        optima: tuple[Optimum, ...] = ()
        for rank, optimum in enumerate(tally.optima):
            if rank < self.plan.n_optima and not optimum.point.exact and cost.has_room():
                with contextlib.suppress(Stop):
                    optimum = optimum._replace(
                        point=cost.verify(optimum.point.x, optimum.point.unit)
                    )
            if optimum.point.merit < math.inf:
                optima = merged(optima, optimum)
        tally.optima = optima

    def _record(self, reading: Reading, want: Want) -> None:
        """A value from loose tolerances is left out of the history, where it could win."""
        value = reading.value if reading.exact else math.nan
        orders = (0, 1) if want >= Want.GRADIENT else (0,)
        self.history.update(reading.point, orders, MODE_FUN, {FVAL: value})

    def _log(self) -> dict[str, Any]:
        if not self.member:
            return {}
        return {
            "sent": self.member.sent,
            "received": self.member.received,
            "settings": self._settings(),
            "reconfigurations": list(self.member.reconfigurations),
        }

    def _save(self, state: dict[str, Any]) -> None:
        if self.snapshot:
            self.link.send(("checkpoint", state))

    def _state(self) -> dict[str, Any]:
        cost = self.cost
        member = dataclasses.asdict(self.member) if self.member else None
        return self.snapshot | {
            "journal": [*cost.journal, *cost.replay],
            "tally": cost.settled_tally.to_state(),
            "settings": self._settings(),
            "member": member,
            "seconds": cost.seconds,
            "kept": self.kept,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        cost = self.cost
        self.search.restore(state["search"])
        self.search.reconfigure(state["settings"])
        self.has_begun, self.kept = state["has_begun"], Point(*state["kept"])
        cost.tally = Tally.from_state(state["tally"])
        cost.replay.extend(state["journal"])
        cost.began -= state["seconds"]
        if self.member and (saved := state["member"]):
            # It forgets what was shared, so that the new coordinator hears its best again.
            own = {"rules": self.member.rules, "known": BestKnown()}
            self.member = Member(**saved | own)
