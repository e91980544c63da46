"""``relaylab link``: error rates against the outage event, simulated and on virtual radios."""

import csv
import json
import math
import runpy
import shutil
from dataclasses import replace
from itertools import count
from pathlib import Path
from statistics import NormalDist

import numpy as np
import pytest
from support.modem_channel import lost, payloads_for, through
from support.network import assert_refused

from relaylab.lab.messages.link import Packets
from relaylab.modem import CODES, SlotFormat
from relaylab.sdr import Channel
from relaylab.testbed import InputError, RunError, link, load_scenario
from relaylab.testbed.link_test.page import conditions
from relaylab.testbed.link_test.plan import LinkPlan
from relaylab.testbed.link_test.points import _Errors, _fade_packets
from relaylab.testbed.link_test.request import link_scenario
from relaylab.testbed.link_test.results import clustered_interval, interval
from relaylab.testbed.link_test.roles import judge
from relaylab.testbed.link_test.theory import outage_event, rayleigh_outage

CONVOLUTIONAL = CODES["convolutional"]
ROOT = Path(__file__).parents[2]
# The convolutional code's outage threshold for qpsk-1/2 and 64 bytes.
THETA, CODE = 10**0.18, "modem.code=convolutional"


@pytest.fixture
def measure(tmp_path, no_charts):
    folders = (tmp_path / f"link{number}" for number in count())
    return lambda *arguments, settings=(), **options: link(
        *arguments, settings=[CODE, *settings], out=next(folders), **options
    )


def plan_of(protocol, rate="qpsk-1/2", size=None):
    relayed = protocol != "direct"
    scenario = load_scenario(None, [CODE, f"relay.protocol={protocol}"] if relayed else [CODE])
    return LinkPlan(link_scenario(scenario, relayed), Packets(rate, size))


def test_theory_is_the_closed_forms_and_their_limits():
    direct, af, df = (outage_event(plan_of(protocol)) for protocol in ("direct", "af", "df"))
    for mean in (0.1, 1.0, 10.0, 1e4):
        x = THETA / mean
        one, two = -np.expm1(-x), -np.expm1(-x) - x * np.exp(-x)
        assert rayleigh_outage(direct, [mean], THETA) == pytest.approx(one, rel=1e-4)
        assert rayleigh_outage(df, [mean] * 3, THETA) == pytest.approx(one**2 + (1 - one) * two, rel=3e-3)
    assert rayleigh_outage(af, [1e4] * 3, THETA) == pytest.approx((THETA / 1e4) ** 2, rel=1e-2)
    d, f, s = np.random.default_rng(0).exponential([[1], [30], [3]], (3, 1_000_000))
    assert rayleigh_outage(af, [1, 30, 3], THETA) == pytest.approx(np.mean(d + f * s / (f + s + 1) < THETA), rel=1e-2)


def test_the_codes_outage_threshold_is_the_area_under_its_waterfall(size):
    rng, packets = np.random.default_rng(1), size(150, 1000)
    for rate, packet_bytes in size(
        [(CONVOLUTIONAL.rates[5], 256), (CONVOLUTIONAL.rates[9], 64)],
        [(r, b) for r in CONVOLUTIONAL.rates for b in (32, 64)],
    ):
        slot = plan_of("direct", rate.name, packet_bytes).slot
        low, high = 10 ** ((rate.threshold_db + np.array([-6.5, 1])) / 10)
        losses = 0
        for snr in low + (high - low) * (np.arange(packets) + 0.5) / packets:
            sent = payloads_for(rng, slot)
            losses += lost(sent, slot.receive(through(rng, slot.modulate(sent), 10 * np.log10(snr))).payloads)
        measured_db = 10 * np.log10(low + (high - low) * losses / packets)
        assert CODES[rate.code].outage_threshold_db(rate, packet_bytes) == pytest.approx(measured_db, abs=0.3)


@pytest.mark.long
def test_the_study_of_diversity_order(size, tmp_path, monkeypatch, capsys, no_charts):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["diversity_order.py", *size([], ["--full"])])
    study = runpy.run_path(str(ROOT / "examples/diversity_order.py"), run_name="__main__")
    for protocol, points in study["curves"].items():
        order = study["ORDERS"][protocol]
        # A glance has some 25 errors at its last point, and starts where the curves still bend.
        assert study["slope"](points) == pytest.approx(order, abs=size(0.25 * order, 0.1 if order == 1 else 0.25))
        for point in points:
            assert abs(study["gap_db"](point, point.outage_rate)) < size(0.8, 0.5)
            expected = point.theory * point.packets
            assert abs(point.packet_errors - expected) < 4 * expected**0.5
        assert points[-1].packet_error_rate < size(0.05, 1e-3)
    assert "af: slope" in capsys.readouterr().out and "df: slope" in Path("diversity_order.svg").read_text()


def test_the_command_prints_json_and_writes_a_page(cli, tmp_path):
    done = cli(
        "link", "--protocol", "Direct, AF", "--snr-db", "-40,30", "--packets", 10, "--set", CODE, "--out", "o", "--json"
    )
    result = json.loads(done.stdout)
    assert result == json.loads((tmp_path / "o/link.json").read_text()) and result["finished"]
    keys = ("protocol", "snr_db", "packets", "packet_error_rate", "bit_error_rate", "not_found")
    expected = [("direct", -40, 10, 1, 0.5, 10), ("direct", 30, 10, 0, 0, 0), ("af", -40, 10, 1, 0.5, 10)]
    assert [tuple(point[key] for key in keys) for point in result["points"][:3]] == expected
    assert result["points"][0]["evm_db"] is None and result["threshold_db"] == 1.8
    assert result["points"][1]["theory"] == pytest.approx(1 - np.exp(-THETA / 1000), rel=1e-4)
    rows = list(csv.DictReader((tmp_path / "o/link.csv").read_text().splitlines()))
    assert float(rows[1]["packet_error_high"]) == pytest.approx(1 - 0.025**0.1)
    assert (tmp_path / "o/report.html").read_text().count("<img") == 2 and len([*tmp_path.glob("o/figures/*")]) == 4


def test_offsets_move_their_links_and_evm_is_the_combined_noise(measure):
    offsets = {"direct": -20, "First-Hop": 5}
    direct, af = measure("direct,af", 15, packets=20, offsets_db=offsets, settings=["channel.fading=none"]).points
    assert (direct.packet_error_rate, direct.theory, af.packet_error_rate, af.theory) == (1, 1, 0, 0)
    first, second = 100, 10**1.5
    assert af.evm_db == pytest.approx(-10 * np.log10(10**-0.5 + first * second / (first + second + 1)), abs=0.3)


def test_the_default_code_is_ldpc_and_keeps_to_its_own_threshold(tmp_path, no_charts):
    result = link("direct", 5, packets=300, out=tmp_path)
    (point,), code = result.points, CODES["ldpc"]
    assert result.threshold_db == code.outage_threshold_db(code.rate_named("qpsk-1/2"), 64) < 1.8
    assert point.packet_error_interval[0] < point.theory < point.packet_error_interval[1]


def test_the_seed_decides_and_set_changes_the_channel(measure):
    first, again, other = (measure("direct", 8, packets=150, seed=seed).points[0] for seed in (1, 1, 2))
    assert first == again and first != other
    rician = measure("direct", 8, packets=150, settings=["channel.fading=rician", "channel.k_factor_db=20"]).points[0]
    assert (rician.theory, rician.outage_rate, rician.packet_errors) == (None, 0, 0) and first.packet_errors > 15
    noisy = measure("direct", 40, packets=10, settings=["channel.fading=none", "channel.phase_noise_hz=1000"])
    assert noisy.points[0].evm_db > -30


def test_shadowing_is_new_for_each_packet_and_is_named(measure):
    result = measure("direct", 6, packets=200, settings=["channel.fading=none", "channel.shadowing_db=8"])
    low, high = result.points[0].packet_error_interval
    assert low < NormalDist(6, 8).cdf(1.8) < high and result.notes == ()
    assert "channel.fading = none, shadowing_db = 8, shadowing_epochs = 1," in conditions(result)


@pytest.mark.parametrize(
    ("scenario", "words"),
    [
        ("[channel]\nk_factor_db = 6", "channel.k_factor_db has no effect"),
        ("[channel]\nshadowing_db = 8\nshadowing_epochs = 50", "they need --packets 1480 or more"),
        ("[channel]\ndelay_line = 'ETU'", "what the equaliser loses"),
        ("[channel]\nfading = 'fixed.py:Fixed'", "the points' SNRs have no effect"),
        ("[[events]]\nkind = 'leave'\nnode = 'ST0'\nepoch = 1", "leaves out the scenario's [[events]]"),
        ("[behaviour.ST0]\nrelays = 0.5", "leaves out the scenario's [behaviour]"),
    ],
)
def test_a_note_says_what_the_test_makes_of_its_scenario(scenario, words, measure, tmp_path):
    fixed = "class Fixed(Channel):\n    def block_gains(self, seconds):\n        return 30 * self.block_fading(0)\n"
    (tmp_path / "fixed.py").write_text(f"from relaylab.sdr import Channel\n{fixed}")
    (tmp_path / "s.toml").write_text(scenario)
    (note,) = measure("direct", 10, packets=1, scenario=tmp_path / "s.toml").notes
    assert words in note


@pytest.mark.parametrize(
    ("settings", "why"),
    [
        (["channel.fading=doppler"], "a fade lasts for many packets; they need --packets"),
        (["channel.fading=static"], "all its packets met one fade"),
        (["channel.fading=slow.py:Slow"], "this channel's fades outlast a packet"),
    ],
)
def test_there_is_no_interval_without_independent_fades(measure, tmp_path, monkeypatch, settings, why):
    slow = "class Slow(Channel):\n def block_fading(self, n):\n  return super().block_fading(0) * (1 + n // 20)\n"
    (tmp_path / "slow.py").write_text(f"from relaylab.sdr import Channel\n{slow}")
    monkeypatch.chdir(tmp_path)
    result = measure("direct", 10, packets=100, settings=settings)
    assert (result.points[0].packet_error_interval, result.points[0].bit_error_interval) == (None, None)
    assert why in result.notes[-1]
    (row,) = csv.DictReader((result.folder / "link.csv").read_text().splitlines())
    assert row["packet_error_low"] == row["bit_error_high"] == ""


def test_a_users_channel_with_new_fades_has_intervals(measure, tmp_path):
    (tmp_path / "mine.py").write_text("from relaylab.sdr import Channel\nclass Mine(Channel):\n    pass\n")
    (point,) = measure("direct", 10, packets=100, settings=[f"channel.fading={tmp_path / 'mine.py'}:Mine"]).points
    assert point.packet_error_interval == interval(point.packet_error_rate, 100)


@pytest.mark.parametrize("snr_db", [3, 10, 20])
def test_intervals_under_doppler_cover_the_truth(snr_db):
    """On the outage event itself, with the fewest packets that get an interval."""
    scenario, plan = load_scenario(None, ["channel.fading=doppler", "channel.doppler_hz=50"]), plan_of("direct")
    fade_packets, truth = _fade_packets(scenario, plan), 1 - np.exp(-THETA / 10 ** (snr_db / 10))
    packets, covered = math.ceil(10 * fade_packets), []
    for seed in range(200):
        channel, errors = Channel(["a", "b"], 1, 1.0, "doppler", 50, seed), _Errors(packets, fade_packets)
        fades = channel.variation(0, "a", "b", 0.0, plan.frame / plan.plan.band_rate, packets)
        for out in (np.abs(fades) ** 2 * 10 ** (snr_db / 10) < THETA).tolist():
            errors.add(out, out / 2)
        low, high = errors.intervals()[0]
        covered.append(low <= truth <= high)
    assert np.mean(covered) >= 0.95 and high - low < 0.4


def test_report_redraws_a_link_test(cli, tmp_path):
    folder = link("direct", [0, 30], packets=5, settings=["channel.fading=static"], out=tmp_path / "link").folder
    page = (folder / "report.html").read_bytes()
    (folder / "report.html").unlink()
    shutil.rmtree(folder / "figures")
    assert cli("report", folder).returncode == 0 and (folder / "report.html").read_bytes() == page
    assert (folder / "figures/packet_error_rate.pdf").is_file()
    (folder / "link.json").write_text('{"format": 1}')
    assert_refused(cli("report", folder), "link.json is not as")


def test_a_users_scheme_runs_without_theory(measure):
    (point,) = measure(f"{ROOT}/tests/outside/toy_relay.py:Selection", 5, packets=300).points
    one = 1 - np.exp(-THETA / 10**0.5)
    low, high = point.packet_error_interval
    assert low < one * (1 - (1 - one) ** 2) < high and point.theory is point.outage_rate is None


def test_bit_errors_are_those_of_the_best_guess():
    rng, slot = np.random.default_rng(2), SlotFormat(2225, CONVOLUTIONAL.rate_named("qpsk-1/2"))
    (sent,) = payloads_for(rng, slot)
    failed = slot.receive(through(rng, slot.modulate([sent]), 1.0))
    wrong = np.unpackbits(np.frombuffer(sent, np.uint8) ^ np.frombuffer(failed.guesses[0], np.uint8)).sum()
    assert failed.payloads == [None] and 0 < wrong < 300 and judge(sent, failed).bit_errors == wrong
    assert judge(sent, replace(failed, guesses=[])).bit_errors == 1024
    undetected = judge(sent, replace(failed, payloads=[bytes([sent[0] ^ 5]) + sent[1:]]))
    assert (undetected.lost, undetected.bit_errors) == (True, 2)


@pytest.mark.parametrize("loss", [0.003, 0.03, 0.5])
def test_intervals_cover_the_truth(loss):
    rng = np.random.default_rng(3)
    shares = (rng.random((500, 400)) < loss) * 0.5 * rng.random((500, 400)) ** 2
    bits = np.array([clustered_interval(row.sum(), row @ row, 400) for row in shares])
    packets = np.array([interval(np.mean(row > 0), 400) for row in shares])
    for (low, high), truth in ((bits.T, loss / 6), (packets.T, loss)):
        assert np.mean((low <= truth) & (truth <= high)) > 0.93
    assert loss < 0.5 or np.mean(bits[:, 1] - bits[:, 0]) < 4.4 * shares.mean(axis=1).std()


def test_ctrl_c_keeps_the_finished_points(tmp_path, no_charts):
    def interrupt(done, total):
        if done > 10:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        link("direct", [0, 5, 10], packets=10, out=tmp_path, progress=interrupt)
    kept = json.loads((tmp_path / "link.json").read_text())
    assert [point["snr_db"] for point in kept["points"]] == [0] and not kept["finished"]
    assert "stopped by Ctrl-C, with 1 of 3 points done" in (tmp_path / "report.html").read_text()


def test_a_beacon_that_is_never_heard_is_an_error_and_no_error_rate(measure):
    with pytest.raises(RunError, match="PR0 missed the beacon"):
        measure("direct", 10, packets=1, settings=["control.snr_db=-60"])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"protocols": "direct,xf"}, "--protocol xf"),
        ({"rate": "qpsk-9/8"}, "the rates are"),
        ({"snr_db": "0,nan"}, "--snr-db takes numbers"),
        ({"packets": 10**9}, "--packets should be"),
        ({"packet_bytes": 257, "settings": [CODE]}, "from 8 to 256"),
        ({"packet_bytes": 509}, "from 8 to 508"),
        ({"offsets_db": {"third": 1}}, "no link is named"),
        ({"settings": ["market.algorithm=proxy"]}, "does nothing in a link test"),
        ({"settings": ["relay.tau=0.3"]}, "amplify and forward needs"),
        ({"transmit": True}, "--transmit needs --lab"),
    ],
)
def test_bad_input_is_refused_before_a_folder_is_made(options, words, tmp_path):
    with pytest.raises(InputError, match=words):
        link(**options, out=tmp_path / "o")
    assert not (tmp_path / "o").exists()


def test_radios_need_leave_to_transmit(tmp_path):
    lab = tmp_path / "lab.toml"
    lab.write_text('format = 1\n[radios.one]\nprofile = "pluto"\naddress = "ip:127.0.0.1:1"\nroles = ["PT0", "PR0"]\n')
    with pytest.raises(InputError, match="add --transmit"):
        link("direct", lab=lab, out=tmp_path / "o")
    with pytest.raises(InputError, match=r"\[transmit\]"):
        link("direct", lab=lab, transmit=True, out=tmp_path / "o")
    assert not (tmp_path / "o").exists()


@pytest.mark.long
def test_virtual_radios_lose_what_the_simulation_loses_on_the_same_fades(measure, pluto_library):
    # The fades are the same but the noise is not, and a packet's EVM jumps by 10 dB when the relay just decodes it.
    # A median needs hundreds of packets to hold still.
    options = {"packets": 400, "offsets_db": {"direct": -5}, "seed": 4}
    radios, simulated = measure("df", 6, lab="virtual", **options), measure("df", 6, **options)
    (real,), (twin,) = radios.points, simulated.points
    assert radios.world == "simulated (virtual radios) with emulated fading"
    assert real.outage_rate == twin.outage_rate > 0.1
    assert real.packet_error_rate == pytest.approx(twin.packet_error_rate, abs=0.07)
    assert real.evm_db == pytest.approx(twin.evm_db, abs=0.7)
