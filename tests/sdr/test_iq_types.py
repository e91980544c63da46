"""A file is read right whatever --format says, or the doubt is named; and a right type is not doubted."""

import numpy as np
import pytest
from support.iq_files import CONTAINERS, TYPES, pairs_of, write

from relaylab.sdr.iq import RecordingError, open_recording

FORMATS = (None, *TYPES, "ci24", "cu32", "cf64_be", "rf32", "ri16", "ru8", "sigmf", "wav")
SHAPES = ("noise", "tone", "symbols", "shaped", "bursts")


def signal(rng, shape, level_db, count=4096):
    """As a receiver gives it: with noise, and a little off centre."""
    noise = rng.standard_normal(2 * count).view(complex) / 2**0.5
    symbols, turn = 1j ** (rng.integers(4, size=count) + 0.5), np.exp(1j * rng.uniform(-0.3, 0.3) * np.arange(count))
    wanted = {
        "noise": noise[::-1],
        "tone": turn,
        "symbols": symbols,
        "shaped": np.convolve(np.kron(symbols[: count // 4], [2, 0, 0, 0]), np.hanning(9) / 3**0.5, "same") * turn,
        "bursts": noise[::-1] * (np.arange(count) % 1024 < 400),
    }[shape]
    return 10 ** (level_db / 20) * (wanted + 0.1 * noise + 0.02)


def read(path, format=None):
    with open_recording(path, format) as recording:
        return recording.read(0, recording.samples), " ".join(recording.notes)


def same(samples, meant):
    return samples.shape == meant.shape and np.allclose(samples, meant, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("container", CONTAINERS)
def test_one_signal_in_every_container_and_type_under_every_format(tmp_path, size, container):
    right = named = 0
    for seed in range(size(1, 20)):
        for kind in CONTAINERS[container][0]:
            rng = np.random.default_rng([seed, *container.encode(), *kind.encode()])
            pairs, meant = pairs_of(signal(rng, rng.choice(SHAPES), rng.uniform(-24, -12)), kind)
            path = write(tmp_path, container, pairs, kind)
            assert same(read(path, kind)[0], meant)
            for format in FORMATS:
                case = seed, kind, format
                try:
                    samples, notes = read(path, format)
                except RecordingError as error:
                    samples, notes = np.empty(0), str(error)
                if same(samples, meant):
                    right += 1
                elif container == "text" and format in TYPES and format != kind:
                    # Text has no scale of its own, so the numbers are on the one that was asked for.
                    _, scale, middle = TYPES[format]
                    assert same(samples, (pairs - float(middle)) / scale @ [1, 1j]) or "full scale" in notes, case
                elif container.startswith("raw") and (kind, format) == ("sc16q11", "cs16") and not notes:
                    # The same bytes are a true cs16 recording, 24 dB weaker.
                    assert same(16 * samples, meant), case
                else:
                    assert "--format" in notes, case
                    named += 1
            for file in tmp_path.iterdir():
                file.unlink()
    print(f"{container}: {right} right, {named} with the doubt named")


@pytest.mark.parametrize("kind", TYPES)
def test_a_right_type_is_never_overruled_or_doubted(tmp_path, size, kind):
    rng, path = np.random.default_rng([16, *kind.encode()]), tmp_path / f"x.{kind}"
    for _ in range(size(2, 20)):
        for shape in SHAPES:
            for level_db in (-70, -50, -40, -30, -20, -10, -6, -3):
                pairs, meant = pairs_of(signal(rng, shape, level_db, int(rng.choice([64, 256, 4096]))), kind)
                pairs.tofile(path)
                samples, notes = read(path)
                assert same(samples, meant) and not notes, (shape, level_db, len(pairs), notes)


@pytest.mark.parametrize("kind", TYPES)
def test_what_is_made_to_be_sent_is_not_doubted(tmp_path, kind):
    rng, time, path = np.random.default_rng(3), np.arange(2048), tmp_path / f"x.{kind}"
    made = {
        "BPSK": rng.choice([-1.0, 1.0], 2048) + 0j,
        "QPSK": rng.choice([-1.0, 1.0], (2048, 2)) @ [1, 1j],
        "16-QAM": rng.choice([-1, -1 / 3, 1 / 3, 1], (2048, 2)) @ [1, 1j],
        "keyed": rng.choice([0.0, 1.0], 2048) + 0j,
        "chirp": np.exp(1j * np.pi * time**2 / 2048),
        "tone": np.exp(2j * np.pi * time / 16),
        "real": np.cos(0.1234 * time) + 0j,
        "ramp": time / 2048 * (1 + 1j),
        "pulse": np.exp(-(((time - 1024) / 100) ** 2)) * np.exp(0.3j * time),
    }
    for name, samples in made.items():
        for amplitude in (127 / 128, 0.7071, 0.5, 0.25, 0.03):
            pairs, meant = pairs_of(amplitude * samples, kind)
            pairs.tofile(path)
            got, notes = read(path)
            assert same(got, meant) and not notes, (name, amplitude, notes)


@pytest.mark.parametrize("kind", ["cu8", "cs8", "cs16"])
@pytest.mark.parametrize("level_db", [0, 6, 12, 30, 80])
def test_a_clipped_recording_keeps_its_type(tmp_path, kind, level_db):
    pairs, meant = pairs_of(signal(np.random.default_rng(5), "noise", level_db), kind)
    pairs.tofile(tmp_path / "x.bin")
    samples, notes = read(tmp_path / "x.bin", kind)
    assert same(samples, meant) and (not notes or "clipped" in notes)


@pytest.mark.parametrize(
    ("kind", "scale", "said", "likelier"),
    [
        ("cf64", 1, "cf32", "cf64"),
        ("cf64", 2048, "cf32", "cf64"),
        ("cf32", 2048, "cf64", "cf32"),
        ("cf32", 1, "cs16", "cf32"),
        ("cf32", 1, "cu8", "cf32"),
        ("cs16", 1, "cf32", "cs16"),
        ("cs8", 1, "cu8", "cs8"),
        ("cu8", 1, "cs8", "cu8"),
        ("cs16", 1, "sc16q11", "cs16"),
    ],
)
@pytest.mark.parametrize("silence", [0, 600_000])
def test_the_likelier_type_is_read_and_named(tmp_path, kind, scale, said, likelier, silence):
    samples = np.r_[np.zeros(silence), signal(np.random.default_rng(1), "noise", -20) * scale]
    pairs, meant = pairs_of(samples.round() if scale > 1 else samples, kind)
    pairs.tofile(tmp_path / "x.bin")
    got, notes = read(tmp_path / "x.bin", said)
    assert same(got, meant) and f"read as {likelier};" in notes
    with open_recording(tmp_path / "x.bin", f"{said}:exact") as forced:
        assert forced.samples == pairs.nbytes // (2 * np.dtype(TYPES[said][0]).itemsize) and not forced.notes


def test_an_impossible_power_is_named(tmp_path):
    np.save(tmp_path / "x.npy", signal(np.random.default_rng(1), "tone", 300).astype(np.complex64))
    assert "no radio gives a peak of +30" in read(tmp_path / "x.npy")[1]


def test_real_recordings_under_every_format(tmp_path, shared, size):
    """POWDER's floats are a few dozen levels of a converter."""
    powder = sorted((shared / "data/powder/iq").glob("*.cf32"))
    files = [(path, "cf32") for path in powder[:: size(12, 1)]] + [(shared / "data/adsb/modes1.bin", "cu8")]
    for source, kind in files:
        (path := tmp_path / "x.bin").write_bytes(source.read_bytes())
        dtype, scale, middle = TYPES[kind]
        meant = (np.fromfile(path, dtype).astype(float) - middle).view(complex) / scale
        for format in TYPES:
            samples, notes = read(path, format)
            assert same(samples, meant) and bool(notes) == (format != kind), (source.name, format, notes)


@pytest.mark.parametrize("kind", ["cs8", "cu8", "cs16", "cf32", "cf64"])
def test_lopsided_strong_and_offset_signals_keep_their_type(tmp_path, kind):
    rng = np.random.default_rng(8)
    noise, bits = rng.standard_normal(8192).view(complex) / 2**0.5, rng.choice([-1.0, 1.0], (4096, 2))
    made = [0.5 * (bits[:, 0] * np.exp(1j * turn) + level * noise) for turn in (0, 0.17) for level in (0.03, 0.1, 0.3)]
    made += [0.92 * bits @ [1, 1j] + 0.05 * noise, np.convolve(bits @ [1, 1j], [0.02, 0.95, 0.02], "same")]
    made += [(41 + 41j + 5 * noise) / TYPES[kind][1], (1 + 1j) * 0.3 + 0.01 * noise]
    for number, samples in enumerate(made):
        pairs, meant = pairs_of(samples, kind)
        for container in ("raw, named", "sigmf"):
            assert same(read(write(tmp_path, container, pairs, kind))[0], meant), number


@pytest.mark.parametrize("scale", [1, 0.5, 0.5**0.5, 0.3, 2**14])
@pytest.mark.parametrize("axes", [[1, 1j], [1, 0]])
def test_a_pilot_of_bare_symbols_in_another_type(tmp_path, scale, axes):
    pilot = scale * np.random.default_rng(4).choice([-1.0, 1.0], (256, 2)) @ np.array(axes, complex)
    pilot.tofile(tmp_path / "x.cf32")
    assert same(read(tmp_path / "x.cf32")[0], pilot)
    pilot.astype(np.complex64).tofile(tmp_path / "x.cs16")
    assert same(read(tmp_path / "x.cs16")[0], pilot)


@pytest.mark.parametrize("scale", [1, 1 / 2048])
@pytest.mark.parametrize("on", [500, 1000, 1400])
@pytest.mark.parametrize("strength", [100, 1000, 30_000])
def test_round_doubles_with_bursts_far_above_the_noise(tmp_path, scale, on, strength):
    rng = np.random.default_rng(2)
    bursts = strength * np.exp(2j * np.pi * rng.random(20_000)) * (np.arange(20_000) % 2000 < on)
    samples = scale * (bursts + 1.5 * rng.standard_normal(40_000).view(complex)).round()
    samples.tofile(tmp_path / "x.bin")
    for said in ("cf64", "cf32", "cs16"):
        got, notes = read(tmp_path / "x.bin", said)
        assert same(got, samples) and bool(notes) == (said != "cf64"), said


def carriers(noise, count=4096):
    """On a shared clock a carrier stands still or drifts, at any phase, bare or keyed."""
    rng = np.random.default_rng(9)
    keyings = {
        "bare": 1,
        "BPSK": rng.choice([-1, 1], count),
        "QPSK": 1j ** rng.integers(4, size=count),
        "on and off": np.repeat(rng.integers(2, size=64), count // 64),
    }
    for name, keying in keyings.items():
        for degrees in (0, 10, 34, 90, 135, 200, 270):
            for drift in (0, 0.3):
                phase = np.radians(degrees) + drift * np.arange(count) / count
                samples = 0.5 * keying * np.exp(1j * phase) + noise * rng.standard_normal(2 * count).view(complex)
                yield (name, degrees, drift), samples


@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.parametrize("noise", [0.01, *(pytest.param(one, marks=pytest.mark.long) for one in (0.005, 0.03))])
def test_a_carrier_without_an_offset_keeps_its_type(tmp_path, kind, noise):
    for case, samples in carriers(noise):
        pairs, meant = pairs_of(samples, kind)
        pairs.tofile(tmp_path / "x.bin")
        got, notes = read(tmp_path / "x.bin", kind)
        assert same(got, meant) and not notes, (case, notes)


@pytest.mark.parametrize(
    ("kind", "said"), [("cf32", "cf64"), ("cf32", "cs16"), ("cf64", "cf32"), ("cs16", "cs8"), ("cs8", "cs16")]
)
def test_a_carrier_in_another_type_is_doubted(tmp_path, kind, said):
    for case, samples in carriers(0.01):
        pairs_of(samples, kind)[0].tofile(tmp_path / "x.bin")
        assert kind in read(tmp_path / "x.bin", said)[1], case


@pytest.mark.parametrize(("kind", "said"), [("cs16", "cu8"), ("cs16", "cs8"), ("cs8", "cu8"), ("cu8", "cs8")])
@pytest.mark.parametrize("amplitude", [0.5, 0.7, 0.9])
def test_a_strong_constant_envelope_shows_its_type(tmp_path, kind, said, amplitude):
    rng = np.random.default_rng(6)
    for steps in (np.full(4096, 0.1234), np.repeat(rng.choice([-0.3, 0.3], 512), 8)):
        samples = amplitude * np.exp(1j * steps.cumsum()) + 0.02 * rng.standard_normal(8192).view(complex)
        pairs, meant = pairs_of(samples, kind)
        pairs.tofile(tmp_path / "x.bin")
        got, notes = read(tmp_path / "x.bin", kind)
        assert same(got, meant) and not notes
        assert kind in read(tmp_path / "x.bin", said)[1]


@pytest.mark.parametrize("steps", [3, 6, 10])
def test_weak_unsigned_noise_is_no_carrier_in_wider_numbers(tmp_path, steps):
    pairs, meant = pairs_of(steps / 128 * np.random.default_rng(7).standard_normal(8192).view(complex), "cu8")
    pairs.tofile(tmp_path / "x.bin")
    got, notes = read(tmp_path / "x.bin", "cs16")
    assert same(got, meant) and "read as cu8" in notes


def test_a_very_clean_carrier_is_no_pair_of_bytes(tmp_path):
    for case, samples in carriers(0.0004):
        if not case[-1]:
            pairs_of(samples, "cs16")[0].tofile(tmp_path / "x.bin")
            assert not read(tmp_path / "x.bin", "cs16")[1] and "cs16" in read(tmp_path / "x.bin", "cs8")[1], case
