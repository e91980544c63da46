"""Each flow's delay, jitter and loss, against the simulator's true time, the schedule and the laws of queues."""

import json
import socket
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from support.clock import VirtualClock
from support.labs import until
from support.network import TWO_RELAYS, assert_sound, simulate

from relaylab.nodes.events import Arrived, Began, Carried
from relaylab.nodes.host.host import Inlet
from relaylab.nodes.plan import Plan
from relaylab.report.sweep_charts import key_label
from relaylab.results.explain import wording
from relaylab.results.flows import Delays
from relaylab.results.metrics import metric_named
from relaylab.testbed import InputError, load_run, load_scenario, replay, report, run, sweep
from relaylab.traffic.datagrams import UdpFlow
from relaylab.traffic.items import Stamped, waited_s
from relaylab.traffic.queueing import WatchedPacker

LEASING = TWO_RELAYS | {"market.algorithm": "proxy", "market.secondary_min_rate": 8.0, "frame.per_epoch": 4}
LIGHT = {"kind": "poisson", "rate_bps": 16e3, "packet_bytes": 20}
TOY = f"{Path(__file__).resolve().parents[1] / 'outside' / 'toy_flow.py'}:Readings"


class Witness:
    """Knows the true time of the first beacon and of each delivery, which no node does."""

    def __init__(self):
        self.zero_s, self.deliveries, self.heard = None, {}, []

    def __call__(self, simulator):
        self.simulator = simulator
        return self

    def hear(self, event):
        self.heard.append(event)
        if isinstance(event, Began) and self.zero_s is None:
            self.zero_s = self.simulator.seconds(0, 0)
        if isinstance(event, Arrived):
            now_s = self.simulator.now_s - self.zero_s
            self.deliveries.setdefault(event.sender, []).extend((position, now_s) for position, _ in event.fragments)

    def epoch(self, record):
        pass

    def delays_s(self, sender):
        came_s = list(islice(self.simulator.plan.flows[sender].times_s(), 2**16))
        return np.array([now_s - came_s[number] for number, now_s in self.deliveries[sender]])


def assert_figures(flow, true_s, within_s=1e-4):
    median, p95 = np.quantile(true_s, [0.5, 0.95], method="inverted_cdf")
    assert flow.delivered == len(true_s)
    assert (flow.delay_median_s, flow.delay_p95_s) == pytest.approx((median, p95), rel=0.006, abs=within_s)
    exact = true_s.max(), true_s.mean(), np.abs(np.diff(true_s)).mean()
    assert (flow.delay_worst_s, flow.delay_mean_s, flow.jitter_s) == pytest.approx(exact, abs=within_s)


@pytest.mark.parametrize("turnaround_ms", [1, 8], ids=["prompt relay", "relay a frame late"])
def test_delays_are_the_true_ones_on_both_sides_of_a_lease(tmp_path, turnaround_ms):
    bursts = {"kind": "on-off", "rate_bps": 150e3, "packet_bytes": 300, "on_s": 0.1, "off_s": 0.05}
    settings = LEASING | {"air.turnaround_ms": turnaround_ms, "traffic": {"PT0": LIGHT, "ST0": bursts}}
    result = simulate(tmp_path, settings, epochs=5, observer=(witness := Witness()))
    assert_sound(result)
    assert witness.simulator.plan.frames.delay == (turnaround_ms > 1)
    for flow in result.flows:
        assert flow.delivered > 10 and flow.dropped == 0
        assert_figures(flow, witness.delays_s(flow.sender))
    assert load_run(result.run_dir).flows == result.flows


def test_delays_stay_true_through_a_time_without_a_timekeeper(tmp_path):
    settings = LEASING | {"network.timekeeper": "SR1", "network.links.PT0-PR0": 10, "traffic.PT0": LIGHT}
    witness = Witness()
    result = simulate(tmp_path, settings, epochs=6, observer=witness, prepare=lambda one: one.outage("SR1", 0.5, 1.0))
    assert result.gap_seconds > 0.5
    rides = [ride for event in witness.heard if isinstance(event, Arrived) for ride in event.rides]
    assert any(ride.at % 1 or isinstance(ride.at, float) for ride in rides), "no lone packet arrived"
    assert_figures(result.flows[0], witness.delays_s("PT0"))


def test_a_light_load_waits_for_the_next_frame_as_the_schedule_implies(tmp_path):
    result = simulate(tmp_path, LEASING | {"traffic.PT0": LIGHT | {"rate_bps": 32e3, "packet_bytes": 10}}, epochs=12)
    plan, (flow,) = Plan(load_scenario(result.run_dir)), result.flows
    schedule, frames, start, filled, whole = plan.schedule, plan.frames, 0, [], []
    for record in result.records():
        rounds, relayed = record["rounds"], frames.split(record["leases"][0]["share"], 0.5).relay.end
        for frame in range(frames.count):
            at = schedule.frame_at(rounds, frame)
            # A frame is filled a frame and a turnaround ahead, but not before the negotiation's last round is heard.
            filled.append(start + max(at - frames.length - schedule.turnaround, schedule.negotiation(rounds).end))
            whole.append(start + at + relayed)
        start += schedule.end(rounds)
    came = np.linspace(0, filled[-1], 10_000)
    implied_s = (np.array(whole)[np.searchsorted(filled, came)] - came) / plan.band_rate
    expected = 400 * filled[-1] / plan.band_rate
    assert flow.offered == pytest.approx(expected, abs=3 * expected**0.5)
    assert (flow.lost, flow.dropped, flow.queued) == (0, 0, 0)
    assert flow.delay_mean_s == pytest.approx(implied_s.mean(), rel=0.06)
    assert flow.delay_p95_s == pytest.approx(np.quantile(implied_s, 0.95), rel=0.06)
    assert flow.delay_worst_s == pytest.approx(implied_s.max(), rel=0.03)


def test_an_overload_delivers_the_goodput_drops_the_rest_and_obeys_little_s_law(tmp_path):
    source = {"kind": "poisson", "rate_bps": 2e6, "packet_bytes": 100, "max_age_ms": 300}
    result = simulate(tmp_path, LEASING | {"traffic.PT0": source}, epochs=10)
    (flow,) = result.flows
    # Each datagram has 2 bytes of length and 5 of header, and one that is split has another header.
    assert 0.88 < 800 * flow.delivered / result.primary_bits < 100 / 107
    assert flow.offered == pytest.approx(2500 * result.air_seconds, rel=0.06)
    assert flow.lost == 0 and flow.dropped > flow.delivered
    # What leaves the queue either way has been there for its greatest age.
    assert flow.queued == pytest.approx(2500 * 0.3, rel=0.12)
    assert 0.3 < flow.delay_median_s < flow.delay_p95_s < 0.3 + 0.05
    # One that is begun in an epoch's last frame is finished in the next epoch.
    assert flow.delay_worst_s < 0.3 + result.air_seconds / result.epochs


def test_loss_on_the_air_is_the_packets_that_failed_and_is_kept_apart(tmp_path):
    source = {"kind": "poisson", "rate_bps": 300e3, "packet_bytes": 8}
    witness, settings = Witness(), LEASING | {"traffic.PT0": source}
    settings |= {"channel.fading": "doppler", "channel.doppler_hz": 3}
    result = simulate(tmp_path, settings, epochs=6, observer=witness)
    (flow,) = result.flows
    assert 0.05 < result.primary_loss < 0.95 and flow.dropped == 0 and flow.queued > 0
    assert flow.lost / (flow.lost + flow.delivered) == pytest.approx(result.primary_loss, abs=0.03)
    assert_figures(flow, witness.delays_s("PT0"))


@pytest.mark.parametrize(
    "channel", [{}, {"channel.fading": "doppler", "channel.doppler_hz": 3}], ids=["clean", "lossy"]
)
def test_what_is_under_way_when_a_run_is_stopped_is_not_lost(tmp_path, channel):
    class Stopper(Witness):
        def hear(self, event):
            if isinstance(event, Carried) and event.sent and event.epoch >= 4:
                raise KeyboardInterrupt

    settings = LEASING | channel | {"traffic.PT0": LIGHT | {"rate_bps": 100e3}}
    with pytest.raises(KeyboardInterrupt):
        simulate(tmp_path, settings, epochs=9, observer=Stopper())
    result = load_run(next(tmp_path.rglob("run.json")).parent)
    (flow,), figures = result.flows, result.details["traffic"]["PT0"]
    assert figures["sent"] - figures["delivered"] == flow.lost and (flow.lost > 0) == bool(channel)


def test_a_sender_that_is_switched_off_drops_its_queue(tmp_path):
    witness, settings = Witness(), LEASING | {"network.timekeeper": "SR1", "traffic.ST1": LIGHT}
    result = simulate(tmp_path, settings, epochs=8, observer=witness, prepare=lambda one: one.outage("ST1", 0.6, 0.1))
    told = [event for event in witness.heard if isinstance(event, Carried)]
    (restart,) = (n for n, event in enumerate(told) if event.first and n)
    before, after = (sum(event.offered for event in part) for part in (told[:restart], told[restart:]))
    (flow,) = result.flows
    assert (flow.delivered, flow.dropped, flow.queued) == (0, before, after) and min(before, after) > 10
    assert flow.delay_median_s is flow.jitter_s is None
    assert wording.delay_table(result)[1] == [["ST1 to SR1", "–", "–", "–", "–"]]


def test_a_file_and_a_user_s_flow_are_timed_from_when_their_data_was_there(tmp_path):
    (tmp_path / "big.bin").write_bytes(np.random.default_rng(0).bytes(300_000))
    flows = {"PT0": {"file": str(tmp_path / "big.bin")}, "ST0": {"kind": TOY, "options": {"count": 3000}}}
    result = simulate(tmp_path, LEASING | {"traffic": flows}, epochs=4, observer=(witness := Witness()))
    file, toy = result.flows
    true_s = {sender: np.array([now_s for _, now_s in found]) for sender, found in witness.deliveries.items()}
    assert (file.unit, file.offered, file.dropped) == ("bytes", 300_000, 0)
    assert file.lost + file.queued == result.details["traffic"]["PT0"]["missing_bytes"] > 0
    assert_figures(replace(file, delivered=len(true_s["PT0"])), true_s["PT0"])
    # Its items are first asked for after the reports.
    plan = witness.simulator.plan
    assert_figures(toy, true_s["ST0"] - plan.schedule.reports("SR0")[0].end / plan.band_rate)
    assert toy.offered == 3000


def test_a_datagram_s_wait_for_the_sender_counts_and_replays(tmp_path, no_charts, monkeypatch):
    VirtualClock(monkeypatch, "testbed.simulation.world", "nodes.host.host", "traffic.items")
    opened, open_source = [], UdpFlow.open_source
    monkeypatch.setattr(UdpFlow, "open_source", lambda flow: (opened.append(flow), open_source(flow)))
    with socket.socket(type=socket.SOCK_DGRAM) as outlet, socket.socket(type=socket.SOCK_DGRAM) as spare:
        outlet.bind(("127.0.0.1", 0))
        spare.bind(("127.0.0.1", 0))
        inlet = spare.getsockname()
        spare.close()

        class Sender(Witness):
            def hear(self, event):
                super().hear(event)
                if isinstance(event, Carried) and event.first:
                    outlet.sendto(b"ping", inlet)
                    self.sent_s = self.simulator.now_s - self.zero_s
                    until(lambda: opened[0]._waiting)

        flow = {"udp_in": inlet[1], "udp_out": outlet.getsockname()[1]}
        result = simulate(tmp_path, LEASING | {"traffic.PT0": flow}, epochs=2, observer=(one := Sender()), record=True)
    ((_, delivered_s),) = one.deliveries["PT0"]
    assert result.flows[0].delay_worst_s == pytest.approx(delivered_s - one.sent_s, rel=0.1)
    assert replay(result.run_dir, out=tmp_path / "iq", ports=True).flows == result.flows


def test_wall_time_between_intakes_is_laid_over_air_time():
    inlet, items = Inlet(), [Stamped(b"x") for _ in range(4)]
    for item, wall_s in zip(items, (90, 101, 103, 103.5), strict=True):
        item.wall_s = wall_s
    assert waited_s(inlet.age(items[:1], 5.0, 100)[0]) == 0
    assert list(map(waited_s, inlet.age([*items[1:3], b"plain"], 6.0, 104))) == [0.75, 0.25, 0]
    assert waited_s(inlet.age(items[3:], 6.5, 105)[0]) == 1.0


def test_a_packer_without_a_clock_has_its_items_timed_in_order_and_its_repeats_by_position():
    flow = Plan(load_scenario(None, {"traffic.PT0": {"kind": TOY, "options": {"count": 3}}})).flows["PT0"]
    packer = WatchedPacker(flow.packer())
    packer.offer([b"a", b"b"], 1.0)
    packer.offer([b"c"], 3.0)
    for _ in range(2):
        while packer.take(10):
            pass
        assert packer.taken() == [(1.0, 1), (1.0, 1), (3.0, 1)]
        packer.hear(bytes(4))
    assert packer.news() == (3, 0, 3)


def test_a_distribution_keeps_its_quantiles_in_bounded_size():
    values, total = np.random.default_rng(0).lognormal(-3, 1, 50_000), Delays()
    for part in values.reshape(10, -1):
        delays = Delays()
        for value in part.tolist():
            delays.add(value, None)
        total.merge(json.loads(json.dumps(delays.to_json())))
    assert [total.quantile_s(0.5), total.quantile_s(0.95)] == pytest.approx(
        np.quantile(values, [0.5, 0.95]), rel=0.0051
    )
    assert total.worst_s == round(values.max(), 6) and len(total.to_json()["bins"]) < 900


def test_a_run_shows_its_flows_replays_them_and_opens_when_cut_short(tmp_path, cli):
    result = run(None, LEASING | {"traffic.PT0": LIGHT}, epochs=3, record=True, out=tmp_path / "run")
    (flow,), page = result.flows, (result.run_dir / "report.html").read_text()
    assert f"<td>{1e3 * flow.delay_p95_s:.1f}</td>" in page and "Distribution of delays" in page
    assert json.loads(json.dumps(result.to_json()))["flows"][0]["jitter_s"] == flow.jitter_s
    done = cli("replay", str(result.run_dir), "--out", str(tmp_path / "iq"), "--details")
    assert f"{1e3 * flow.delay_median_s:.1f}" in done.stdout and load_run(tmp_path / "iq").flows == result.flows
    lines = (result.run_dir / "epochs.jsonl").read_text().splitlines(keepends=True)
    (result.run_dir / "epochs.jsonl").write_text("".join(lines[:2]) + lines[2][:50])
    assert load_run(result.run_dir).flows == simulate(tmp_path, LEASING | {"traffic.PT0": LIGHT}, epochs=2).flows


@pytest.mark.long
def test_ends_in_different_processes_give_the_simulation_s_figures(tmp_path, pluto_library, no_charts):
    settings = {"frame.per_epoch": 4, "traffic": {"PT0": LIGHT, "ST0": LIGHT | {"rate_bps": 8e3}}}
    result = run("small", settings, epochs=3, lab="virtual", out=tmp_path / "lab", record=True)
    assert_sound(result)
    for flow, simulated in zip(result.flows, simulate(tmp_path, scenario=result.run_dir).flows, strict=True):
        assert flow.delivered > 20 and (flow.offered, flow.delivered) == (simulated.offered, simulated.delivered)
        assert (flow.delay_mean_s, flow.jitter_s) == pytest.approx(
            (simulated.delay_mean_s, simulated.jitter_s), rel=0.03
        )
    assert replay(result.run_dir, out=tmp_path / "iq").flows == result.flows


def test_runs_with_and_without_a_flow_are_compared(tmp_path, no_charts):
    settings = TWO_RELAYS | {"channel.fading": "block"}
    plain, loaded = (simulate(tmp_path, settings | more, epochs=10) for more in ({}, {"traffic.PT0": LIGHT}))
    report(plain.run_dir, loaded.run_dir, out=tmp_path / "both.html")
    row = (tmp_path / "both.html").read_text().partition("median delay (s)</td>")[2].partition("</tr>")[0]
    none, median = (cell.partition("<")[0] for cell in row.split("<td>")[1:])
    assert none == "–" and float(median) == pytest.approx(loaded.flows[0].delay_median_s, rel=0.01)


def test_a_sweep_over_the_load_has_each_flow_s_metrics(tmp_path, no_charts):
    settings = LEASING | {"traffic.PT0": LIGHT | {"packet_bytes": 200, "max_age_ms": 250}}
    over = {"traffic.PT0.rate_bps": [50e3, 3e6]}
    result = sweep(over=over, settings=settings, runs=1, epochs=4, workers=1, out=tmp_path / "sweep")
    light, heavy = (
        {row.metric: row.mean for row in result.rows if row.point == {key: rate}} for key in over for rate in over[key]
    )
    assert light["PT0_delivered_bps"] < 50e3 < heavy["PT0_delivered_bps"] < heavy["primary_goodput_bps"]
    assert light["PT0_dropped_share"] == 0 and heavy["PT0_dropped_share"] > 0.3
    assert light["PT0_delay_median_s"] < 0.12 and 0.25 < heavy["PT0_delay_p95_s"] < 0.3
    labels = [metric_named(metric).label for metric in result.metrics[:7]]
    assert labels[0] == "PT0's median delay (s)" and all(label.endswith(("(s)", "offered)")) for label in labels)
    assert {"PT0_lost_share", "PT0_dropped_share", "PT0_jitter_s"} <= set(result.metrics[:5]), "the overview's columns"
    assert key_label("traffic.PT0.rate_bps") == "PT0's source rate (bit/s)"


def test_a_sweep_that_cannot_carry_a_flow_is_refused(tmp_path):
    section = {"udp_in": 5000, "udp_out": 5001}
    with pytest.raises(InputError, match="--workers 1"):
        sweep(over={"market.algorithm": ["paper"]}, settings={"traffic.PT0": section}, out=tmp_path / "s", workers=2)
