"""A stated type is believed. Absurd bytes are refused, a plain sign of another type is noted, and no more."""

import json
import struct

import numpy as np
import pytest
from support.iq_files import CONTAINERS, TYPES, pairs_of, write

from relaylab.sdr.iq import RecordingError, open_recording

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
def test_one_signal_in_every_container_and_type(tmp_path, size, container):
    for seed in range(size(1, 20)):
        for kind in CONTAINERS[container][0]:
            rng = np.random.default_rng([seed, *container.encode(), *kind.encode()])
            pairs, meant = pairs_of(signal(rng, rng.choice(SHAPES), rng.uniform(-24, -12)), kind)
            samples, notes = read(write(tmp_path, container, pairs, kind), kind)
            assert same(samples, meant) and "said to hold" not in notes, (seed, kind)
            for file in tmp_path.iterdir():
                file.unlink()


def verdict(path, format):
    """The refusal, or else the notes, having checked that the type was believed."""
    try:
        with open_recording(path, format) as recording:
            assert recording.samples == path.stat().st_size // (2 * np.dtype(TYPES[format][0]).itemsize)
            return " ".join(recording.notes)
    except RecordingError as error:
        return f"refused: {error}"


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
    assert same(samples, meant) and not notes


@pytest.mark.parametrize(
    ("kind", "scale", "said", "refused"),
    [
        ("cf64", 1, "cf32", True),
        ("cf64", 2048, "cf32", False),
        ("cf32", 2048, "cf64", True),
        ("cf32", 1, "cf64", True),
        ("cf32_be", 1, "cf32", True),
        ("cf32", 1, "cs16", False),
        ("cf32", 1, "cu8", False),
        ("cs16", 1, "cf32", True),
        ("cu8", 1, "cf32", True),
        ("cs16", 1, "cs8", False),
        ("ci16_be", 1, "cs16", False),
        ("cs8", 1, "cs16", False),
        ("cs8", 1, "cu8", False),
        ("cu8", 1, "cs8", False),
        ("cs16", 1, "sc16q11", False),
    ],
)
@pytest.mark.parametrize("silence", [0, 600_000])
def test_the_likelier_type_is_named_and_not_taken(tmp_path, kind, scale, said, refused, silence):
    samples = np.r_[np.zeros(silence), signal(np.random.default_rng(1), "noise", -20) * scale]
    pairs_of(samples.round() if scale > 1 else samples, kind)[0].tofile(tmp_path / "x.bin")
    found = verdict(tmp_path / "x.bin", said)
    assert f"if it is {kind}," in found and found.startswith("refused") == refused


def test_an_impossible_power_is_named(tmp_path):
    np.save(tmp_path / "x.npy", signal(np.random.default_rng(1), "tone", 300).astype(np.complex64))
    assert "no radio gives a peak" in read(tmp_path / "x.npy")[1]


def test_real_recordings_under_every_format(tmp_path, shared, size):
    """POWDER's floats are a few dozen levels of a converter."""
    powder = sorted((shared / "data/powder/iq").glob("*.cf32"))
    files = [(path, "cf32") for path in powder[:: size(12, 1)]] + [(shared / "data/adsb/modes1.bin", "cu8")]
    for source, kind in files:
        (path := tmp_path / "x.bin").write_bytes(source.read_bytes())
        dtype, scale, middle = TYPES[kind]
        meant = (np.fromfile(path, dtype).astype(float) - middle).view(complex) / scale
        samples, notes = read(path, kind)
        assert same(samples, meant) and not notes, source.name
        for format in {"cf32", "cf64", "cs16", "cs8", "cu8"} - {kind}:
            assert f"if it is {kind}," in verdict(path, format), (source.name, format)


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


@pytest.mark.parametrize("scale", [1, 1 / 2048])
@pytest.mark.parametrize("on", [500, 1000, 1400])
@pytest.mark.parametrize("strength", [100, 1000, 30_000])
def test_round_doubles_with_bursts_far_above_the_noise(tmp_path, scale, on, strength):
    rng = np.random.default_rng(2)
    bursts = strength * np.exp(2j * np.pi * rng.random(20_000)) * (np.arange(20_000) % 2000 < on)
    samples = scale * (bursts + 1.5 * rng.standard_normal(40_000).view(complex)).round()
    samples.tofile(tmp_path / "x.bin")
    got, notes = read(tmp_path / "x.bin", "cf64")
    assert same(got, samples) and not notes and "if it is cf64," in verdict(tmp_path / "x.bin", "cf32")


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


@pytest.mark.parametrize("steps", [3, 6, 10])
def test_weak_unsigned_noise_is_no_carrier_in_wider_numbers(tmp_path, steps):
    pairs_of(steps / 128 * np.random.default_rng(7).standard_normal(8192).view(complex), "cu8")[0].tofile(
        tmp_path / "x.bin"
    )
    assert "if it is cu8," in verdict(tmp_path / "x.bin", "cs16")


@pytest.mark.parametrize("steps", [0.5, 0.7, 1, 2, 10])
def test_weak_signed_bytes_read_as_unsigned_are_noted(tmp_path, steps):
    (steps * np.random.default_rng(1).standard_normal(8192)).round().astype("i1").tofile(tmp_path / "x.bin")
    assert "if it is cs8," in verdict(tmp_path / "x.bin", "cu8") and not verdict(tmp_path / "x.bin", "cs8")


def test_a_computed_pulse_is_not_absurd(tmp_path):
    time = np.arange(40_000)
    (np.exp(-(((time - 20_000) / 300) ** 2)) * np.exp(0.1j * time)).tofile(tmp_path / "x.bin")
    assert not verdict(tmp_path / "x.bin", "cf64")


def test_24_bits_in_32_keep_their_places(tmp_path):
    numbers = (np.random.default_rng(1).standard_normal(4000) * 2**20).astype("<i4") << 8
    form = struct.pack("<IHHIIHH", 16, 1, 2, 48000, 384000, 8, 24)
    (tmp_path / "x.wav").write_bytes(
        b"RIFF\0\0\0\0WAVEfmt " + form + b"data" + struct.pack("<I", 16000) + numbers.tobytes()
    )
    assert same(read(tmp_path / "x.wav")[0], (numbers / 2**31).view(complex))


def test_what_a_recorder_left_empty_in_sigmf_is_not_known(tmp_path):
    np.zeros(8, np.complex64).tofile(tmp_path / "x.sigmf-data")
    about = {"core:datatype": "cf32_le", "core:dataset": "", "core:extensions": ["antenna"]}
    captures = [{"core:sample_start": 0, "core:frequency": ""}, {"core:sample_start": 4, "core:frequency": np.nan}]
    (tmp_path / "x.sigmf-meta").write_text(json.dumps({"global": about, "captures": captures, "annotations": {}}))
    with open_recording(tmp_path / "x.sigmf-meta") as recording:
        assert recording.samples == 8 and [one.frequency_hz for one in recording.segments] == [None, None]
