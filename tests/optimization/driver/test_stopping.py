import pytest

from pypesto_global.objective.accounting.budget import Budget, StopReason
from pypesto_global.objective.accounting.record import RunRecord
from pypesto_global.optimization.driver.stopping import Evidence, reason_to_end


@pytest.mark.parametrize(
    ("ends", "reason"),
    [
        ([0.0] * 9, None),
        ([0.0, 0.2, 0.4, 0.1, 0.3, *range(5, 10)], StopReason.CONVERGED),
        ([0.0, 0.2, 0.4, 0.1, *range(5, 11)], None),
        ([0.0, 0.2, 0.4, 0.1, *range(5, 21)], StopReason.CONVERGED),
        ([0.0, 0.2, 0.4, *range(5, 12)], None),
        ([*range(40)], StopReason.UNDECIDED),
    ],
)
def test_a_run_ends_when_enough_searches_agree_or_too_many_do_not(ends, reason):
    record = RunRecord()
    record.searches = tuple((end, 0.5) for end in ends)
    assert reason_to_end(record, Budget(), 3, True) == reason


def test_the_excluded_chance_follows_the_rule_of_three():
    assert Evidence(300, 300).excluded_chance == pytest.approx(3 / 300, rel=0.01)
