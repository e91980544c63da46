"""IQ files, above all the ordinary ones that have broken other tools."""

import io
import json
import tarfile
import wave
from itertools import product

import numpy as np
import pytest
import sigmf
from hypothesis import given
from hypothesis import strategies as st

from relaylab.sdr.iq import RecordingError, SigmfWriter, open_recording

VALUES = np.array([0.5, -0.25, -1.0, 0.125, 0.0, 0.75, -0.5, 0.25])
SAMPLES = VALUES.view(complex)
DATATYPES = [
    f"{kind}{form}{order}"
    for kind, form, order in product("cr", ("f32", "f64", "i32", "i16", "u32", "u16", "i8", "u8"), ("_le", "_be", ""))
    if (form[1:] == "8") == (order == "")
]


def encode(datatype):
    letter, bits = datatype[1], int(datatype[2:].split("_")[0])
    values = VALUES if letter == "f" else (VALUES + (letter == "u")) * 2 ** (bits - 1)
    return values.astype(f"{'>' if datatype.endswith('be') else '<'}{letter}{bits // 8}").tobytes()


def write(folder, data, name="x", captures=({"core:sample_start": 0},), **fields):
    about = {"core:version": "1.0.0", "core:sample_rate": 1e6} | {f"core:{key}": value for key, value in fields.items()}
    (folder / f"{name}.sigmf-meta").write_text(json.dumps({"global": about, "captures": captures, "annotations": []}))
    (folder / f"{name}.sigmf-data").write_bytes(data)
    return folder / f"{name}.sigmf-meta"


def read(path, *arguments, channel=0):
    with open_recording(path, *arguments) as recording:
        samples = recording.read(0, recording.samples, channel)
        assert np.array_equal(samples, np.concatenate([samples[:0], *recording.blocks(3, channel)]), equal_nan=True)
        return samples, " ".join(recording.notes)


@pytest.mark.parametrize("datatype", DATATYPES)
def test_every_sigmf_datatype(tmp_path, datatype):
    samples, _ = read(write(tmp_path, encode(datatype), datatype=datatype))
    assert samples == pytest.approx(SAMPLES if datatype[0] == "c" else VALUES, abs=0.006 if "u8" in datatype else 1e-4)


@pytest.mark.parametrize(
    ("name", "datatype"), [("cf32", "cf32_le"), ("cs16", "ci16_le"), ("cs8", "ci8"), ("cu8", "cu8")]
)
def test_raw_files_by_suffix_or_by_option(tmp_path, name, datatype):
    for path in (tmp_path / f"x.{name}", tmp_path / "x.raw"):
        path.write_bytes(encode(datatype))
    assert read(tmp_path / f"x.{name}")[0] == pytest.approx(SAMPLES, abs=0.006)
    assert read(tmp_path / "x.raw", name)[0] == pytest.approx(SAMPLES, abs=0.006)
    with pytest.raises(RecordingError, match="--format"):
        read(tmp_path / "x.raw")


def test_headers_between_captures_dots_in_the_name_and_a_nanosecond_date(tmp_path):
    data, when = encode("ci16_le"), "2024-03-25T10:00:00.123456789Z"
    captures = [
        {"core:sample_start": 0, "core:header_bytes": 3, "core:datetime": when},
        {"core:sample_start": 2, "core:header_bytes": 5},
    ]
    path = write(tmp_path, b"abc" + data[:8] + b"hello" + data[8:], "run.2.4GHz", captures, datatype="ci16_le")
    assert read(path)[0] == pytest.approx(SAMPLES) and read(tmp_path / "run.2.4GHz")[0] == pytest.approx(SAMPLES)


def test_channels_are_interleaved(tmp_path):
    path = write(tmp_path, encode("cf32_le"), datatype="cf32_le", num_channels=2)
    assert read(path, channel=1)[0] == pytest.approx(SAMPLES[1::2])


@pytest.mark.parametrize(("name", "mode"), [("x.sigmf", "w"), ("x.sigmf.gz", "w:gz")])
def test_an_archive(tmp_path, name, mode):
    (tmp_path / "inside").mkdir()
    write(tmp_path / "inside", encode("ci16_le"), datatype="ci16_le")
    with tarfile.open(tmp_path / name, mode) as archive:
        archive.add(tmp_path / "inside", "x")
    assert read(tmp_path / name)[0] == pytest.approx(SAMPLES)


def test_complex64_called_cf64_is_refused(tmp_path):
    data = np.random.default_rng(0).standard_normal(4000, np.float32).tobytes()
    with pytest.raises(RecordingError, match="cf32"):
        read(write(tmp_path, data, datatype="cf64_le"))


def test_half_a_sample_at_the_end_is_left_out_and_mentioned(tmp_path):
    samples, notes = read(write(tmp_path, encode("ci16_le") + b"\1\0", datatype="ci16_le"))
    assert samples == pytest.approx(SAMPLES) and "part of a sample" in notes


def write_wav(path, datatype):
    with wave.open(str(path), "wb") as file:
        file.setparams((2, 1 if datatype == "cu8" else 2, 48_000, 0, "NONE", ""))
        file.writeframes(encode(datatype))
    return path


@pytest.mark.parametrize("datatype", ["cu8", "ci16_le"])
def test_iq_in_wav(tmp_path, datatype):
    assert read(write_wav(tmp_path / "x.wav", datatype))[0] == pytest.approx(SAMPLES, abs=0.006)


def test_what_is_written_is_valid_sigmf_at_every_moment(tmp_path):
    with SigmfWriter(tmp_path / "x", 1e6) as writer:
        for number in range(400):
            writer.append(SAMPLES, index=10 * number, frequency_hz=915e6, label="slot", fields={"epoch": number})
            if number % 130 == 0:
                sigmf.fromfile(str(tmp_path / "x")).validate()
    theirs = sigmf.fromfile(str(tmp_path / "x"))
    assert len(theirs.get_annotations()) == 400 and theirs.read_samples(1596, 4) == pytest.approx(SAMPLES)


@given(st.sampled_from(["x.sigmf-meta", "x.wav", "x.sigmf"]), st.data())
def test_arbitrary_bytes_are_a_recording_or_a_typed_error(tmp_path_factory, name, data):
    folder = tmp_path_factory.mktemp("mangled")
    meta = write(folder, encode("ci16_le"), datatype="ci16_le", num_channels=1)
    write_wav(folder / "x.wav", "ci16_le")
    with tarfile.open(folder / "x.sigmf", "w", format=tarfile.USTAR_FORMAT) as archive:
        for file in (meta, meta.with_suffix(".sigmf-data")):
            archive.addfile(*_member(file))
    whole = (folder / name).read_bytes()[:2048]
    at, noise = data.draw(st.integers(0, len(whole))), data.draw(st.binary(max_size=8))
    (folder / name).write_bytes(whole[:at] + noise + whole[at + data.draw(st.sampled_from([len(noise), 0, 9999])) :])
    try:
        assert read(folder / name)[0].dtype == np.complex64
    except RecordingError as error:
        assert name[:2] in str(error)


def _member(file):
    info = tarfile.TarInfo(file.name)
    info.size = file.stat().st_size
    return info, io.BytesIO(file.read_bytes())
