"""The clock by which a process waits for others."""

import pytest

from relaylab.common.awake import AwakeClock


def readings(*times):
    clock = AwakeClock(iter(times).__next__)
    return [clock() for _ in times[1:]]


def test_it_keeps_time_while_it_is_read():
    assert readings(100, 100.05, 100.5, 101.5, 102) == pytest.approx([0.05, 0.5, 1.5, 2])


@pytest.mark.parametrize("stall_s", [1.5, 5, 3600])
def test_a_stall_counts_as_one_second(stall_s):
    assert readings(0, 0.5, 0.5 + stall_s, 0.75 + stall_s) == pytest.approx([0.5, 1.5, 1.75])
