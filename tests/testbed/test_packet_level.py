"""The packet level, against the sample level and against its own quicker paths."""

from pathlib import Path

import numpy as np
import pytest
from support.network import assert_refused

from relaylab.modem import CODES
from relaylab.nodes.plan import Plan
from relaylab.testbed import InputError, load_run, load_scenario, load_sweep, replay, run, sweep
from relaylab.testbed.packets import draws
from relaylab.testbed.packets.formats import waterfall
from relaylab.testbed.packets.network import Network
from relaylab.testbed.packets.world import PacketWorld
from relaylab.testbed.runner import conduct
from relaylab.testbed.simulation.world import SimulatedWorld

pytestmark = pytest.mark.usefixtures("no_charts")
SHORT = {"epochs": 4, "network.secondaries": 3, "market.algorithm": "proxy", "frame": {"symbols": 8000, "per_epoch": 4}}
SELECTION = f"{Path(__file__).parents[1]}/outside/toy_relay.py:Selection"
FIXED = {"algorithm": "fixed", "leases": [{"primary": n, "secondary": n, "price": 0.5, "share": 0.8} for n in (0, 1)]}
JAMMER = {"kind": "interferer", "position": [2, 0.8], "band": 0, "power_db": 8, "epoch": 1, "until_epoch": 3}


@pytest.mark.parametrize("code", CODES.values(), ids=list(CODES))
def test_a_waterfall_is_the_modem_s(code):
    for rate, size in zip(code.rates[::3], (20, 256, 90, 700) * 4, strict=False):
        for snr_db in rate.threshold_db + np.arange(-4, 1, 0.25):
            assert draws.loss(*waterfall(rate, size), snr_db) == pytest.approx(
                code.packet_loss(rate, size, snr_db), abs=0.01
            )


@pytest.mark.parametrize(
    "settings",
    [
        {"behaviour.ST0.relays": 0.5, "events": [JAMMER, {"kind": "leave", "node": "ST1", "epoch": 2}]},
        {"control.schedule": "continuous", "air.turnaround_ms": 10, "relay.protocol": "df", "epochs": 2},
    ],
)
def test_it_has_the_links_the_leases_and_the_goodputs_of_samples(tmp_path, settings):
    scenario = load_scenario(None, SHORT | settings)
    drawn = conduct(PacketWorld(scenario), out=tmp_path / "packets")
    sampled = conduct(SimulatedWorld(scenario, baselines=None), out=tmp_path / "samples")
    for one, other in zip(drawn.records(), sampled.records(), strict=True):
        truths = ({(e["tx"], e["rx"], e["band"]): e["true_db"] for e in record["estimates"]} for record in (one, other))
        assert next(truths) == pytest.approx(next(truths), abs=0.011)
        assert [lease["secondary"] for lease in one["leases"]] == [lease["secondary"] for lease in other["leases"]]
        assert one["air_seconds"] == pytest.approx(other["air_seconds"], rel=0.03) and one["lease_violations"] == 0
    assert drawn.primary_goodput_bps == pytest.approx(sampled.primary_goodput_bps, rel=0.05)
    assert drawn.secondary_goodput_bps == pytest.approx(sampled.secondary_goodput_bps, rel=0.1)
    assert load_run(drawn.run_dir).world == "simulated at packet level" and drawn.metrics["data_power"] is None


def test_estimates_err_as_the_pilots_do():
    scenario = load_scenario("small", {"network.links.ST0-SR0": -30}, epochs=1)
    known = Network([scenario.model_copy(update={"seed": n}) for n in range(400)], Plan(scenario)).sound()
    errors = (known.measured_db - known.true_db)[:, 0]
    assert errors[:, :3].std(axis=0) == pytest.approx([0.30, 0.14, 0.14], rel=0.12) and abs(errors[:, :3].mean()) < 0.03
    assert np.isnan(known.believed_db[:, 0, 3]).all()


def test_reports_and_commits_are_lost_once_all_their_copies_are():
    scenario = load_scenario("small", {"control": {"extra_loss": 0.6, "snr_db": 60}}, epochs=1)
    known = Network([scenario.model_copy(update={"seed": n}) for n in range(1500)], Plan(scenario)).sound()
    assert 1 - known.reported[:, 0].mean(axis=0) == pytest.approx([0.216 * 0.84, 0.216] * 2, abs=0.03)
    assert 1 - known.committed[:, 0].mean(axis=0) == pytest.approx([0.6**4, 0.6**4, 0.6, 0.6**5], abs=0.03)


@pytest.mark.parametrize(
    "settings", [{}, {"relay.protocol": "cf", "market.fairness": True}, {"market.rates": "shannon"}]
)
def test_prices_in_arrays_are_the_nodes_own(settings):
    scenario = load_scenario(None, settings | {"frame.symbols": 2000, "network.secondary_snr_db": 5})
    network = Network([scenario.model_copy(update={"seed": n}) for n in range(6)], Plan(scenario))
    known = network.sound()
    books = known.books
    network.knowledge._price_views(known)
    assert (books[3] > scenario.market.secondary_min_rate).any() and np.isnan(books[0]).any()
    for quick, exact in zip(books, known.books, strict=True):
        np.testing.assert_allclose(quick, exact, atol=1e-9)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"control.schedule": "continuous", "channel.fading": "doppler"},
        {"control.schedule": "continuous", "channel.fading": "doppler", "relay.protocol": "df"},
        {"control.schedule": "continuous", "modem.rate": "16qam-1/2"},
        {"frame": {"symbols": 500, "per_epoch": 4}, "relay.protocol": "cf"},
        {"market": FIXED, "network.links.ST0-PR0": -40},
        {"market": FIXED, "events": [{"kind": "leave", "node": "ST0", "epoch": 2}]},
        *(
            {"control.schedule": "continuous", "events": [{"kind": "leave", "node": node, "epoch": 2}]}
            for node in ("PT1", "PR1", "ST2")
        ),
        # Its last lease loses more packets than a sweep keeps.
        {"control.schedule": "continuous", "channel.fading": "doppler", "frame": {"symbols": 60_000, "per_epoch": 150}},
    ],
)
def test_a_sweep_s_short_records_give_a_run_s_metrics(tmp_path, settings):
    scenario = load_scenario(None, SHORT | settings | {"control.extra_loss": 1e-9, "epochs": 6})
    quick, whole = PacketWorld(scenario, watched=False).metrics(), conduct(PacketWorld(scenario), out=tmp_path).metrics
    known = {name: value for name, value in quick.items() if value is not None}
    assert known == pytest.approx({name: whole[name] for name in known}, rel=1e-6)
    assert {name for name in quick.keys() - known if whole[name] is not None} == {"longest_gap_s"}


@pytest.mark.parametrize("settings", [{"control.snr_db": 5}, {"market.algorithm": "paper", "control.max_rounds": 9}])
def test_a_sweep_follows_negotiations_that_are_hindered(tmp_path, settings):
    scenario = load_scenario(None, SHORT | settings | {"epochs": 10})
    quick, whole = PacketWorld(scenario, watched=False).metrics(), conduct(PacketWorld(scenario), out=tmp_path).metrics
    for name in ("primary_goodput_bps", "secondary_goodput_bps", "leased_share", "unfinished_share"):
        assert quick[name] == pytest.approx(whole[name], rel=0.02), name
    assert whole["unfinished_share"] > 0


@pytest.mark.parametrize("algorithm", ["paper", "proxy", "random"])
def test_the_fitted_rounds_take_as_long_as_the_agents(algorithm):
    scenario = load_scenario(None, {"market.algorithm": algorithm}, epochs=40, seed=7)
    quick, talked = (list(Network([scenario], Plan(scenario), watched=watched).epochs()) for watched in (False, True))
    assert [one.agreed.partner.tolist() for one in quick] == [one.agreed.partner.tolist() for one in talked]
    rounds = [np.mean([one.agreed.rounds for one in epochs]) for epochs in (quick, talked)]
    assert rounds[0] == pytest.approx(rounds[1], rel=0.12)


def test_retries_bring_a_file_through_fades(tmp_path):
    (file := tmp_path / "data.bin").write_bytes(data := np.random.default_rng(0).bytes(20_000))
    settings = {"traffic.PT0.file": str(file), "channel.fading": "doppler", "channel.doppler_hz": 2}
    result = run("small", settings, level="packet", epochs=8, out=tmp_path / "run")
    assert result.metrics["retries_per_packet"] > 0.1 and result.metrics["primary_loss"] < 0.02
    assert data in [path.read_bytes() for path in result.run_dir.rglob("*.bin")]


def at_both_levels(folder, links, settings):
    lease = {"primary": 0, "secondary": 0, "price": 0.5, "share": 0.9}
    still = {"network.links": {"PT0-PR0": -12} | links, "channel.fading": "none", "frame.symbols": 10_000}
    scenario = load_scenario("small", still | {"market": {"algorithm": "fixed", "leases": [lease]}} | settings)
    worlds = PacketWorld(scenario, baselines=False), SimulatedWorld(scenario, baselines=None)
    return [conduct(world, out=folder / str(n)) for n, world in enumerate(worlds)]


@pytest.mark.parametrize(
    ("protocol", "rate", "first_hop_db"), [("df", "16qam-4/7", 4), ("cf", "qpsk-3/5", 0.5), ("af", "bpsk-1/6", -11)]
)
def test_retries_at_too_fast_a_rate_bring_what_they_do_on_samples(tmp_path, protocol, rate, first_hop_db):
    settings = {"relay.protocol": protocol, "modem.rate": rate, "epochs": 3}
    drawn, sampled = at_both_levels(tmp_path, {"PT0-ST0": first_hop_db, "ST0-PR0": 22}, settings)
    assert drawn.primary_goodput_bps == pytest.approx(sampled.primary_goodput_bps, rel=0.12)
    for result in (drawn, sampled):
        *_, before, last = (record["primaries"][0] for record in result.records())
        # Only what was acknowledged before the last lease is sent again in it.
        assert before["packets_rescued"] > 5 and last["retries"] <= before["packets_under_way"]


def test_a_user_s_scheme_gets_plain_repeats_which_miss_a_cheat_s_gaps(tmp_path):
    settings = {"relay.protocol": SELECTION, "modem.rate": "bpsk-1/6", "behaviour.ST0.relays": 0.6, "epochs": 4}
    for result in at_both_levels(tmp_path, {"PT0-ST0": 5, "ST0-PR0": 22}, settings):
        for record in list(result.records())[1:]:
            (primary,), (secondary,) = record["primaries"], record["secondaries"]
            assert primary["packets_delivered"] == primary["frames"] - secondary["behaviour"]["withheld_frames"]
        assert sum(record["primaries"][0]["packets_rescued"] for record in result.records()) > 8
        assert result.primary_loss == 0


def test_a_compressing_relay_keeps_to_the_quantiser_of_its_commit(tmp_path):
    """That is 2 dB coarser than the finest which its second hop could carry."""
    settings = {"relay.protocol": "cf", "control.schedule": "paper", "epochs": 1}
    results = at_both_levels(tmp_path, {"PT0-ST0": 12, "ST0-PR0": 12}, settings)
    drawn, sampled = (next(iter(one.records()))["primaries"][0]["slot_snr_db"] for one in results)
    assert drawn == pytest.approx(sampled, abs=0.3)


def test_a_flow_has_the_delays_of_samples(tmp_path):
    scenario = load_scenario("small", {"traffic.PT0": {"kind": "poisson", "rate_bps": 20e3}}, epochs=2)
    worlds = PacketWorld(scenario, baselines=False), SimulatedWorld(scenario, baselines=None)
    drawn, sampled = (conduct(world, out=tmp_path / str(n)).metrics for n, world in enumerate(worlds))
    for name in ("PT0_delay_median_s", "PT0_delivered_bps"):
        assert drawn[name] == pytest.approx(sampled[name], rel=0.1)


def test_the_commands_say_their_level_and_what_it_leaves_out(cli, tmp_path):
    done = cli("run", "pluto-like", "--level", "packet", "--epochs", "2", "--out", tmp_path / "run")
    said = " ".join(done.stdout.split())
    assert (
        "simulated at packet level" in said and "Packet level ignores channel.oscillator_ppm, channel.echo_db" in said
    )
    again = replay(tmp_path / "run", level="packet", out=tmp_path / "again")
    assert again.world == "replayed links, simulated at packet level"
    assert again.primary_goodput_bps == pytest.approx(load_run(tmp_path / "run").primary_goodput_bps, rel=0.05)
    result = sweep(
        None, {"behaviour.ST0.relays": [0, 1]}, SHORT, level="packet", runs=2, workers=1, out=tmp_path / "sweep"
    )
    assert (load_sweep(result.folder).level, result.world) == ("packet", "simulated at packet level")
    assert "ST0_utility" in result.metrics
    assert_refused(cli("sweep", "--level", "packet", "--over", "channel.adc_bits=4,8"), "no meaning at packet level")
    assert_refused(cli("run", "--level", "packet", "--record"), "makes no samples")
    with pytest.raises(InputError, match="the timekeeper, ST0, is away"):
        away = [{"kind": "leave", "node": "ST0", "at_s": 1}, {"kind": "join", "node": "ST0", "at_s": 2}]
        run("small", {"network.timekeeper": "ST0", "events": away}, level="packet", out=tmp_path / "away")
