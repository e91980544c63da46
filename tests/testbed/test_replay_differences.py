"""IQ replay of runs that a worse receiver recorded."""

import json
import re
import shutil

import numpy as np
import pytest
from support.network import PAPER, assert_slots_were_filled, simulate

from relaylab.estimation import estimator
from relaylab.modem import SlotFormat, _burst, _packet
from relaylab.nodes.roles.role import Role
from relaylab.testbed import InputError, load_scenario, replay
from relaylab.testbed.runner import warm_up

pytestmark = pytest.mark.usefixtures("no_charts")
# The counts of bits below are this code's.
SHORT = PAPER | {"frame.per_epoch": 2, "modem.code": "convolutional"}


def record(folder, settings, *patches):
    # Its rehearsal must not meet the patches.
    warm_up(load_scenario("small", SHORT | settings))
    with pytest.MonkeyPatch.context() as patch:
        for one in patches:
            patch.setattr(*one)
        return simulate(folder, SHORT | settings, "small", epochs=2, record=True)


def deaf_to(node, label, misses):
    """A patch by which a node misses its first so many packets of one kind."""
    real, left = Role.open, [misses]

    def open_(role, kind, packet, place, name):
        missed = (role.name, name) == (node, label) and left[0] > 0
        left[0] -= missed
        return real(role, kind, None if missed else packet, place, name)

    return Role, "open", open_


@pytest.fixture(scope="module")
def blinded(tmp_path_factory):
    """Made by a receiver that takes DC for noise."""
    patches = [(module, "without_tones", lambda samples: samples) for module in (estimator, _burst, _packet)]
    patches += [(module, "without_fault", lambda samples, fit: None) for module in (estimator, _burst)]
    return record(tmp_path_factory.mktemp("blinded"), {"channel.dc_offset_dbfs": -55}, *patches)


def test_better_estimates_are_reported_and_the_recorded_leases_still_deliver(blinded, tmp_path):
    again = replay(blinded.run_dir, out=tmp_path / "again")
    assert (again.primary_bits, again.secondary_bits) == (blinded.primary_bits, blinded.secondary_bits)
    assert_slots_were_filled(again)
    assert "under half" not in " ".join(again.notes)
    old, new = list(blinded.records()), list(again.records())
    assert [r["leases"] for r in new] == [r["leases"] for r in old]
    assert all(abs(e["snr_db"] - e["true_db"]) < 1 for r in new for e in r["estimates"])

    shifts = [
        (a["tx"], a["rx"], a["snr_db"] - b["snr_db"])
        for now, then in zip(new, old, strict=True)
        for a, b in zip(now["estimates"], then["estimates"], strict=True)
    ]
    changed, found = sum(abs(db) > 0.015 for *_, db in shifts), again.details["replay_differences"]
    own = [db for *link, db in shifts if link == ["ST0", "SR0"]]
    assert (found["estimates"], found["estimates_changed"]) == (8, changed) and min(own) > 9
    link = {"changed": 2, "mean_db": np.mean(own), "largest_db": max(own)}
    assert found["links"]["ST0-SR0 on band 0"] == pytest.approx(link, abs=0.011)
    notes = " ".join(again.notes)
    assert f"{changed} of 8 SNR estimates differ" in notes and "ST0-SR0" in notes
    assert "damaged" not in notes


def test_a_setting_that_would_change_what_was_sent_is_refused(blinded, tmp_path):
    assert replay(blinded.run_dir, {"estimation.window": 1}, out=tmp_path / "a").primary_bits == blinded.primary_bits
    with pytest.raises(InputError, match=r"modem.margin_db.*--level radio"):
        replay(blinded.run_dir, {"modem.margin_db": 5}, out=tmp_path / "b")
    assert not (tmp_path / "b").exists()


@pytest.mark.parametrize(
    ("node", "label", "misses"),
    [("PT0", "report", 1), ("PR0", "commit", 1), ("SR0", "beacon", 1), ("PR0", "search", 1), ("SR0", "commit", 5)],
)
def test_a_better_control_receiver_changes_nothing(node, label, misses, tmp_path):
    old = record(tmp_path, {}, deaf_to(node, label, misses))
    assert (old.primary_bits, old.secondary_bits) == (41_024, 19_488 if misses == 1 else 19_488 // 2)
    assert list(replay(old.run_dir, out=tmp_path / "again").records()) == list(old.records())


def test_a_packet_counts_only_if_it_is_one_that_was_sent(tmp_path):
    old = record(tmp_path, {})
    journal = old.run_dir / "iq/ST0.journal.jsonl"
    lines = [json.loads(line) for line in journal.read_text().splitlines()]
    sent = next(line for line in lines if line.get("event") == "send" and line["slot"] == "own")
    sent["digests"] = [digest[::-1] for digest in sent["digests"]]
    journal.write_text("".join(json.dumps(line) + "\n" for line in lines))
    again = replay(old.run_dir, out=tmp_path / "again")
    assert again.details["replay_differences"]["fewer_bits"] == {"SR0": 19_488 // 4}
    assert (again.primary_bits, again.secondary_bits) == (41_024, 19_488 * 3 // 4)


def test_packets_that_now_decode_are_counted(tmp_path):
    real = SlotFormat.receive
    old = record(tmp_path, {}, (SlotFormat, "receive", lambda slot, window, **_: real(slot, 0 * window)))
    again = replay(old.run_dir, out=tmp_path / "again")
    assert (old.secondary_bits, again.secondary_bits) == (0, 19_488)
    assert again.details["replay_differences"]["more_bits"] == {"SR0": 19_488}
    assert "more bits than they had: SR0 (19,488)" in " ".join(again.notes)


def test_damaged_samples_are_named_with_checksums_and_suspected_without(blinded, tmp_path):
    copy = shutil.copytree(blinded.run_dir, tmp_path / "copy")
    journal = copy / "iq/SR0.journal.jsonl"
    own = next(entry for entry in map(json.loads, journal.read_text().splitlines()) if entry.get("slot") == "own")
    samples = np.memmap(copy / "iq/SR0.sigmf-data", np.complex64)
    samples[own["sample_start"] + 500] = 0
    samples.flush()
    again = replay(copy, out=tmp_path / "a")
    assert again.details["replay_differences"]["damaged_windows"] == {"SR0": 1}
    assert "no longer hold the samples that were recorded: SR0 (1)" in " ".join(again.notes)

    journal.write_text(re.sub(r',"crc32":\d+', "", journal.read_text()))
    assert "no checksums" in " ".join(replay(copy, out=tmp_path / "b").notes)


def test_a_flow_has_what_the_replay_delivered(tmp_path):
    old = record(tmp_path, {"traffic.PT0": {"kind": "poisson", "rate_bps": 2e4}})
    (data := old.run_dir / "iq/PR0.sigmf-data").write_bytes(bytes(data.stat().st_size))
    (then,), (now,) = old.flows, replay(old.run_dir, out=tmp_path / "again").flows
    assert (now.delivered, now.delivered_bps, now.lost, now.offered) == (0, 0, then.delivered, then.offered)
    assert then.delivered > 3
