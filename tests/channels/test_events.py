"""A scenario's [[events]]: what they do on the air, what the results say of them, and which are refused."""

import math

import numpy as np
import pytest
from support.network import BRIEF, TWO_RELAYS, simulate

from relaylab.channels.emulation import EmulatedLinks
from relaylab.channels.geometry import timekeeper_node
from relaylab.channels.interference import waveform
from relaylab.channels.remarks import followed, in_a_lab
from relaylab.channels.scenario_events import Course
from relaylab.nodes.host.emulation import emulated_length
from relaylab.nodes.plan import Plan
from relaylab.scenario.loading import resized
from relaylab.sdr._kernels import PAD, interleaved
from relaylab.sdr.iq import SigmfWriter
from relaylab.testbed import InputError, load_scenario, replay, sweep
from relaylab.testbed.replays.iq import IqReplay
from relaylab.testbed.replays.reach import reach
from relaylab.testbed.runner import conduct

PLACES = {"PT0": [0, 0], "PR0": [1, 0], "PT1": [0, 1], "PR1": [1, 1]}
DIRECT = BRIEF | {
    "channel.fading": "none",
    "network": {"primaries": 2, "secondaries": 0, "primary_snr_db": 20, "positions": PLACES},
}
# At distance 1 from PR0.
NOISE = {"kind": "interferer", "name": "oven", "position": [2, 0], "band": 0, "power_db": 10}
MOVE = {"kind": "move", "node": "PR0", "waypoints": [[2, 0], [2, 1]], "until_epoch": 4}
LEAVE = {"kind": "leave", "node": "ST0", "epoch": 2}


def records(folder, settings, events, epochs, **options):
    return list(simulate(folder, settings | {"events": events}, epochs=epochs, **options).records())


def estimate(record, tx="PT0", rx="PR0"):
    return next(one for one in record["estimates"] if (one["tx"], one["rx"]) == (tx, rx))


def bits(run, primary=0, key="delivered_bits"):
    return [record["primaries"][primary][key] for record in run]


def write_recording(path, samples, rate):
    with SigmfWriter(path, rate) as writer:
        writer.append(np.asarray(samples, np.complex64))
    return f"{path}.sigmf-meta"


def test_an_interferer_moves_the_rate_on_its_band_and_not_on_the_other(tmp_path):
    quiet, run = (records(tmp_path, DIRECT, events, 4) for events in ([], [NOISE | {"epoch": 1, "until_epoch": 3}]))
    assert bits(run, 1) == bits(quiet, 1)
    assert [now < 0.6 * before for now, before in zip(bits(run), bits(quiet), strict=True)] == [0, 1, 1, 0]
    for record, sinr_db in zip(run, [20, 9.59, 9.59, 20], strict=True):
        assert estimate(record)["true_db"] == sinr_db and estimate(record)["snr_db"] == pytest.approx(sinr_db, abs=0.5)
    assert [len(record.get("events", [])) for record in run] == [0, 1, 1, 0]


def test_a_steady_tone_is_taken_out_and_pulses_count_by_their_share(tmp_path):
    tone = NOISE | {"signal": "Tone", "offset_hz": 70e3, "epoch": 1, "until_epoch": 2}
    # 20 dB is well inside a step of this code's ladder, so the estimates' scatter does not move the rate.
    coarse = DIRECT | {"modem.code": "convolutional"}
    run = records(tmp_path, coarse, [tone, NOISE | {"epoch": 2, "duty_cycle": 0.25, "period_s": 1e-4}], 3)
    for record, sinr_db in zip(run, [20, 20, 20 - 10 * math.log10(1 + 10 / 4)], strict=True):
        assert estimate(record)["true_db"] == pytest.approx(sinr_db, abs=0.15)
        assert estimate(record)["snr_db"] == pytest.approx(sinr_db, abs=0.7)
    assert bits(run)[1] == bits(run)[0]


def test_a_recording_is_resampled_to_the_band_and_what_lies_outside_is_dropped(tmp_path):
    times = np.arange(24_000) / 2.4e6
    path = write_recording(tmp_path / "two", np.exp(2j * np.pi * 1e5 * times) + np.exp(2j * np.pi * 9e5 * times), 2.4e6)
    event = load_scenario(None, {"events": [NOISE | {"signal": path}]}).events[0]
    assert interleaved(waveform(event, 0, 1e6, 0).loop.signal[:, PAD:-PAD]) == pytest.approx(
        np.exp(2j * np.pi * 0.1 * np.arange(10_000)), abs=0.02
    )


def test_a_recording_loops_and_its_run_replays_without_it(tmp_path):
    noise = np.random.default_rng(0).standard_normal((30_000, 2)) @ [0.1, 0.1j]
    write_recording(tmp_path / "hiss", noise, 2.4e6)
    lines = 'kind = "interferer"\nposition = [2, 0]\nband = 0\npower_db = 10\nsignal = "hiss.sigmf-meta"\n'
    lines += '[[events]]\nkind = "join"\nnode = "PR1"\nepoch = 1\nuntil_epoch = 2\n'
    lines += '[[events]]\nkind = "join"\nnode = "PR1"\nepoch = 3\n'
    (tmp_path / "s.toml").write_text(f"[[events]]\n{lines}")
    result = simulate(tmp_path, DIRECT, tmp_path / "s.toml", epochs=4, record=True)
    run = list(result.records())
    for record in run:
        assert estimate(record)["true_db"] == pytest.approx(9.59, abs=0.5)
        assert estimate(record)["snr_db"] == pytest.approx(estimate(record)["true_db"], abs=0.4)
    assert [count > 0 for count in bits(run, 1)] == [0, 1, 0, 1]
    assert list(simulate(tmp_path, (), result.run_dir).records()) == run
    for file in tmp_path.glob("hiss.*"):
        file.unlink()
    with pytest.raises(InputError, match=r"events\.0 \(interferer 0\): .*hiss"):
        simulate(tmp_path, (), result.run_dir)
    assert list(replay(result.run_dir, out=tmp_path / "again").records()) == run
    timeline, places = ((tmp_path / f"again/figures/{name}.svg").read_text() for name in ("timeline", "map"))
    assert "PR1 away" in timeline and "interferer 0 on band 0" in timeline and "interferer 0" in places
    notes = " ".join(replay(result.run_dir, level="model", out=tmp_path / "model").notes)
    assert "Not followed: events.0 (interferer 0)" in notes and "ignores events;" in notes


def test_a_moving_nodes_estimates_follow_the_path_loss(tmp_path):
    run = records(tmp_path, DIRECT, [MOVE], 6)
    for record, distance in zip(run, [1, 1.5, 2, math.hypot(2, 0.5), math.sqrt(5), math.sqrt(5)], strict=True):
        assert estimate(record)["true_db"] == pytest.approx(20 - 40 * math.log10(distance), abs=0.01)
        assert estimate(record)["snr_db"] == pytest.approx(estimate(record)["true_db"], abs=0.5)


@pytest.mark.parametrize(
    "channel", [{"fading": "block"}, {"fading": "doppler"}, {"fading": "rician"}, {"shadowing_db": 6}], ids=str
)
def test_emulation_follows_moves_and_noise_under_any_fading_but_not_on_a_set_link(channel):
    settings = DIRECT | {"channel": channel, "network.links": {"PT1-PR0": 7}}
    scenario = load_scenario(None, settings | {"events": [MOVE, NOISE | {"band": 1, "position": [2, 1]}]})
    plan = Plan(scenario)
    still, moved = (
        EmulatedLinks(one, emulated_length(plan.schedule))
        for one in (load_scenario(scenario, {"events": []}), scenario)
    )
    changes = [
        moved.snr_db(*link, 2, 100) - still.snr_db(*link, 2, 100)
        for link in (("PT0", "PR0", 0), ("PT1", "PR0", 0), ("PT1", "PR1", 1))
    ]
    assert changes == pytest.approx([-40 * math.log10(2), 0, -10 * math.log10(11)])


def test_a_move_by_speed_is_taken_over_by_the_next():
    there = {"kind": "move", "node": "PR0", "waypoints": [[9, 0]], "speed": 2}
    scenario = load_scenario(None, DIRECT | {"events": [there, there | {"waypoints": [[3, 1]], "at_s": 1}]})
    course = Course(scenario, epoch_s=0.25)
    assert [course.place("PR0", epoch) for epoch in (0, 2, 4, 5, 9)] == [(1, 0), (2, 0), (3, 0), (3, 0.5), (3, 1)]


def test_nodes_that_leave_and_join_cause_no_violation(tmp_path):
    events = [
        LEAVE | {"until_epoch": 4},
        {"kind": "join", "node": "st1", "epoch": 1},
        {"kind": "leave", "node": "PT0", "epoch": 5, "until_epoch": 6},
    ]
    result = simulate(tmp_path, TWO_RELAYS | {"events": [*events, LEAVE | {"epoch": 50}]}, epochs=7)
    run = list(result.records())
    assert [[lease["secondary"] for lease in record["leases"]] for record in run] == [[0], [0], [1], [1], [0], [], [0]]
    assert result.lease_violations == 0 and not any("shortfall" in record["primaries"][0] for record in run)
    assert "ST1" in run[0]["sync"] and bits(run)[5] == 0 and estimate(run[2], "ST0")["true_db"] is None
    assert "before events.3 (ST0 leaves)" in " ".join(result.notes)


def test_a_shortfall_names_the_absence_or_the_interferer(tmp_path):
    settings = TWO_RELAYS | {"frame.per_epoch": 3}
    first = records(tmp_path, settings, [], 1)[0]
    data_s, loud = first["control_seconds"], NOISE | {"power_db": 40, "position": [1, 1]}
    for event, cause in (
        ({"kind": "leave", "node": "ST0", "at_s": data_s + 0.005}, "ST0 was away"),
        (loud | {"at_s": data_s}, "oven sent on band 0"),
        (loud | {"at_s": data_s - 0.02, "band": "control", "power_db": 75}, "control band, and"),
    ):
        keeper = {"network.timekeeper": "PT0"}
        (record,) = records(tmp_path, settings | keeper, [event], 1)
        why = record["primaries"][0]["shortfall"]
        assert cause in why and "faded" not in why and "raise" not in why and record["lease_violations"] == 0


def test_a_run_replays_whose_sender_left_within_a_lease_and_came_back(tmp_path):
    away = {"kind": "leave", "node": "PT0", "at_s": 0.13, "until_s": 0.2}
    result = simulate(
        tmp_path,
        TWO_RELAYS | {"frame.per_epoch": 3, "events": [away], "market.rates": "shannon"},
        epochs=3,
        record=True,
    )
    run = list(result.records())
    assert 0 < bits(run, key="sent_bits")[0] < bits(run, key="sent_bits")[2]
    world = IqReplay(result.run_dir, load_scenario(result.run_dir), reach(result.run_dir, None), False)
    assert list(conduct(world, out=tmp_path / "again").records()) == run


def test_a_run_replays_whose_secondary_was_away_without_a_lease(tmp_path):
    result = simulate(
        tmp_path, TWO_RELAYS | {"events": [LEAVE | {"epoch": 1, "until_epoch": 2}]}, epochs=3, record=True
    )
    run = list(result.records())
    assert [record["secondaries"][0]["mode"] for record in run] == ["leased", "silent", "leased"]
    world = IqReplay(result.run_dir, load_scenario(result.run_dir), reach(result.run_dir, None), False)
    assert list(conduct(world, out=tmp_path / "again").records()) == run


def test_the_timekeeper_is_one_that_stays_or_else_comes_back(tmp_path):
    usual = timekeeper_node(load_scenario(None, TWO_RELAYS))
    assert timekeeper_node(load_scenario(None, TWO_RELAYS | {"events": [LEAVE | {"node": usual}]})) != usual
    away = {"kind": "leave", "node": "ST0", "at_s": 0.1, "until_s": 0.4}
    run = records(tmp_path, TWO_RELAYS | {"network.timekeeper": "ST0"}, [away], 4)
    assert run[-1]["leases"] and run[-1]["time_s"] > 0.4 and not any(record["lease_violations"] for record in run)


@pytest.mark.parametrize(
    ("event", "words"),
    [
        ({"node": "ST0"}, "events.1.kind is missing"),
        (NOISE | {"powr_db": 3}, "events.1.powr_db; did you mean events.1.power_db"),
        (NOISE | {"band": 2}, r"events.1 \(oven\): there is no band 2"),
        (NOISE | {"band": "data"}, "events.1.band: give a primary's number"),
        (NOISE | {"position": [1]}, r"events.1.position: write it as \[x, y\]"),
        (NOISE | {"duty_cycle": 50}, "events.1.duty_cycle = 50"),
        (NOISE | {"at_s": 1, "until_epoch": 3}, "events.1: time it either"),
        (NOISE | {"at_s": 2, "until_s": 1}, "events.1: until_s = 1 is not after"),
        (NOISE | {"signal": "tone", "offset_hz": 3e5}, "events.1 .*outside the band"),
        (MOVE | {"until_epoch": None}, "events.1: a move through several waypoints needs"),
        (MOVE | {"band": 0}, "events.1: the kind move does not take band"),
        (LEAVE | {"node": "ST9"}, "events.1 .*no node ST9"),
        (LEAVE | {"epoch": 5}, "events.1 .*ST0 is already away, by events.0"),
        ({"kind": "join", "node": "ST0", "at_s": 5}, "events.1 .*time it as events.0"),
        (LEAVE | {"node": "PT0", "until_epoch": 3}, "events.1 .*no epoch passes without the timekeeper"),
        ({"kind": "leave", "node": "PT0", "at_s": 1}, "events.1 .*no epoch passes without the timekeeper"),
    ],
)
def test_a_bad_event_is_named(event, words):
    with pytest.raises(InputError, match=words):
        load_scenario(None, {"network.timekeeper": "PT0", "events": [LEAVE, event]})


def test_one_events_key_can_be_set_and_a_smaller_network_drops_its_events():
    scenario = load_scenario(None, {"events": [LEAVE, NOISE, NOISE | {"band": 1}]})
    assert [one.power_db for one in load_scenario(scenario, ["events.2.power_db=3"]).events] == [None, 10, 3]
    assert resized(scenario, 1, 0).events == scenario.events[1:2]
    with pytest.raises(InputError, match="no such event"):
        load_scenario(scenario, ["events.3.power_db=3"])


def test_what_cannot_follow_an_event_says_so(tmp_path, no_charts):
    events = [MOVE, NOISE, LEAVE, NOISE | {"band": "control"}, NOISE | {"duty_cycle": 0.5}]
    scenario = load_scenario(None, {"events": events})
    kept, notes = followed(scenario, in_a_lab("scenario"))
    assert kept.events == scenario.events[:2] and [note.split()[2] for note in notes] == [
        f"events.{n}" for n in (2, 3, 4)
    ]
    assert followed(scenario, in_a_lab("off"))[0].events == ()
    modelled = sweep(scenario, {"market.algorithm": ["proxy"]}, level="model", runs=1, epochs=1, out=tmp_path)
    assert modelled.notes == ("Model level ignores events; --level radio does not.",)
