"""IQ replay of runs that a worse receiver recorded."""

import json
import re
import shutil
from functools import partialmethod

import numpy as np
import pytest
from support.network import assert_slots_were_filled, simulate

from relaylab.estimation import estimator
from relaylab.modem import AmplifyForward, DecodeForward, Forwarded, PacketFormat, SlotFormat, _burst, _packet
from relaylab.testbed import InputError, RunError, load_scenario, replay
from relaylab.testbed.experiment.warm_up import warm_up
from relaylab.testbed.roles.role import Role

pytestmark = pytest.mark.usefixtures("no_charts")
# The counts of bits below are this code's.
SHORT = {"frame.per_epoch": 2, "modem.code": "convolutional"}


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
    assert list(found["other_bursts"]) == ["ST0 relay"]
    notes = " ".join(again.notes)
    assert f"{changed} of 8 SNR estimates differ" in notes and "ST0-SR0" in notes
    assert "damaged" not in notes


def test_a_changed_setting_is_still_told_from_a_better_receiver(blinded, tmp_path):
    assert replay(blinded.run_dir, {"estimation.window": 1}, out=tmp_path / "a").primary_bits == blinded.primary_bits
    with pytest.raises(InputError, match=r"changed settings.*would send.*--level radio"):
        replay(blinded.run_dir, {"modem.margin_db": 5}, out=tmp_path / "b")


@pytest.mark.parametrize(
    ("node", "label"), [("PT0", "report"), ("PR0", "commit"), ("SR0", "beacon"), ("PR0", "search")]
)
def test_a_packet_decoded_sooner_leaves_its_repeat_unused(node, label, tmp_path):
    old = record(tmp_path, {}, deaf_to(node, label, 1))
    again = replay(old.run_dir, out=tmp_path / "again")
    assert (again.primary_bits, again.secondary_bits) == (old.primary_bits, old.secondary_bits) == (41_024, 19_488)
    assert list(again.details["replay_differences"]["spared_windows"]) == [node]


def test_the_replay_stops_where_a_node_needs_windows_that_were_not_recorded(tmp_path):
    old = record(tmp_path, {}, deaf_to("SR0", "commit", 5))
    with pytest.raises(RunError, match=r"epoch 0 SR0 would listen to an own slot.*another receiver.*--level radio"):
        replay(old.run_dir, out=tmp_path / "again")


def test_packets_that_now_decode_are_counted(tmp_path):
    real = SlotFormat.receive
    old = record(tmp_path, {}, (SlotFormat, "receive", lambda slot, window: real(slot, 0 * window)))
    again = replay(old.run_dir, out=tmp_path / "again")
    assert (old.secondary_bits, again.secondary_bits) == (0, 19_488)
    assert again.details["replay_differences"]["more_bits"] == {"SR0": 19_488}
    assert "more bits than they had: SR0 (19,488)" in " ".join(again.notes)


@pytest.mark.parametrize(("protocol", "relay"), [("af", AmplifyForward), ("df", DecodeForward)])
def test_a_relay_may_now_forward_what_it_did_not_and_the_reverse(protocol, relay, tmp_path, monkeypatch):
    silence = relay, "forward", lambda self, window: Forwarded(None, None)
    silent, whole = (record(tmp_path, {"relay.protocol": protocol}, *patches) for patches in ([silence], []))
    replays = [replay(silent.run_dir, out=tmp_path / "a")]
    monkeypatch.setattr(*silence)
    replays.append(replay(whole.run_dir, out=tmp_path / "b"))
    assert [one.primary_bits for one in replays] == [0, 41_024]
    assert all(one.details["replay_differences"]["other_bursts"] == {"ST0 relay": 4} for one in replays)


def test_control_packets_that_a_receiver_without_cleaning_lost_are_counted_and_not_acted_on(tmp_path):
    """Such a receiver wrote no checksums. At this SNR, DC costs it many packets."""
    patches = [
        (PacketFormat, name, partialmethod(getattr(PacketFormat, name), clean=False)) for name in ("receive", "search")
    ]
    old = record(tmp_path, {"channel.dc_offset_dbfs": -48, "control.snr_db": 18}, *patches)
    for journal in (old.run_dir / "iq").glob("*.journal.jsonl"):
        journal.write_text(re.sub(r',"crc32":\d+', "", journal.read_text()))
    again = replay(old.run_dir, out=tmp_path / "again")
    assert list(again.records()) == list(old.records())
    assert again.details["replay_differences"]["more_control_packets"] and "were not acted on" in " ".join(again.notes)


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
