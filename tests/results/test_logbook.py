"""run.log names the cause of a scripted fault, in the epoch that it struck."""

import numpy as np
import pytest
from support.network import TWO_RELAYS, simulate

from relaylab.control_channel.codec import Report
from relaylab.control_channel.seal import Place, Seal
from relaylab.nodes.schedules.frames import GUARD

SETTINGS = TWO_RELAYS | {"network.timekeeper": "SR1", "channel.oscillator_ppm": 0, "control.snr_db": 25}


def logged(folder, on_event=lambda simulator, event: None, settings=SETTINGS, epochs=3, **options):
    """The lines of a run whose events are shown to `on_event`."""

    class Script:
        def __init__(self, simulator):
            self.hear = lambda event: on_event(simulator, event)

        def epoch(self, record):
            pass

    result = simulate(folder, settings, epochs=epochs, observer=Script, **options)
    text = (result.run_dir / "run.log").read_text(encoding="utf-8")
    return result, [line.split(None, 2)[2] for line in text.splitlines()]


def epoch_line(lines, epoch):
    (line,) = (line for line in lines if line.startswith(f"epoch {epoch}: "))
    return line


def deafen(tx, rx, start, end):
    """`rx` hears none in `tx` on the control band between two events, each given by kind, node and epoch."""

    def script(simulator, event):
        place = event.kind, event.node, event.epoch
        if place == start:
            simulator.air.tamper(lambda *link: link[3] * np.float32(link[0] not in tx or link[1:3] != (rx, 1)))
        elif place == end:
            simulator.air.tamper(None)

    return script


def test_a_sound_epoch_has_one_line_with_its_lease_and_bits(tmp_path):
    result, lines = logged(tmp_path)
    for record in result.records():
        (lease,), bits = record["leases"], [record[side][0]["delivered_bits"] for side in ("primaries", "secondaries")]
        assert [line for line in lines if f"epoch {record['epoch']}: " in line][-1] == (
            f"epoch {record['epoch']}: PT0 leased to ST0 at price {lease['price']} and share {lease['share']}, "
            f"carried {bits[0]:,} of {bits[0]:,} bits (ST0 carried {bits[1]:,} of {bits[1]:,} bits)"
        )
    assert sum("epoch 1" in line or "epoch 2" in line for line in lines) == 2


@pytest.mark.parametrize(
    ("script", "node", "mishap", "outcome"),
    [
        (
            deafen("PR0 ST0 ST1", "PT0", ("begin", "timekeeper", 1), ("done", "PT0", 1)),
            "PT0",
            "missed PR0's report",
            "silent",
        ),
        (
            deafen("PT0", "ST0", ("negotiated", "ST0", 1), ("done", "ST0", 1)),
            "ST0",
            "missed PT0's commit",
            "(ST0 did not relay)",
        ),
        (
            deafen("SR1", "PR0", ("done", "PR0", 0), ("sounded", "PR0", 1)),
            "PR0",
            "missed the beacon",
            "coasting: PR0",
        ),
    ],
)
def test_a_packet_that_was_missed_is_named(tmp_path, script, node, mishap, outcome):
    _, lines = logged(tmp_path, script)
    assert [line for line in lines if mishap in line] == [f"{node}: epoch 1: {mishap}", epoch_line(lines, 1)]
    assert outcome in epoch_line(lines, 1) and f"{node} {mishap}" in epoch_line(lines, 1)


def test_a_bad_tag_is_named(tmp_path):
    def forge(simulator, event):
        if (event.kind, event.epoch) == ("begin", 1):
            slot, body = simulator.plan.schedule.reports("PR0")[0], Report((30.0, 0.0, 0.0)).pack()
            packet = Seal(b"the lab next door").close(Report.KIND, body, Place(0, 1, slot.at), slot.size)
            simulator.air.inject(1, simulator.seconds(1, slot.at + GUARD), slot.format.modulate(packet), 55)

    _, lines = logged(tmp_path, forge)
    own_lines = {
        f"{node}: epoch 1: rejected a packet with a bad tag in a report slot" for node in ("PT0", "ST0", "ST1")
    }
    assert sorted(line for line in lines if "bad tag" in line) == sorted([*own_lines, epoch_line(lines, 1)])


def test_a_node_that_vanishes_is_lost_and_then_searches_and_locks(tmp_path):
    def switch_off(simulator, event):
        if (event.kind, event.epoch) == ("closed", 0):
            end_s = simulator.seconds(0, simulator.plan.schedule.end(event.rounds))
            simulator.outage("ST0", end_s, 0.03)

    _, lines = logged(tmp_path, switch_off)
    assert "lost: ST0" in epoch_line(lines, 1) and "PT0 missed ST0's report" in epoch_line(lines, 1)
    mine = [line.partition(",")[0] for line in lines if line.startswith("ST0")]
    assert mine[2:] == ["ST0: epoch 2: searches for the beacon", "ST0: epoch 2: locked to the beacon"]
    assert ";" not in epoch_line(lines, 0) + epoch_line(lines, 2)


def test_a_negotiation_that_is_cut_off_is_named(tmp_path):
    result, lines = logged(tmp_path, settings=SETTINGS | {"control.max_rounds": 3}, epochs=1)
    assert result.unfinished_negotiations == 1 and "negotiation unfinished after 3 rounds" in epoch_line(lines, 0)


def test_a_radios_faults_are_logged_as_they_grow(tmp_path):
    def send_late(simulator, event):
        if event.kind == "closed":
            for _ in range((1, 0, 2)[event.epoch]):
                simulator.air.port("ST1").write(0, 0.0, 1.0, np.ones(8, np.complex64), 0.0)

    _, lines = logged(tmp_path, send_late)
    late = ["ST1: epoch 0: late bursts +1 (1 in all)", "ST1: epoch 2: late bursts +2 (3 in all)"]
    assert [line for line in lines if "late bursts" in line] == late
