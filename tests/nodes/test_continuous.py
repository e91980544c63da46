"""The continuous schedule: data goes on while leases are negotiated, renewed and changed."""

import csv
from itertools import count, pairwise, product

import pytest
from support.air_log import AirLog
from support.network import CONTINUOUS, PAPER, assert_leases_are_the_in_memory_ones, assert_sound, simulate

from relaylab.matching import Lease
from relaylab.nodes.plan import Plan
from relaylab.nodes.roles.role import Role
from relaylab.testbed import InputError, load_scenario, replay, run

pytestmark = pytest.mark.usefixtures("no_charts")
# Frames of 19 ms, of which a relay is two late.
SLOW = CONTINUOUS | {"air.turnaround_ms": 30, "frame.symbols": 2000, "channel.oscillator_ppm": 2}
LINKS = {f"PT{p}-PR{p}": -3 for p in "01"} | {f"ST{s}-SR{s}": 18 for s in "01"}
LINKS |= {link: 18 for p, s in product("01", "01") for link in (f"PT{p}-ST{s}", f"ST{s}-PR{p}")}
TWO_BY_TWO = SLOW | {"network": {"primaries": 2, "secondaries": 2, "links": LINKS, "timekeeper": "SR1"}}


def swapping(market, epoch):
    return [Lease(p, (p + epoch) % 2, 0.25, 0.75) for p in range(2)]


def haggling(market, epoch):
    """One partner at another share each time, then an idle one, then none."""
    return [Lease(0, int(epoch == 3), 0.25, (0.75, 0.6, 0.8, 0.7)[epoch])] if epoch < 4 else []


def by(rule):
    return {"market.algorithm": f"{__file__}:{rule.__name__}", "market.enforce_minimums": False}


def watched(tmp_path, settings, epochs, then=lambda simulator: None, **options):
    air = AirLog()
    result = simulate(
        tmp_path, settings, "small", epochs=epochs, prepare=lambda one: (air.watch(one), then(one)), **options
    )
    air.assert_secondaries_keep_apart()
    assert result.lease_violations == 0
    return result, air


@pytest.mark.parametrize("turnaround_ms", [0, 1, 30, 100, 400])
@pytest.mark.parametrize(("primaries", "secondaries"), [(1, 0), (1, 1), (2, 6), (8, 16)])
def test_slots_and_frames_never_overlap_and_every_answer_has_its_turnaround(turnaround_ms, primaries, secondaries):
    size = {"network.primaries": primaries, "network.secondaries": secondaries, "air.turnaround_ms": turnaround_ms}
    schedule = Plan(load_scenario(None, CONTINUOUS | size)).schedule
    rounds, length = 3 * bool(secondaries), schedule.frames.length
    senders = [f"PT{p}" for p in range(primaries)] + [f"ST{s}" for s in range(secondaries)]
    reporters = [f"PR{p}" for p in range(primaries)] + [f"S{end}{s}" for s in range(secondaries) for end in "TR"]
    phases = [
        schedule.beacons,
        [schedule.sounding(name) for name in senders],
        [slot for name in reporters for slot in schedule.reports(name)],
    ]
    for round_ in range(rounds):
        phases += [schedule.turns("hub", round_).slots + schedule.turns("primary", round_).slots]
        phases += [schedule.turns("secondary", round_).slots]
    phases += [[slot for p in range(primaries) for slot in schedule.commits(p, rounds)]]
    for said, answered in pairwise(phases):
        assert min(slot.at for slot in answered) - max(slot.end for slot in said) >= schedule.turnaround
    frames = [schedule.frame_at(rounds, n) for n in range(schedule.frame_count(rounds))]
    taken = sorted([(slot.at, slot.end) for phase in phases for slot in phase] + [(at, at + length) for at in frames])
    assert all(a[1] <= b[0] for a, b in pairwise(taken)) and taken[-1][1] <= schedule.end(rounds)
    assert len(frames) >= 10 and max(b - a for a, b in pairwise(frames)) <= 2 * length


def test_small_keeps_sending_through_slow_hosts(tmp_path):
    slow = {"air.turnaround_ms": 100}
    (result, air), stopping = watched(tmp_path, slow, 3), simulate(tmp_path, slow | PAPER, "small", epochs=3)
    assert_sound(result)
    assert_leases_are_the_in_memory_ones(result)
    assert not air.collisions() and result.minimums_kept == 1 and result.control_overhead < 0.08
    # The summary's gap is between windows, which begin and end a guard away from their bursts.
    assert result.longest_gap_s == pytest.approx(air.longest_gap_s(0), abs=0.001) and result.longest_gap_s < 2 * 0.0832
    assert stopping.longest_gap_s > 1.8 and result.primary_goodput_bps > 2.7 * stopping.primary_goodput_bps
    # The last lease is carried out, and all of the air time is some epoch's.
    assert result.air_seconds == pytest.approx(air.bursts[-1].end_s - air.of("beacon")[0].start_s, abs=0.002)


def test_payments_and_minimums_follow_the_frames_that_a_lease_covered(tmp_path):
    result, air = watched(tmp_path, SLOW, 3)
    records = list(result.records())
    frames = [record["secondaries"][0]["frames"] for record in records]
    assert frames[0] == frames[1] > 30 and frames[2] == 32 and sum(frames) == len(air.of("own"))
    with (result.run_dir / "ledger.csv").open() as ledger:
        paid = [float(row["amount"]) for row in csv.DictReader(ledger)]
    assert paid == pytest.approx(
        [record["leases"][0]["price"] * count / 32 for record, count in zip(records, frames, strict=True)]
    )
    for record in records:
        user = record["secondaries"][0]
        assert user["delivered_rate"] == pytest.approx(10 * user["delivered_bits"] / user["frames"] / 2400)
    primary, price = result.users[0], records[0]["leases"][0]["price"]
    assert primary.realised_utility == pytest.approx(primary.delivered_rate + price)


@pytest.mark.parametrize("protocol", ["af", "df", "cf"])
def test_the_pipeline_stays_full_through_a_renewal_at_any_share_and_to_an_idle_relay(tmp_path, protocol):
    result, air = watched(tmp_path, TWO_BY_TWO | by(haggling) | {"relay.protocol": protocol}, 5, record=True)
    users = [record["primaries"][0] for record in result.records()]
    assert [user.get("lead_share") for user in users] == [None, 0.6, 0.6, 0.7, None] and users[4]["mode"] == "direct"
    # Only the first lease begins with nothing to relay.
    assert len(air.of("relay")) == sum(user["frames"] for user in users[:4]) - 2
    assert_sound(result, leased=0.4)
    assert not air.collisions() and result.primary_loss == 0
    assert list(replay(result.run_dir, code=True, out=tmp_path / "again").records()) == list(result.records())


def test_relays_that_swap_bands_first_send_what_they_hold(tmp_path):
    result, air = watched(tmp_path, TWO_BY_TWO | by(swapping), 3)
    assert_sound(result)
    assert not air.collisions() and len(air.of("relay")) == len(air.of("source"))


def test_a_fading_block_is_an_epochs_from_its_soundings_to_its_last_frame(tmp_path):
    result, _ = watched(tmp_path, SLOW | {"channel.fading": "block", "network.links.PT0-PR0": -8}, 6)
    rates = {record["primaries"][0]["rate"] for record in result.records()}
    assert len(rates) > 3 and result.primary_loss < 0.01 and result.secondary_loss < 0.01


def losing(monkeypatch, lost):
    """`lost(listener, label, epoch, slot)` says which control packets a node does not get."""
    real = Role.open

    def open_(role, kind, packet, place, label):
        return real(role, kind, None if lost(role.name, label, role.epoch, place.slot) else packet, place, label)

    monkeypatch.setattr(Role, "open", open_)


NODES = ["timekeeper", *(f"{kind}{n}" for kind in ("PT", "PR", "ST", "SR") for n in range(2))]


@pytest.mark.long
def test_the_loss_of_any_one_packet_around_a_change_of_lease_costs_nothing(tmp_path, monkeypatch):
    heard, settings = set(), TWO_BY_TWO | by(swapping)
    with monkeypatch.context() as patch:
        losing(patch, lambda _, label, epoch, slot: heard.add((label, slot)) if epoch == 1 else None)
        watched(tmp_path, settings, 3)
    # A commit's and a report's later copies are listened to only after a loss, which the next test has.
    assert {label for label, _ in heard} == {"beacon", "report", "negotiation", "commit", "ack"} and len(heard) > 30
    for packet in sorted(heard):
        with monkeypatch.context() as patch:
            losing(patch, lambda _, label, epoch, slot, packet=packet: (epoch, (label, slot)) == (1, packet))
            result, air = watched(tmp_path, settings, 3)
        assert_sound(result)
        assert not air.collisions() and not result.unfinished_negotiations, packet


@pytest.mark.long
@pytest.mark.parametrize("node", NODES)
def test_a_node_that_hears_nothing_more_from_any_packet_on_harms_only_its_own_lease(tmp_path, monkeypatch, size, node):
    """For the rest of the epoch in which the relays swap. So it misses each copy of a commit, or the last round."""
    slots, settings = set(), TWO_BY_TWO | by(swapping)
    with monkeypatch.context() as patch:
        losing(patch, lambda name, _, epoch, slot: slots.add(slot) if (name, epoch) == (node, 1) else None)
        watched(tmp_path, settings, 2)
    for first in sorted(slots)[:: size(3, 1)]:
        with monkeypatch.context() as patch:
            losing(
                patch,
                lambda name, label, epoch, slot, first=first: (
                    (name, epoch) == (node, 1) and slot >= first and label != "search"
                ),
            )
            result, air = watched(tmp_path, settings, 5)
        assert not air.collisions(), first
        last = list(result.records())[-1]
        # A lone PT listens for half of the time, so it may not have found a beacon yet.
        lone = {int(node[2])} if last["sync"] == {node: "lost"} and node.startswith("PT") else set()
        assert {lease["primary"] for lease in last["leases"]} == {0, 1} - lone, first
        served = [last["secondaries"][lease["secondary"]] for lease in last["leases"]]
        assert all(user["delivered_bits"] >= user["sent_bits"] > 0 for user in served), first


@pytest.mark.parametrize("off_s", [1.1, 1.3, 1.5, 1.7, 1.9])
def test_a_primary_whose_partner_vanishes_sends_directly_within_two_epochs_and_seven_rounds(tmp_path, off_s):
    settings = SLOW | {"network.timekeeper": "PR0"}
    result, air = watched(tmp_path, settings, 4, lambda simulator: simulator.outage("ST0", off_s, 100))
    records, zero_s, schedule = list(result.records()), air.of("beacon")[0].start_s, air.plan.schedule
    direct = next(record for record in records if record["primaries"][0]["mode"] == "direct")
    assert records[0]["leases"] and not any(record["leases"] for record in records[direct["epoch"] :])
    assert direct["primaries"][0]["delivered_bits"] >= direct["primaries"][0]["sent_bits"] > 0
    most = 2 * schedule.end(records[0]["rounds"]) + schedule.negotiation(7).length
    assert zero_s + direct["time_s"] + direct["overlap"]["frames_from_s"] - off_s < most / schedule.band_rate
    # At most: the rest of a frame, the commits, the two frames that a relay needs to drain, and a beacon.
    assert result.longest_gap_s < 0.0192 + 0.037 + 2 * 0.0192 + 0.045
    # It has paid for the slots that it had.
    paid = sum(record["secondaries"][0].get("payment", 0) for record in records)
    assert paid == pytest.approx(0.99 * len(air.of("own")) / 32, abs=0.99 * 4 / 32)


def test_a_primary_that_is_away_has_that_gap_and_the_record_of_the_frames_that_it_missed_says_so(tmp_path):
    away = {"events": [{"kind": "leave", "node": "PT0", "epoch": 2, "until_epoch": 3}], "network.timekeeper": "ST0"}
    result, air = watched(tmp_path, SLOW | away, 5)
    assert result.longest_gap_s == pytest.approx(air.longest_gap_s(0), abs=0.001) and result.longest_gap_s > 1.5
    assert ["events" in record for record in result.records()] == [False, True, True, False, False]


def test_a_run_that_leases_nothing_gains_nothing_over_sending_alone(tmp_path):
    result = run("small", SLOW | {"network.links.PT0-PR0": 12}, epochs=4, out=tmp_path / "run")
    assert result.leased_share == 0 and 0.9 < result.primary_goodput_bps / result.alone_goodput_bps < 1.01


def test_a_primary_that_hears_nobody_leaves_its_standing_lease_alone(tmp_path, monkeypatch):
    losing(monkeypatch, lambda name, label, epoch, _: (name, label, epoch) == ("PT0", "negotiation", 1))
    result, air = watched(tmp_path, SLOW | {"network.timekeeper": "ST0"}, 4)
    assert not air.collisions() and result.secondary_loss == 0 and list(result.records())[2]["leases"]


def test_without_the_timekeeper_a_relay_stops_within_its_countdown_and_leasing_resumes(tmp_path):
    schedule = Plan(load_scenario("small", settings := SLOW | {"network.timekeeper": "SR0"})).schedule
    # In the second round of epoch 1, which is then the last that it chairs.
    off_s = (schedule.first_beacon + schedule.end(6) + schedule.turns("secondary", 1).slots[0].at) / schedule.band_rate
    result, air = watched(tmp_path, settings, 5, lambda simulator: simulator.outage("SR0", off_s, 0.5))
    back_s = next(one for one in air.of("beacon") if one.start_s > off_s + 0.5).start_s
    last_s = max(one.end_s for one in air.of("relay", "own") if one.start_s < back_s)
    sure_s = (
        schedule.first_beacon + schedule.end(6) + schedule.negotiation(3 + schedule.countdown).end
    ) / schedule.band_rate
    assert last_s == pytest.approx(sure_s, abs=0.001)
    records = list(result.records())
    assert air.of("lone") and records[-1]["primaries"][0]["delivered_bits"] and records[-1]["leases"]
    assert records[0]["secondaries"][0]["frames"] == len([one for one in air.of("own") if one.start_s < back_s])


@pytest.mark.parametrize("before_s", [0.065, 0.03], ids=["it joins the next epoch", "it misses that"])
def test_a_restarted_primary_leaves_the_slots_of_its_standing_lease_alone(tmp_path, before_s):
    settings = SLOW | {"network.timekeeper": "ST0"}
    schedule = Plan(load_scenario("small", settings)).schedule
    end_s = (schedule.first_beacon + schedule.end(6)) / schedule.band_rate
    result, air = watched(tmp_path, settings, 3, lambda simulator: simulator.outage("PT0", end_s - before_s, 0.01))
    records = list(result.records())
    assert [bool(record["leases"]) for record in records] == [True, before_s > 0.05, True]
    assert not air.collisions() and result.secondary_loss == 0 and records[0]["secondaries"][0]["served"]


def test_a_primary_without_the_beacon_is_heard_by_a_receiver_that_has_it(tmp_path, monkeypatch):
    losing(monkeypatch, lambda name, *_: name == "PT0")
    result, _ = watched(tmp_path, SLOW | {"network.timekeeper": "ST0"}, 3)
    first, *later = (record["primaries"][0] for record in result.records())
    assert (
        first["mode"] == "lone"
        and sum(user["delivered_bits"] for user in later) > 0.7 * sum(user["sent_bits"] for user in later) > 0
    )


def test_a_primary_that_finds_the_beacon_late_is_heard_from_its_first_frame(tmp_path, monkeypatch):
    beacons = count()
    losing(monkeypatch, lambda name, label, *_: (name, label) == ("PT0", "search") and next(beacons) < 4)
    result, _ = watched(tmp_path, SLOW | {"network.timekeeper": "ST0"}, 5)
    lone, *later = (record["primaries"][0] for record in result.records())
    first = next(user for user in later if user["mode"] == "leased")
    assert lone["mode"] == "lone" and first["delivered_bits"] >= first["sent_bits"] > first["opening_bits"] > 0


def test_a_file_is_not_sent_twice_because_its_receivers_word_is_behind(tmp_path):
    (path := tmp_path / "file").write_bytes(bytes(range(256)) * 150)
    result, _ = watched(tmp_path, SLOW | {"traffic.PT0.file": str(path)}, 5)
    carried = [record["primaries"][0]["delivered_bits"] / 8 for record in result.records()]
    needed = next(epoch for epoch in range(5) if 0.95 * sum(carried[: epoch + 1]) > path.stat().st_size)
    assert result.details["traffic"]["PT0"]["whole_in_epoch"] == needed > 1


def test_a_cheat_withholds_its_share_of_the_frames_that_there_are(tmp_path):
    result, air = watched(tmp_path, SLOW | {"behaviour.ST0": {"relays": 0.5, "pays": False}}, 3)
    (cheat,) = result.behaviour
    assert cheat.frames == len(air.of("source")) and cheat.frames - cheat.withheld_frames == len(air.of("relay"))
    assert abs(cheat.withheld_frames - cheat.frames / 2) <= 1.5 and cheat.unpaid_gain == pytest.approx(0.99)


def test_a_flow_is_on_time_by_its_deadline_of_all_that_was_offered(tmp_path):
    def flow(deadline_ms):
        source = {"kind": "poisson", "rate_bps": 1e4, "packet_bytes": 40, "deadline_ms": deadline_ms}
        return watched(tmp_path, SLOW | {"traffic.PT0": source}, 3)[0].flows[0]

    patient = flow(60_000)
    assert patient.on_time_share == patient.delivered / patient.offered > 0.95 and flow(1).on_time_share == 0
    assert flow(1e3 * patient.delay_median_s).on_time_share == pytest.approx(0.5, abs=0.05)
    with pytest.raises(InputError, match="deadline_ms is for datagrams"):
        load_scenario(None, {"traffic.PT0": {"file": "x", "deadline_ms": 1}})


def test_a_cheat_that_relays_nothing_is_said_to_have_relayed_none_of_each_leases_frames(tmp_path):
    result, _ = watched(tmp_path, SLOW | {"behaviour.ST0.relays": 0}, 2)
    said = [record["primaries"][0]["shortfall"] for record in result.records()]
    # Only the first lease has no lead-in.
    assert "relayed 0 of 32 frames" in said[0] and "relayed 0 of 32 frames" in said[1]
    assert [record["primaries"][0]["frames"] for record in result.records()] == [34, 32]
