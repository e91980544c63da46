"""The exact moment at which the timekeeper may close, from scripted reports.

A primary reports at even moments and a secondary at odd ones. Reporting n idle rounds at moment m vouches for the
time from m − 2(n − 1) until m + 1, when the node next hears something.
"""

import pytest

from relaylab.control_channel.agreement import Agreement
from relaylab.control_channel.links import PATIENCE


def after(*reports):
    agreement = Agreement()
    for report in reports:
        agreement.hear(*report)
    return agreement


@pytest.mark.parametrize(
    ("reports", "reached"),
    [
        ([], True),
        ([("PT", 8, 1), ("ST", 9, 1)], True),
        ([("PT", 8, 0), ("ST", 9, 5)], False),
        ([("PT", 8, 5), ("ST", 9, 0)], False),
        # The ST's report at 9 was lost. Its last holds until 8, which is just when the PT became idle.
        ([("PT", 8, 1), ("ST", 7, 1)], True),
        # Two were lost: the ST may have been woken at 6.
        ([("PT", 8, 1), ("ST", 5, 3)], False),
        ([("PT", 8, 2), ("ST", 5, 1)], True),
        # The PT's report at 8 was lost, and its last holds until 7.
        ([("PT", 6, 4), ("ST", 9, 1)], False),
        ([("PT", 6, 1), ("ST", 9, 2)], True),
        # Each pair overlaps but one, so there is no common moment.
        ([("PT0", 8, 4), ("PT1", 4, 1), ("ST", 9, 2)], False),
        ([("PT0", 8, 4), ("PT1", 4, 1), ("ST", 9, 3)], True),
    ],
)
def test_all_must_have_been_idle_at_one_moment(reports, reached):
    assert after(*reports).reached(10) is reached


def test_a_nodes_latest_report_counts_and_a_duplicate_changes_nothing():
    idle, busy = [("PT", 0, 1), ("ST", 1, 1)], [("PT", 2, 0), ("ST", 3, 2)]
    assert after(*idle).reached(2) and after(*idle, *idle).reached(2)
    assert not after(*idle, *busy).reached(4) and not after(*idle, *busy, *busy).reached(4)
    assert after(*idle, *busy, ("PT", 4, 1)).reached(6)


@pytest.mark.parametrize("idle_rounds", [0, 1])
def test_a_node_that_has_gone_holds_the_others_up_for_exactly_the_patience(idle_rounds):
    agreement, verdicts = after(("PT", 0, idle_rounds), ("ST", 1, 0)), []
    for round_ in range(1, PATIENCE + 2):
        verdicts.append(agreement.reached(2 * round_))
        agreement.hear("ST", 2 * round_ + 1, round_)
    assert verdicts == [False] * (PATIENCE - 1) + [True] * 2
