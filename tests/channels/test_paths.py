"""Captures of paths: the SNRs that they give, the air that they drive, and the paths that are fitted and written."""

import csv
import json
import zipfile

import numpy as np
import pytest
from support.network import BRIEF, assert_refused, assert_sound

from relaylab.channels.models import make_channel
from relaylab.channels.role_assignment import cast_capture
from relaylab.estimation import LinkRow, read_capture
from relaylab.estimation.captures.path_files import PathWriter
from relaylab.estimation.paths import fit_paths
from relaylab.nodes.pricing import formula_rates
from relaylab.sdr import Impairments
from relaylab.testbed import Cast, InputError, load_scenario, replay, sweep

pytestmark = pytest.mark.usefixtures("no_charts")
ONE = {"primaries": [("0", "1")], "secondaries": [("2", "3")]}
MUNICH = {"primaries": [("0", "1"), ("4", "5")], "secondaries": [("2", "3"), ("6", "7")]}


def saved(path, links, nodes=4):
    """`links` has, for each (tx, rx), its paths as (delay in seconds, amplitude over the noise at each step)."""
    count, steps = max(map(len, links.values())), np.size(next(iter(links.values()))[0][1])
    a, tau = np.zeros((nodes, 1, nodes, 1, count, steps), np.complex64), np.full((nodes, nodes, count), -1.0)
    for (tx, rx), paths in links.items():
        for place, (delay_s, gains) in enumerate(paths):
            a[rx, 0, tx, 0, place], tau[rx, tx, place] = np.multiply(gains, 10 ** (-95 / 20)), delay_s
    np.savez(path, a=a, tau=tau)
    return path


def leasing(second_hop):
    flat = np.ones(np.size(second_hop[0][1]))
    return {(0, 1): [(0, 0.6 * flat)], (0, 2): [(1e-7, 8 * flat)], (2, 1): second_hop, (2, 3): [(0, 10 * flat)]}


def snrs_db(capture):
    return {(row.time, str(row.band), row.tx, row.rx): row.snr_db for row in capture}


def estimates_of(result):
    return [(record["epoch"], one) for record in result.records() for one in record["estimates"]]


@pytest.fixture(scope="module")
def sionna(shared):
    with (shared / "data/ray-traced/reference.csv").open() as file:
        rows = list(csv.DictReader(file))
    offsets = sorted({float(row["offset_hz"]) for row in rows})
    return {
        (float(row["step"]), str(offsets.index(float(row["offset_hz"]))), row["tx"], row["rx"]): float(row["gain_db"])
        for row in rows
    }


def test_munich_is_sionna_s_own_response_on_both_bands(shared, sionna):
    ours = snrs_db(read_capture(shared / "data/ray-traced/munich.npz", -90, tx_dbm=3))
    errors_db = [abs(ours[key] - 93 - gain_db) for key, gain_db in sionna.items()]
    print(f"Munich: {max(errors_db):.3f} dB at worst, of {len(errors_db)}")
    assert len(errors_db) > 400 and max(errors_db) < 0.2 and np.median(errors_db) < 0.01


@pytest.mark.parametrize("level", ["model", "radio"])
def test_a_replay_of_munich_has_those_snrs(shared, sionna, tmp_path, level):
    cast, names = (
        Cast(**MUNICH, tx_dbm=-5),
        dict(zip(["PT0", "PR0", "ST0", "SR0", "PT1", "PR1", "ST1", "SR1"], "01234567", strict=True)),
    )
    settings = {"market.algorithm": "proxy", "frame.per_epoch": 2}
    result = replay(shared / "data/ray-traced/munich.npz", settings, level=level, cast=cast, out=tmp_path)
    pairs = [
        (one, sionna[epoch, str(one["band"]), names[one["tx"]], names[one["rx"]]] + 90)
        for epoch, one in estimates_of(result)
    ]
    errors_db = np.array([one["snr_db"] - wanted for one, wanted in pairs if -5 < wanted < 30])
    print(f"Munich at {level} level: {np.sqrt(np.mean(errors_db**2)):.2f} dB RMS, of {len(errors_db)}")
    assert len(errors_db) >= 30 and np.sqrt(np.mean(errors_db**2)) < (0.02 if level == "model" else 0.32)


def test_each_band_has_the_mean_power_at_its_own_offset(tmp_path):
    """Two equal paths 0.5 us apart cancel 1 MHz from the carrier, and add 2 MHz from it."""
    path = saved(tmp_path / "x.npz", leasing([(1e-6, 10), (1.5e-6, 10)]))
    ours = snrs_db(read_capture(path, offsets_hz=[1e6, 2e6], symbol_rate=400e3))
    wanted = 10 * np.log10(200 * (1 + np.array([-1, 1]) * np.sinc(0.2)))
    assert [ours[0, band, "2", "1"] for band in "01"] == pytest.approx(wanted, abs=1e-3)
    assert ours[0, "0", "1", "2"] is None


def test_echoes_reach_the_air_and_are_equalised(tmp_path):
    results = {}
    for name, paths in {"flat": [(0, 14.14)], "echo": [(0, 10), (4e-6, 10j)]}.items():
        path = saved(tmp_path / f"{name}.npz", leasing([(0, 10)]) | {(2, 3): paths})
        results[name] = result = replay(path, BRIEF, level="radio", cast=Cast(**ONE), out=tmp_path / name, epochs=2)
        assert_sound(result)
        own = [one["snr_db"] for _, one in estimates_of(result) if one["rx"] == "SR0"]
        assert own == pytest.approx([23] * 2, abs=0.6)
    # Equal paths two symbols apart leave a linear equaliser about 10 dB.
    assert 0.3 < results["echo"].secondary_goodput_bps / results["flat"].secondary_goodput_bps < 0.7


def test_paths_move_in_air_time_and_then_back(tmp_path):
    path = saved(tmp_path / "x.npz", leasing([(0, [10, 20j, 5])]))
    capture = cast_capture(path, load_scenario(None, BRIEF), Cast(**ONE, step_s=0.5), formula_rates)
    channel = make_channel(capture.scenario, capture.links)
    channel.next_block(0)
    snrs = [channel.snr(0, "ST0", "PR0", seconds) for seconds in (0, 0.25, 0.5, 1, 1.25, 2)]
    assert snrs == pytest.approx(np.square([10, 15, 20, 5, 12.5, 10]), rel=1e-3)
    delays = np.array([delay for delay, _ in channel.paths(0, "ST0", "PR0", Impairments(), 0)])
    weights = channel.path_variation(0, "ST0", "PR0", 0, 0, 0.25, 3)[np.argsort(delays)[len(delays) // 2]]
    assert np.angle(weights / weights[0]) == pytest.approx([0, np.pi / 4, np.pi / 2], abs=1e-3)


def test_nodes_follow_moving_paths(tmp_path):
    path = saved(tmp_path / "x.npz", leasing([(0, [10, 20, 30]), (1e-6, [3, 3j, -3])]))
    result = replay(path, BRIEF, level="radio", cast=Cast(**ONE, step_s=0.4), out=tmp_path / "run", epochs=6)
    hop = [one for _, one in estimates_of(result) if (one["tx"], one["rx"]) == ("ST0", "PR0")]
    assert np.ptp([one["true_db"] for one in hop]) > 4
    assert max(abs(one["snr_db"] - one["true_db"]) for one in hop) < 0.7
    assert any("a step in 0.4 s" in note for note in result.notes)


def test_a_sweep_takes_paths_but_not_other_bands(tmp_path):
    path = saved(tmp_path / "x.npz", leasing([(0, np.linspace(8, 12, 4))]))
    options = {"capture": path, "cast": Cast(**ONE), "runs": 2}
    for level in ("model", "radio"):
        swept = sweep(None, {"relay.protocol": ["af"]}, BRIEF, level=level, out=tmp_path / level, **options)
        assert next(row.mean for row in swept.rows if row.metric == "leased_share") == 1
    with pytest.raises(InputError, match="make a sweep for each"):
        sweep(None, {"air.symbol_rate": [1e5, 2e5]}, BRIEF, out=tmp_path / "other", **options)


def test_the_first_antennas_are_taken_and_places_may_be_apart(cli, tmp_path):
    a = np.full((3, 2, 2, 4, 1, 1), 1, np.complex64)
    a[:, 0, :, 0, 0, 0] = 10 ** ((np.array([[-4, 20], [-30, 21], [15, -30]]) - 95) / 20)
    np.savez(tmp_path / "x.npz", a=a, tau=np.zeros(a.shape[:5]))
    assert_refused(cli("inspect", "x.npz"), "2 transmitters and 3 receivers", "--apart")
    summary = json.loads(cli("inspect", "x.npz", "--apart", "--json").stdout)
    assert summary["nodes"] == 5 and "Of 4 sending and 2 receiving antennas, the first were taken." in summary["notes"]
    assert_refused(cli("replay", "x.npz", "--apart"), "tx1+rx2")
    assert_refused(
        cli("replay", "x.npz", "--apart", "--primary", "tx0,rx0", "--secondary", "tx1,rx1"), "must also hear"
    )
    cast = Cast(primaries=[("tx0", "rx0")], secondaries=[("tx1+rx2", "rx1")], apart=True)
    found = estimates_of(replay(tmp_path / "x.npz", level="model", cast=cast, out=tmp_path / "run"))
    assert {(one["tx"], one["rx"]): one["snr_db"] for _, one in found} == pytest.approx(
        {("PT0", "PR0"): -4, ("PT0", "ST0"): 15, ("ST0", "PR0"): 20, ("ST0", "SR0"): 21}, abs=0.01
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda a, tau: {"a": a[..., 0], "tau": tau}, "must be complex, [rx, antenna"),
        (lambda a, tau: {"a": np.abs(a), "tau": tau}, "must be complex"),
        (lambda a, tau: {"a": a, "tau": tau[:2]}, "seconds of shape (4, 4, 1)"),
        (lambda a, tau: {"a": a, "tau": tau * 1e9}, "a delay in seconds"),
        (lambda a, tau: {"a": a, "tau": -tau / 1e6}, "a delay in seconds"),
        (lambda a, tau: {"a": a * np.nan, "tau": tau}, "a finite gain"),
        (lambda a, tau: {"a": a * 0, "tau": tau}, "no path between two nodes"),
        (lambda a, tau: {"a": np.array([print], object), "tau": tau}, "not a whole NumPy archive of numbers"),
        (lambda a, tau: {"a": a, "tau": tau, "format": 2}, "upgrade it"),
        (lambda a, tau: {"a": a, "tau": tau, "format": 1}, "nodes does not fit a"),
    ],
)
def test_a_bad_file_is_refused_by_its_cause(cli, tmp_path, change, cause):
    np.savez(tmp_path / "bad.npz", **change(**np.load(saved(tmp_path / "x.npz", leasing([(0, 10)])))))
    assert_refused(cli("inspect", "bad.npz"), cause)


def test_a_file_is_refused_by_its_size_before_it_is_unpacked(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("relaylab.estimation.captures.path_files.MAX_PATH_BYTES", 1 << 20)
    with zipfile.ZipFile(tmp_path / "x.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.npy", bytes(2 << 20))
        archive.writestr("tau.npy", b"")
    assert_refused(cli("inspect", "x.npz"), "1 MiB")


def test_paths_too_far_apart_for_the_air_are_refused(tmp_path):
    path = saved(tmp_path / "x.npz", leasing([(0, 10), (1e-4, 10)]))
    with pytest.raises(InputError, match="50 symbols apart"):
        replay(path, BRIEF, level="radio", cast=Cast(**ONE), out=tmp_path / "run")


@pytest.mark.parametrize("paths", [[(0, 1)], [(0, 1), (3.25, 0.5j)], [(0, 0.4), (2.5, -1), (7, 0.2 + 0.2j)]])
def test_a_fit_finds_the_paths_and_no_others(paths):
    rng, frequencies = np.random.default_rng(4), np.fft.fftfreq(4096)
    pilot = np.exp(2j * np.pi * rng.random(2000))
    response = sum(gain * np.exp(-2j * np.pi * frequencies * (12 + delay)) for delay, gain in paths)
    heard = np.fft.ifft(np.fft.fft(pilot, 4096) * response)[:2032] + 0.1 * rng.standard_normal(4064).view(complex)
    delays_s, gains = np.transpose(fit_paths(heard * np.exp(0.02j * np.pi * np.arange(2032)), pilot, 0.01, 16, 1e6))
    assert delays_s.real * 1e6 == pytest.approx([delay for delay, _ in paths], abs=0.13)
    assert gains / np.sqrt(2000) == pytest.approx([gain for _, gain in paths], abs=0.03)


def test_written_paths_give_back_their_snrs_and_shapes_and_can_be_added_to(tmp_path):
    readings = [
        (LinkRow(10, "roof", "hall", 0, 12.5), [(0, 1), (2e-6, 0.5j)]),
        (LinkRow(10, "hall", "roof", 0, None), []),
        (LinkRow(20, "roof", "hall", 0, 7), [(0, 3)]),
        (LinkRow(20, "roof", "door", 1, -2), [(0, 1), (1e-6, -1)]),
    ]
    for part in (readings[:2], readings[2:]):
        writer = PathWriter(tmp_path / "x.npz", 250e3)
        for reading in part:
            writer.add(*reading)
        writer.write()
    wanted = {(10, "0", "roof", "hall"): 12.5, (20, "0", "roof", "hall"): 7}
    wanted |= {(time, "1", "roof", "door"): -2 for time in (10, 20)}
    heard = {key: snr_db for key, snr_db in snrs_db(read_capture(tmp_path / "x.npz")).items() if snr_db is not None}
    assert heard == pytest.approx(wanted, abs=1e-4)
    stored = np.load(tmp_path / "x.npz")
    first, second = stored["a"][1, 0, 2, 0, :, 0]
    assert second / first == pytest.approx(0.5j) and stored["tau"][1, 0, 2, 0].tolist() == [0, 2e-6]
    with pytest.raises(ValueError, match="at this symbol rate"):
        PathWriter(tmp_path / "x.npz", 125e3)
