import numpy as np
import pytest

from pypesto_global.objective.accounting.budget import StopReason
from pypesto_global.objective.accounting.record import Optimum, Point, RunRecord, total
from pypesto_global.optimization.driver.messages import StopRequest
from pypesto_global.optimization.islands.cooperation import Cooperation, Coordinator, Member
from pypesto_global.optimization.islands.hub import IslandHub
from pypesto_global.optimization.islands.messages import (
    Exchange,
    GoOn,
    Lagging,
    NewSettings,
    Solution,
)
from pypesto_global.optimization.search.options import build

PAPER = build(Cooperation, "paper", {})


def offer(coordinator, island, value, seconds=1.0):
    return [
        to for to, _ in coordinator.handle(island, Solution(None, value, {"of": island}), seconds)
    ]


def test_a_gain_of_a_tenth_is_spread_and_refusals_halve_the_threshold():
    coordinator = Coordinator(PAPER, {0, 1, 2})
    assert offer(coordinator, 0, -100.0) == [1, 2]
    assert [offer(coordinator, 1, -107.0) for _ in range(4)] == [[]] * 4
    assert coordinator.threshold == 0.05
    assert offer(coordinator, 1, -107.0) == [0, 2]


@pytest.mark.parametrize("constant", [-1e6, -50.0, 1e6])
def test_the_default_rule_ignores_a_constant_in_the_objective(constant):
    def decisions(shift):
        coordinator = Coordinator(Cooperation(), {0, 1})
        return [
            bool(offer(coordinator, 0, value + shift)) for value in (900, 50, 49.5, 45, 44.9, 40)
        ]

    assert decisions(constant) == decisions(0.0) == [True, True, False, True, False, True]


def test_the_scoreboard_weighs_how_often_against_how_lately():
    coordinator = Coordinator(PAPER, {0, 1, 2, 3})
    for island, value, seconds in [
        (0, 900, 1),
        (0, 700, 2),
        (0, 500, 3),
        (1, 300, 5),
        (1, 100, 6),
        (2, 50, 9),
    ]:
        offer(coordinator, island, value, seconds)
    assert coordinator.handle(3, Lagging(), 10) == [(3, NewSettings({"of": 1}, 1))]


def test_an_island_asks_for_settings_when_outdone_or_silent():
    member = Member(PAPER)
    assert all(member.takes(-value) for value in range(20)) and not member.takes(0)
    assert not member.asks_for_settings(10_000, dim=2)
    member.takes(-30)
    assert member.asks_for_settings(10_000, dim=2)
    assert not member.asks_for_settings(20_000, dim=2) and member.asks_for_settings(20_001, dim=2)


def test_a_synchronous_exchange_waits_for_all_that_are_left():
    coordinator = Coordinator(PAPER, {0, 1, 2})
    assert (
        coordinator.handle(0, Exchange(Solution("a", 1.0)), 0)
        == coordinator.handle(1, Exchange(Solution("b", 2.0)), 0)
        == []
    )
    assert coordinator.leave(2) == [
        (0, Solution("b", 2.0)),
        (1, Solution("a", 1.0)),
        (0, GoOn()),
        (1, GoOn()),
    ]


def test_an_island_at_the_target_stops_the_others_before_it_has_finished():
    hub, request = (
        IslandHub(3, Coordinator(PAPER), None, None, None),
        StopRequest(StopReason.TARGET),
    )
    for _ in range(3):
        hub.next_job()
    assert sorted(hub.handle(1, request)) == [(0, request), (2, request)]
    assert hub.running == {0, 1, 2}


def test_an_optimum_that_one_island_verified_stays_verified_in_the_joint_record():
    records = [RunRecord(), RunRecord()]
    for record, value, exact in zip(records, (5.0, 4.999), (True, False), strict=True):
        record.optima = (Optimum(Point(value, value, np.ones(2), exact, 1.0), 1, 1),)
    (joint,) = total(records).optima
    assert (joint.point.value, joint.point.exact, joint.hits) == (5.0, True, 2)
