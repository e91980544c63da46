"""Roles ask a schedule when to send and listen, so another one is one more file."""

import pytest
from outside.toy_schedule import PAUSE, WithPauses
from support.network import BRIEF, PAPER, assert_sound, simulate

from relaylab.nodes.plan import SCHEDULES


@pytest.mark.parametrize("turnaround_ms", [1, 30], ids=["prompt relay", "late relay"])
def test_the_same_roles_follow_another_schedule(tmp_path, monkeypatch, turnaround_ms):
    settings = PAPER | BRIEF | {"frame.per_epoch": 4, "air.turnaround_ms": turnaround_ms, "modem.rate": "16qam-1/2"}
    usual = simulate(tmp_path, settings, "small", epochs=2)
    monkeypatch.setitem(SCHEDULES, "paper", WithPauses)
    paused = simulate(tmp_path, settings, "small", epochs=2)
    assert_sound(paused)
    assert (paused.primary_bits, paused.secondary_bits) == (usual.primary_bits, usual.secondary_bits)
    assert paused.air_seconds - usual.air_seconds == pytest.approx(2 * 4 * PAUSE / 250e3)
