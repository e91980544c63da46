"""Lost packets are sent again, on the word of their receivers."""

from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
from support.air_log import AirLog
from support.network import CONTINUOUS, PAPER, simulate

from relaylab.control_channel.codec import Ack
from relaylab.modem import CODES, SlotFormat, SlotReception
from relaylab.nodes.events import Carried
from relaylab.nodes.plan import Plan
from relaylab.nodes.roles.retries import Acknowledger, Outbox, Packet
from relaylab.nodes.roles.role import Role
from relaylab.results.experiment import Experiment
from relaylab.testbed import InputError, load_scenario, replay
from relaylab.traffic.datagrams import DatagramReceiver, DatagramSender
from relaylab.traffic.generated import PoissonFlow

pytestmark = pytest.mark.usefixtures("no_charts")
RATE = CODES["ldpc"].rate_named("16qam-1/2")
SLOT = SlotFormat(10_000, RATE)
FADING = CONTINUOUS | {"air.turnaround_ms": 30, "frame.symbols": 4000, "channel.oscillator_ppm": 2}
FADING |= {"channel.fading": "doppler", "channel.doppler_hz": 3, "control.snr_db": 45}
TOY_RELAY = f"{Path(__file__).parents[1] / 'outside/toy_relay.py'}:Selection"


def send(outbox, number, slot=SLOT, tagged=True):
    packets = outbox.take(slot, range(len(slot.packet_bytes)), tagged, spare=False)
    packets = [packets.get(n) or Packet(bytes(size), f"{number}.{n}", None) for n, size in enumerate(slot.packet_bytes)]
    outbox.sent(0, number, number, slot, packets, tagged, True)
    return [packet.digest for packet in packets]


def news(*lost, snr_db=6.0):
    nothing = np.empty(0, np.complex64)
    return SlotReception([None if n in lost else b"x" for n in range(3)], snr_db, None, None, nothing, nothing)


def test_only_what_is_lost_goes_again_in_a_place_of_its_size_and_only_so_often():
    outbox, receiver, sent = Outbox(2), Acknowledger(4), []
    assert SLOT.packet_bytes[0] == SLOT.packet_bytes[1] > SLOT.packet_bytes[2]
    for number, lost in enumerate([(1, 2), (0,), (0,), ()]):
        sent.append(send(outbox, number))
        receiver.add(number, SLOT, news(*lost))
        outbox.hear(Ack.unpack(receiver.next_ack().pack()))
    assert sent == [["0.0", "0.1", "0.2"], ["0.1", "1.1", "0.2"], ["0.1", "2.1", "2.2"], ["3.0", "3.1", "3.2"]]
    assert not list(outbox.packets)


def test_a_slot_that_no_ack_tells_of_goes_again():
    outbox, receiver = Outbox(8), Acknowledger(2)
    for number in range(3):
        send(outbox, number)
        receiver.add(number, SLOT, news(*[2] * (number == 0)))
    assert len(list(outbox.packets)) == 9
    lost, second, third, fourth = (receiver.next_ack() for _ in range(4))
    assert (lost.last, second.last, fourth) == (1, 2, None) and second == third
    outbox.hear(third)
    assert send(outbox, 3) == ["0.0", "0.1", "0.2"] and len(list(outbox.packets)) == 3


@pytest.mark.parametrize(("is_over", "due"), [(True, 0), (False, 15)])
def test_unless_the_receiver_has_had_all_of_it(is_over, due):
    outbox, receiver, next_epoch = Outbox(8), Acknowledger(2), 2 << 12
    for number in (*range(5), *range(next_epoch, next_epoch + 5)):
        send(outbox, number)
        receiver.add(number, SLOT, news(), is_over and number == 4)
        last = receiver.next_ack()
    outbox.hear(Ack.unpack(last.pack()))
    assert len(list(outbox.packets)) == due


def test_a_receiver_that_has_guessed_the_wrong_format_acknowledges_nothing():
    outbox, receiver = Outbox(8), Acknowledger(2)
    assert len(send(outbox, 0, SlotFormat(10_000, CODES["ldpc"].rate_named("64qam-2/3")))) == 5
    receiver.add(0, SLOT, news(0, 1, 2))
    outbox.hear(receiver.next_ack())
    assert len(list(outbox.packets)) == 5


@pytest.mark.parametrize(("snr_db", "sent"), [(3.0, pytest.approx(2, abs=0.05)), (-8.0, 0), (None, 0)])
def test_a_retry_starts_anew_if_the_first_try_left_nothing_to_build_on(snr_db, sent):
    outbox, receiver = Outbox(8), Acknowledger(2)
    send(outbox, 0)
    receiver.add(0, SLOT, news(0, snr_db=snr_db))
    outbox.hear(receiver.next_ack())
    assert [packet.first.sent for packet in outbox.packets] == [sent]


def test_a_plain_repeat_waits_for_a_place_of_its_size():
    outbox = Outbox(8)
    send(outbox, 0, tagged=False)
    outbox.hear(Ack(0, b"\0"))
    assert send(outbox, 1, SlotFormat(9000, RATE), tagged=False) == ["0.0", "0.1", "1.2"]
    assert send(outbox, 2, tagged=False) == ["2.0", "2.1", "0.2"]


def test_a_packet_follows_a_slower_rate_only_if_its_tries_can_still_carry_it():
    for name, follows in (("qpsk-1/2", True), ("bpsk-1/4", False)):
        outbox = Outbox(8)
        send(outbox, 0)
        outbox.hear(Ack(0, b"\0"))
        assert ("0.0" in send(outbox, 1, SlotFormat(10_000, CODES["ldpc"].rate_named(name)))) == follows


def test_a_tiny_packet_takes_a_large_place_only_if_that_is_spare():
    outbox, large = Outbox(8), SlotFormat(4370, RATE)
    send(outbox, 0, SlotFormat(10_000, CODES["ldpc"].rates[0]))
    outbox.hear(Ack(0, b"\0"))
    assert large.packet_bytes == (1020,) and not outbox.take(large, [0], True, spare=False)
    assert len(outbox.take(large, [0], True, spare=True)[0].payload) == 60


def fragments_of(*items):
    sender = DatagramSender()
    sender.offer(list(items))
    return list(iter(lambda: sender.take(4), None))


def test_a_datagram_that_lacks_a_fragment_holds_up_no_other_and_is_whole_when_that_comes():
    receiver, parts = DatagramReceiver(), fragments_of(b"first one!", b"second")
    assert [receiver.take(*part) for part in parts[1:]] == [None, None, None, (1, b"second")]
    assert receiver.take_late(*parts[0]) == (0, b"first one!")


def test_a_sender_that_starts_again_does_not_complete_what_the_last_one_began():
    receiver = DatagramReceiver()
    for part in fragments_of(b"0123456789")[1:]:
        receiver.take(*part)
    assert [receiver.take(*part) for part in fragments_of(b"abcdefghij")] == [None, None, (0, b"abcdefghij")]


@pytest.mark.parametrize("schedule", [PAPER, CONTINUOUS], ids=["paper", "continuous"])
@pytest.mark.parametrize("turnaround_ms", [1, 100])
@pytest.mark.parametrize("size", [(1, 1), (2, 6), (8, 16)])
@pytest.mark.parametrize("frames", [4, 70])
def test_each_receiver_has_a_slot_of_its_own_often_enough_to_tell_of_every_frame(schedule, turnaround_ms, size, frames):
    settings = {"network.primaries": size[0], "network.secondaries": size[1], "air.turnaround_ms": turnaround_ms}
    found = Plan(
        load_scenario(
            None, schedule | settings | {"modem.retransmissions": 1, "frame.per_epoch": max(frames, turnaround_ms // 8)}
        )
    ).schedule
    frames, taken = found.own_frames(3), []
    for receiver in [f"PR{n}" for n in range(size[0])] + [f"SR{n}" for n in range(size[1])]:
        slots = {n: slot for n in range(frames.frames) if (slot := found.ack(receiver, n, frames.at(n)))}
        taken += [(slot.at, slot.end) for slot in slots.values()]
        assert slots and max(np.diff([*slots, frames.frames + min(slots)])) < found.acks.frames
    taken += [(frames.at(n), frames.at(n) + found.frames.length) for n in range(frames.frames)]
    others = [slot for n in range(3) for side in ("hub", "primary", "secondary") for slot in found.turns(side, n).slots]
    taken += [(slot.at, slot.end) for slot in others + found.commits(0, 3) + found.commit_repeats(0, 3)]
    assert (np.diff(np.ravel(sorted(taken))) >= 0).all()


def numbers_delivered(monkeypatch):
    numbers = []
    monkeypatch.setattr(PoissonFlow, "deliver", lambda _, parts, epoch: numbers.extend(number for number, _ in parts))
    return numbers


@pytest.mark.parametrize("off_s", [2.0, 2.3, 2.6])
def test_a_receiver_that_restarts_passes_nothing_on_twice(tmp_path, monkeypatch, off_s):
    settings = FADING | {"traffic.PT0": {"kind": "poisson", "rate_bps": 4e4}, "network.timekeeper": "ST0"}
    numbers = numbers_delivered(monkeypatch)
    simulate(tmp_path, settings, "small", epochs=5, prepare=lambda simulator: simulator.outage("PR0", off_s, 0.05))
    assert len(numbers) == len(set(numbers)) > 40


def totals(result, side, *keys):
    return [sum(user.get(key, 0) for record in result.records() for user in record[side]) for key in keys]


@pytest.mark.parametrize("protocol", ["af", "df", "cf", TOY_RELAY], ids=lambda name: name[-9:])
def test_through_fades_nearly_all_arrives_each_item_once_and_a_replay_finds_the_same(tmp_path, monkeypatch, protocol):
    numbers = numbers_delivered(monkeypatch)
    flow = {"traffic.PT0": {"kind": "poisson", "rate_bps": 8e3, "packet_bytes": 300}}
    settings, air = FADING | flow | {"relay.protocol": protocol}, AirLog()
    result = simulate(tmp_path, settings, "small", epochs=5, record=True, prepare=air.watch)
    air.assert_secondaries_keep_apart()
    assert result.leased_share >= 0.8 and not result.lease_violations and not air.collisions()
    for user in result.users:
        assert (
            user.packets_sent
            == user.packets_first_try + user.packets_rescued + user.packets_lost + user.packets_under_way
        )
        # A plain repeat cannot follow a change of the packets' size.
        assert user.packets_lost <= (0.2 if protocol == TOY_RELAY and user.name == "PT0" else 0.02) * user.packets_sent
        assert user.retries >= user.packets_rescued > 0.05 * user.packets_sent
    (flow,) = result.flows
    assert flow.delivered == len(numbers) == len(set(numbers)) and numbers != sorted(numbers)
    assert flow.delivered + flow.under_way + flow.queued >= (0.8 if protocol == TOY_RELAY else 0.97) * flow.offered
    assert list(replay(result.run_dir, code=True, out=tmp_path / "again").records()) == list(result.records())


@pytest.mark.parametrize("schedule", [PAPER, CONTINUOUS], ids=["paper", "continuous"])
def test_a_rate_that_is_too_fast_arrives_in_two_tries_on_a_direct_link(tmp_path, schedule):
    """At 10 dB, two tries carry what this rate needs 13.55 for."""
    settings = FADING | schedule | {"channel.fading": "none", "network.secondaries": 0, "modem.rate": "64qam-2/3"}
    settings |= {"network.links.PT0-PR0": 10, "frame.per_epoch": 40}
    without, result = (simulate(tmp_path, settings | {"modem.retransmissions": n}, "small", epochs=3) for n in (0, 8))
    (user,) = result.users
    assert without.primary_bits == 0 and result.primary_loss == 0 and user.packets_first_try == 0
    assert user.packets_rescued == pytest.approx(user.retries, abs=6) and user.packets_rescued > 50


@pytest.mark.parametrize("key", ["deadline_ms", "max_age_ms"])
def test_a_packet_whose_items_are_all_too_old_is_not_sent_again(tmp_path, monkeypatch, key):
    hear, events = Experiment.hear, []
    monkeypatch.setattr(Experiment, "hear", lambda experiment, event: (events.append(event), hear(experiment, event)))
    source = {"kind": "poisson", "rate_bps": 2e4, "packet_bytes": 100, key: 600}
    (flow,) = simulate(tmp_path, FADING | {"traffic.PT0": source}, "small", epochs=6).flows
    youngest_s = defaultdict(list)
    for packet in (packet for event in events if isinstance(event, Carried) for packet in event.packets):
        youngest_s[packet.digest].append(min(packet.ages_s))
    retried_s = [age_s for ages_s in youngest_s.values() for age_s in ages_s[1:]]
    assert len(retried_s) > 5 and 0.45 < max(retried_s) <= 0.6 and 0 < flow.lost < 0.3 * flow.offered


def test_without_acks_nothing_is_sent_again_and_with_half_of_them_nothing_is_lost(tmp_path, monkeypatch):
    real, share = Role.open, [1.0]

    def open_(role, kind, packet, place, label):
        return real(
            role, kind, None if label == "ack" and role.chance(place.pack()) < share[0] else packet, place, label
        )

    monkeypatch.setattr(Role, "open", open_)
    assert totals(simulate(tmp_path, FADING, "small", epochs=2), "primaries", "retries") == [0]
    share[0] = 0.5
    result = simulate(tmp_path, FADING, "small", epochs=4)
    assert result.primary_loss < 0.01 and result.users[0].packets_rescued > 10


def test_the_defaults_follow_the_schedule_and_nonsense_is_refused():
    continuous, paper = load_scenario("small"), load_scenario("small", PAPER)
    assert (continuous.retransmissions, continuous.terms.knowledge) == (8, "predicted")
    assert (paper.retransmissions, paper.terms.knowledge) == (0, "complete")
    with pytest.raises(InputError, match=r"raise frame\.per_epoch"):
        Plan(load_scenario(None, {"modem.retransmissions": 1, "frame.per_epoch": 1}))
    for given in (-1, 16, 1.5, "many"):
        with pytest.raises(InputError, match=r"modem\.retransmissions.*from 0 to 15"):
            load_scenario(None, {"modem.retransmissions": given})
