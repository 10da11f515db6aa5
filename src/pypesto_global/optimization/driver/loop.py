"""The loop that drives every search, alone or as one of many islands."""

from __future__ import annotations

import contextlib
import functools
import math
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import pypesto

from ...arrays import Array
from ...blas import one_blas_thread
from ...kernel.binding import lib
from ...objective.accounting.budget import Stop, StopReason
from ...objective.accounting.record import NOWHERE, SAME_VALUE, Optimum, Point, RunRecord, merged
from ...objective.checking.self_check import FALLBACKS, Disagreement
from ...objective.likelihood.evaluation import AMICI, GENERATED, Quantity
from ...objective.likelihood.prepared import PreparedProblem
from ...objective.likelihood.routes import Trust, model_for
from ...objective.setup import SMALLEST_FAST_BUDGET, cost_for
from ...objective.workers.pool import Pool
from ...simulation.amici.quiet import lean_host
from ...simulation.interface import Accuracy
from ..descent.gauss_newton import is_compiled
from ..descent.limits import meet_limits
from ..search.short_search import MOST_STARTS
from .checkpoint import code_revision
from .history import HistoryWriter
from .messages import Link, Message, Notice, Progress, SavedState, StopRequest
from .plan import Outcome, Plan
from .resume import RESTART_NOTICE, in_problem_coordinates, restart_points
from .stopping import reason_to_end

POLISH_SHARE = 0.03
_FIRST_DRAWS = 20
_REPORT_SECONDS = 0.5


class Companion(Protocol):
    """What makes a search one of several."""

    def exchange(self, driver: Driver) -> None: ...

    def log(self, driver: Driver) -> dict[str, Any]: ...

    def state(self) -> dict[str, Any]: ...

    def restore(self, state: dict[str, Any]) -> None: ...


def run_search(problem: PreparedProblem, plan: Plan, link: Link) -> Outcome:
    with contextlib.ExitStack() as stack:
        if problem.amici_parts:
            stack.enter_context(lean_host(uses_blas=False))
        history = plan.make_history(resumes=plan.saved is not None) if plan.make_history else None
        while True:
            driver = Driver(problem, plan, link, history)
            try:
                with driver.workers():
                    return driver.run()
            except Disagreement as found:
                plan = replace(plan, saved=driver.state_after(found), late=0.0, ahead=None)


class Driver:
    def __init__(self, problem: PreparedProblem, plan: Plan, link: Link, history: Any) -> None:
        self.problem, self.plan, self.link, self.history = problem, plan, link, history
        self.trust = Trust(plan.saved["portable"]["record"].get("distrust", 0) if plan.saved else 0)
        self.cost = cost = cost_for(problem, plan.route, plan.budget, self.trust)
        self.search = plan.search_on(cost)
        self.land = self.search.land
        self.member: Companion | None = plan.make_member() if plan.make_member else None
        self.inbox: list[Message] = []
        self.has_begun, self.kept = False, NOWHERE
        self.snapshot: dict[str, Any] = {}
        if self.history is not None and type(self.history) is not pypesto.CountHistory:
            cost.on_evaluation = HistoryWriter(history, cost.record, plan.history_columns)
        cost.verifier.meet_limits = meet_limits if plan.route.limits else None
        # The budget of time begins here, after any build.
        cost.meter.began, cost.meter.on_tick = time.monotonic() - plan.late, self.tick
        if plan.saved:
            self._restore(**plan.saved)
        cost.record.is_cheap = cost.model.engine.name == GENERATED
        cost.meter.hold_back(POLISH_SHARE * (self.search.polishes + 3 * bool(plan.route.limits)))
        if plan.ahead:
            cost.meter.pause()
        self._next_report, self._next_save = 0.0, time.monotonic() + (plan.save_every or math.inf)
        self._has_saved_a_fit = False

    @contextlib.contextmanager
    def workers(self) -> Iterator[None]:
        plan, cost = self.plan, self.cost
        has_batches = plan.batch_workers > 1 and "batch_workers" not in self.search.unused_options()
        if has_batches and plan.budget.max_evals >= SMALLEST_FAST_BUDGET:
            make_model = functools.partial(model_for, self.problem, plan.route, self.trust)
            cost.pool = Pool(make_model, plan.batch_workers)
        # Finding the BLAS libraries takes as long as a small model's whole fit.
        uses_blas = not (is_compiled(cost) and self.problem.dim < lib.BLAS_FROM // 2)
        try:
            blas = one_blas_thread() if uses_blas else contextlib.nullcontext()
            with blas, cost.model.on_threads(plan.cores):
                yield
        finally:
            self.search.close(False)
            if cost.pool:
                cost.pool.close()

    def state_after(self, found: Disagreement) -> dict[str, Any]:
        """What a search with fewer shortcuts restarts from."""
        record = self.cost.record
        self.cost.replay_log.clear()
        record.forget_loose_values()
        record.distrust, record.slope_checked = max(found.trust, self.trust + 1), False
        if not record.self_check:
            record.self_check = found.text
            self.link.send(Notice(f"{found.text} {FALLBACKS[found.trust]}", "self-check"))
        portable = self._state()["portable"]
        portable["population"] = {"points": np.empty((0, self.problem.dim)), "values": np.empty(0)}
        return {"portable": portable, "exact": None}

    def run(self) -> Outcome:
        cost, reason = self.cost, StopReason.INTERRUPTED
        self._warn_of_unused_options()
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
        if reason == StopReason.TARGET:  # The others need not search while this one finishes.
            self.link.send(StopRequest(reason))
        reason = self._finish(reason)
        self._save(state | {"portable": state["portable"] | {"kept": cost.record.verified}})
        return Outcome(
            cost.record,
            reason,
            cost.meter.seconds,
            self.history,
            self._log(),
            route=cost.model.route,
            engine=cost.model.engine,
        )

    def _search(self) -> None:
        cost, search, budget = self.cost, self.search, self.plan.budget
        while True:
            cost.begin_step()
            if self.plan.save_every:
                self.snapshot = {"search": search.state(), "has_begun": self.has_begun}
            if not cost.replay_log.replay:
                self._check_for_the_end()
            if not self.has_begun:
                self._evaluate_starts()
                self.has_begun = True
                continue
            if search.iteration >= budget.max_iter:
                raise Stop(StopReason.MAX_ITER)
            n_searches = len(cost.record.searches)
            search.step()
            search.iteration += 1
            if self.member:
                self.member.exchange(self)
                if len(cost.record.searches) > n_searches:  # The hub decides from these.
                    self._report()

    def _check_for_the_end(self) -> None:
        record, budget = self.cost.record, self.plan.budget
        if record.verified.merit <= budget.target:
            raise Stop(StopReason.TARGET)
        if self.has_begun and not self.land.width.any():
            raise Stop(StopReason.CONVERGED)
        # Among islands, the hub decides this from the counts of all.
        has_searches = self.search.has_independent_searches
        if not self.member and (
            reason := reason_to_end(record, budget, self.land.dim, has_searches)
        ):
            raise Stop(reason)

    def _evaluate_starts(self) -> None:
        """By the user's own objective, so that the result is never worse than a start."""
        cost, search, (lower, upper) = self.cost, self.search, self.problem.bounds
        starts = list(self.plan.starts)
        if not starts:
            drawn = lower + (upper - lower) * search.rng.random(len(lower))
            for attempt in range(_FIRST_DRAWS):
                if cost.model.engine.name != GENERATED:
                    z = self.land.uniform(search.rng, 1)[0]
                    break
                # At a wild point, AMICI takes longer than the whole fit of a small model.
                z = self.land.near_typical(search.rng, 1.0 + attempt / 4)
                if cost.replay_log.remember(functools.partial(self._is_tame, z)):
                    break
            drawn[cost.model.searched] = cost.box.outward(z)
            cost.replay_log.remember(lambda: cost.evaluate_start(drawn))
            return
        merits = [
            cost.replay_log.remember(functools.partial(cost.evaluate_start, x))[0] for x in starts
        ]
        points = np.array([cost.position(x) for x in starts])
        is_final = cost.model.is_exact and not cost.constraints
        search.starts, search.start_values = (
            points,
            np.array(merits) if is_final else cost.values(points),
        )
        lowest = search.start_values.argmin()
        search.note(points[lowest], search.start_values[lowest])

    def _is_tame(self, z: Array) -> bool:
        """Whether a rough simulation succeeds there. It is too cheap to count."""
        x = self.cost.box.outward(z)
        return self.cost.model.evaluate(x, Quantity.VALUE, Accuracy.ROUGH).value < math.inf

    def take_mail(self) -> list[Message]:
        self._collect_mail()
        inbox, self.inbox = self.inbox, []
        return inbox

    def _collect_mail(self) -> None:
        for message in self.link.receive():
            if isinstance(message, StopRequest):
                self.cost.meter.stop_request = message.reason
            else:
                self.inbox.append(message)

    def tick(self) -> None:
        now = time.monotonic()
        if now >= self._next_report:
            self._report()
        has_fit = self.cost.replay_log.settled_record.verified.is_feasible
        is_due = now >= self._next_save or (has_fit and not self._has_saved_a_fit)
        if is_due and self.plan.save_every and self._next_save < math.inf:
            self._next_save, self._has_saved_a_fit = now + self.plan.save_every, has_fit
            self._save(self._state())
        self._collect_mail()

    def _report(self) -> None:
        self._next_report = time.monotonic() + _REPORT_SECONDS
        report = self.cost.record.snapshot()
        report.optima, report.good_points, report.search_ends = report.optima[:1], (), ()
        self.link.send(Progress(Outcome(report, None, self.cost.meter.seconds, None, self._log())))

    def _warn_of_unused_options(self) -> None:
        unused = self.search.unused_options()
        if self.cost.model.most_threads > 1:
            unused.pop("cores", None)
        if self.cost.model.engine.name != AMICI:
            unused["threads"] = "AMICI does not steer this search"
        for name in sorted(unused.keys() & self.plan.given):
            self.link.send(Notice(f"The option {name} has no effect: {unused[name]}.", name))

    def _finish(self, reason: StopReason) -> StopReason:
        cost, record = self.cost, self.cost.record
        # Where counts end the run, it must not matter how far the threads had got.
        self.search.close(reason in (StopReason.MAX_TIME, StopReason.INTERRUPTED))
        cost.replay_log.clear()
        cost.meter.resume()
        cost.meter.hold_back(0.0)
        if reason.ends_at_once:
            cost.verifier.self_check = None
        if reason == cost.meter.stop_request and reason in (
            StopReason.CONVERGED,
            StopReason.UNDECIDED,
        ):
            cost.meter.stop_request = None
        try:
            self._verify_best()
            if self.search.polishes and not reason.ends_at_once and record.best.x.size:
                try:
                    self.land.refine(cost.position(record.best.x), tolerance=1e-7)
                except Stop as stop:
                    reason = stop.reason if stop.reason.ends_at_once else reason
                    self._verify_best()
        except Stop:
            reason = StopReason.TARGET
        if self.kept.merit < record.verified.merit - SAME_VALUE * self.kept.unit:
            record.verified = self.kept
        self._verify_optima()
        return reason

    def _verify_best(self) -> None:
        cost, record = self.cost, self.cost.record
        is_open = not record.best.exact and record.best.merit < record.verified.merit
        if is_open and record.n_evals < self.plan.budget.max_evals:
            cost.verifier.verify_best(is_last_chance=True)
        record.best = record.verified

    def _verify_optima(self) -> None:
        cost, record = self.cost, self.cost.record
        optima: tuple[Optimum, ...] = ()
        for rank, optimum in enumerate(record.optima):
            # One that seems better than the best has a claim.
            has_claim = optimum.point.merit < record.verified.merit - optimum.point.unit
            if has_claim and rank < 5 and not optimum.point.exact and cost.meter.has_budget_left():
                self.tick()  # An island that is silent at the end of a run is given up.
                with contextlib.suppress(Stop):
                    optimum = optimum._replace(point=cost.verifier.verify(optimum.point))
            if optimum.point.merit < math.inf:
                optima = merged(optima, optimum)
        record.optima = optima

    def _log(self) -> dict[str, Any]:
        return self.member.log(self) if self.member else {}

    def _save(self, state: dict[str, Any]) -> None:
        if self.snapshot:
            self.link.send(SavedState(state))

    def _state(self) -> dict[str, Any]:
        cost, search = self.cost, self.search
        points, values = search.population()
        portable = {
            "record": cost.replay_log.settled_record.to_state(),
            "seconds": cost.meter.seconds,
            "kept": self.kept,
            "member": self.member.state() if self.member else None,
            "population": {"points": in_problem_coordinates(cost, points), "values": values.copy()},
        }
        if not self.snapshot:
            return {"portable": portable, "exact": None}
        exact = self.snapshot | {
            "revision": self._revision(),
            "journal": [*cost.replay_log.answers, *cost.replay_log.replay],
            "settings": search.settings(),
        }
        return {"portable": portable, "exact": exact}

    def _revision(self) -> str:
        return f"{code_revision()} {self.cost.model.route} {self.cost.model.engine.name}"

    def _restore(self, portable: dict[str, Any], exact: dict[str, Any] | None) -> None:
        cost = self.cost
        cost.record.become(RunRecord.from_state(portable["record"]))
        self.kept = Point(*portable["kept"])
        cost.meter.began -= portable["seconds"]
        if self.member and portable["member"]:
            self.member.restore(portable["member"])
        if exact is None or exact["revision"] != self._revision():
            if exact is not None:
                self.link.send(Notice(RESTART_NOTICE, "restart"))
            self._restart(portable["population"])
            return
        self.search.restore(exact["search"])
        self.search.reconfigure(exact["settings"])
        self.has_begun = exact["has_begun"]
        cost.replay_log.replay.extend(exact["journal"])

    def _restart(self, population: dict[str, Any]) -> None:
        """A new search, which starts from the old one's points and does not repeat its draws."""
        cost, search, record = self.cost, self.search, self.cost.record
        stream = (*self.plan.stream, record.n_evals)
        search.reseed(
            np.random.default_rng(np.random.SeedSequence(self.plan.seed, spawn_key=stream))
        )
        record.verified = min(record.verified, self.kept, key=lambda point: point.merit)
        record.before_descent = NOWHERE
        search.starts, search.start_values = restart_points(cost, population)
        record.inherited_starts = min(len(search.starts), MOST_STARTS)
        if len(search.starts):
            search.note(search.starts[0], search.start_values[0])
            self.has_begun = True
