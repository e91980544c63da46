"""What each container says beside its samples, and what cannot be read."""

import gzip
import hashlib
import io
import json
import pickle
import struct
import subprocess
import time
from datetime import datetime
from itertools import product

import numpy as np
import pandas
import pytest
import scipy.io
import sigmf
from support.flowgraphs import GNURADIO
from support.iq_files import CONTAINERS, RATE, chunk, gnuradio_header, pairs_of, sdriq, sigmf_meta, wav, write

from relaylab.sdr.iq import RecordingError, SigmfWriter, open_recording

NOISE = 0.05 * np.random.default_rng(0).standard_normal(4096).view(complex)
PAIRS, MEANT = pairs_of(NOISE, "cs16")


def opened(path, data=None, format=None, channel=0):
    if data is not None:
        path.write_bytes(data)
    with open_recording(path, format) as recording:
        return recording, recording.read(0, recording.samples, channel), " ".join(recording.notes)


def tuning(recording):
    return recording.sample_rate, recording.segments[0].frequency_hz if recording.segments else None


@pytest.mark.parametrize(
    ("name", "kind", "rate", "frequency"),
    [
        ("gqrx_20240101_120000_434000000_1200000_fc.raw", "cf32", 1.2e6, 434e6),
        ("gqrx_20240101_120000_434000000_1200000_fc.raw.gz", "cf32", 1.2e6, 434e6),
        ("g001_433.92M_250k.cu8", "cu8", 250e3, 433.92e6),
        ("G012_868M_1024K.CS16", "cs16", 1024e3, 868e6),
        ("door_915MHz_2.4Msps.cs8", "cs8", 2.4e6, 915e6),
        ("RTL-SDR-20250510_080358-433_92MHz-1MSps-1MHz.complex16s", "cs8", 1e6, 433.92e6),
        ("HackRF-2_412GHz-500KSps-2MHz.complex", "cf32", 500e3, 2.412e9),
        ("x.complex16u", "cu8", None, None),
        ("x.complex32s", "cs16", None, None),
        ("x.complex32u", "cu16", None, None),
        ("x.sc16q11", "sc16q11", None, None),
        ("lte_20MHz.cf32", "cf32", None, None),
        ("first_10k.cf32", "cf32", None, None),
    ],
)
def test_what_a_name_says_is_taken_and_told(tmp_path, name, kind, rate, frequency):
    pairs, meant = pairs_of(NOISE, kind)
    data = gzip.compress(pairs.tobytes()) if name.endswith(".gz") else pairs.tobytes()
    recording, samples, notes = opened(tmp_path / name, data)
    assert np.allclose(samples, meant) and tuning(recording) == (rate, frequency)
    assert ("file's name" in notes) == (rate is not None)


def test_a_header_outranks_the_name(tmp_path):
    assert tuning(opened(tmp_path / "g001_433.92M_250k.wav", wav(PAIRS))[0]) == (RATE, 433.92e6)


def test_wav_chunks_after_the_samples_and_a_stale_length(tmp_path):
    xml = '<?xml version="1.0"?><SDR-XML-Root><Definition RadioCenterFreq="7100000"/></SDR-XML-Root>'
    whole = wav(PAIRS, after=chunk(b"auxi", xml.encode("utf-16-le")) + chunk(b"LIST", b"INFO1"))
    recording, samples, notes = opened(tmp_path / "x.wav", whole)
    assert np.array_equal(samples, MEANT) and tuning(recording) == (RATE, 7.1e6) and "SDR Console" in notes
    _, samples, notes = opened(tmp_path / "x.wav", wav(PAIRS[:100]) + PAIRS[100:].tobytes())
    assert np.array_equal(samples, MEANT) and "400 bytes" in notes
    _, samples, notes = opened(tmp_path / "x.wav", wav(PAIRS) + b"TAG" + bytes(125))
    assert np.array_equal(samples, MEANT) and "128 bytes" in notes
    _, samples, notes = opened(tmp_path / "x.wav", wav(PAIRS, 8)[:-400])
    assert np.array_equal(samples, MEANT[:-100]) and "present were read" in notes


def test_a_format_that_does_not_apply_or_overrides_is_told(tmp_path):
    _, samples, notes = opened(tmp_path / "x.wav", wav(PAIRS), "cf32")
    assert np.array_equal(samples, MEANT) and "--format cf32 does not apply" in notes
    assert not opened(tmp_path / "x.wav", format="cs16")[2]
    pairs, meant = pairs_of(NOISE, "cs8")
    _, samples, notes = opened(tmp_path / "x.wav", wav(pairs), "cs8")
    assert np.array_equal(samples, meant) and "own type, cu8, was overridden" in notes
    _, samples, notes = opened(tmp_path / "x.wav")
    assert np.array_equal(samples, (pairs.view(np.uint8) / 128 - 1) @ [1, 1j]) and "if it is cs8" in notes


def test_sdriq_of_24_bits(tmp_path):
    pairs = (np.c_[NOISE.real, NOISE.imag] * 2**23).round().astype("<i4")
    recording, samples, notes = opened(tmp_path / "x.sdriq", sdriq(pairs, 24))
    assert np.allclose(samples, NOISE, atol=2e-7) and tuning(recording) == (RATE, 435e6) and not notes
    assert recording.segments[0].datetime.startswith("2023-11-14T22:13:20")


def test_gnuradio_file_of_a_killed_sink(tmp_path):
    data = gnuradio_header(PAIRS[:1000]) + PAIRS[:1000].tobytes() + gnuradio_header(PAIRS, 0) + PAIRS[1000:].tobytes()
    _, samples, notes = opened(tmp_path / "x.dat", data)
    assert np.array_equal(samples, MEANT) and "no length" in notes


@pytest.mark.parametrize("order", "CF")
def test_arrays_of_two_channels_either_way_round(tmp_path, order):
    both = np.array([NOISE, 2 * NOISE[::-1]])
    for array in (both, both.T):
        np.save(tmp_path / "x.npy", np.array(array, order=order))
        scipy.io.savemat(tmp_path / "x.mat", {"rx": array})
        for name in ("x.npy", "x.mat"):
            recording, samples, notes = opened(tmp_path / name, channel=1)
            assert recording.channels == 2 and np.allclose(samples, both[1]) and "2 channels" in notes


def test_a_flat_array_is_real_until_it_is_said_to_alternate(tmp_path):
    np.save(tmp_path / "x.npy", PAIRS.ravel())
    recording, _, notes = opened(tmp_path / "x.npy")
    assert recording.samples == 2 * len(MEANT) and "give --format cs16" in notes
    assert np.array_equal(opened(tmp_path / "x.npy", format="cs16")[1], MEANT)
    np.save(tmp_path / "x.npy", PAIRS.view([("re", "<i2"), ("im", "<i2")]).ravel())
    assert np.array_equal(opened(tmp_path / "x.npy")[1], MEANT)
    np.save(tmp_path / "x.npy", PAIRS.astype(np.int64))
    assert np.array_equal(opened(tmp_path / "x.npy")[1], MEANT * 2**15)


@pytest.mark.parametrize("name", ["x.mat", "x.npz"])
def test_variables_are_chosen_or_named(tmp_path, name):
    path = tmp_path / name
    save = (lambda **held: scipy.io.savemat(path, held)) if name == "x.mat" else lambda **held: np.savez(path, **held)
    save(t=np.arange(9.0), iq=NOISE, Fs=1e6, center_frequency=915e6, note="roof")
    recording, samples, notes = opened(path)
    assert (
        np.allclose(samples, NOISE) and tuning(recording) == (1e6, 915e6) and "Fs" in notes and "not read: t" in notes
    )
    save(I=NOISE.real, Q=NOISE.imag)
    assert np.allclose(opened(path)[1], NOISE)
    save(tx=NOISE[:64], rx=NOISE)
    with pytest.raises(RecordingError, match=f"tx, rx; name one, as in .*{name}/rx"):
        opened(path)
    assert np.allclose(opened(path / "tx")[1], NOISE[:64])


def test_a_matlab_struct(tmp_path):
    scipy.io.savemat(tmp_path / "x.mat", {"capture": {"data": NOISE, "SampleRate": 1e6}})
    recording, samples, _ = opened(tmp_path / "x.mat")
    assert np.allclose(samples, NOISE) and recording.sample_rate == 1e6


@pytest.mark.parametrize(
    "text",
    [
        "0.5,-0.25\n-0.125,1e-2\n",
        "I,Q\r\n0.5,-0.25\r\n-0.125,0.01",
        "Q;I\n-0,25;0,5\n0,01;-0,125\n",
        '"real","imag"\n"0,5","-0,25"\n"-0,125","0,01"\n',
        "# made by savetxt\n0.5 -0.25\n\n-0.125\t0.01\n",
        ",I,Q\n0,0.5,-0.25\n1,-0.125,0.01\n",
        "Time (s),I (V),Q (V)\n0,0.5,-0.25\n1e-6,-0.125,0.01\n",
        "0,0.5,-0.25\n1,-0.125,0.01\n",
        "Roof, on 1 May\nGain 30\n0.5,\u22120.25\n\u22120.125,0.01\n",
        "Roof\n,\nQ,I\n-0.25,0.5\n0.01,-0.125\n",
        "0.5-0.25i\n-0.125+0.01i\n",
        "0.5 - 0.25i\n-0.125 + 0.01i\n",
        " (0.5+-0.25j)\n (-0.125+1e-2j)\n",
        "0.5-0.25i,-0.125+0.01i\n",
        "timestamp,iq\n1700000000.000001,0.5-0.25j\n1700000000.000002,-0.125+0.01j\n",
        "0,0.5-0.25j,30\n1,-0.125+0.01j,30\n",
        "Roof capture\n0.5,-0.25\n-0.125,0.01\n",
        "Frequency,2400000000\n0.5,-0.25\n-0.125,0.01\n",
        "tx_i,tx_q,I,Q\n1,1,0.5,-0.25\n1,-1,-0.125,0.01\n",
        "t,iq\n0+0i,0.5-0.25i\n1+0i,-0.125+0.01i\n",
        "I0,Q0\n0.5,-0.25\n-0.125,0.01\n",
        "rssi,rx_q,rx_i\n-70,-0.25,0.5\n-71,0.01,-0.125\n",
        "0.5,-0.25\n#NOTE! moved the antenna\n-0.125,0.01\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_iq_as_text(tmp_path, text, encoding):
    assert np.allclose(opened(tmp_path / "x.csv", text.encode(encoding))[1], [0.5 - 0.25j, -0.125 + 0.01j])


def test_long_text_and_a_bad_line_deep_in_it(tmp_path):
    samples = np.tile(NOISE, 30)
    (tmp_path / "x.csv").write_text(",".join(f"{z.real:.9f}{z.imag:+.9f}i" for z in samples) + "\n")
    assert np.allclose(opened(tmp_path / "x.csv")[1], samples)
    lines = [f"{z.real:.9f},{z.imag:.9f}" for z in samples]
    assert np.allclose(opened(tmp_path / "x.csv", "\n".join(lines).encode())[1], samples)
    lines[60_000] = "#N/A,0.5"
    with pytest.raises(RecordingError, match="line 60,001: '#N/A"):
        opened(tmp_path / "x.csv", "\n".join(lines).encode())
    lines[60_000] = "0.5"
    with pytest.raises(RecordingError, match=r"line 60,001: '0\.5' is not 2 numbers"):
        opened(tmp_path / "x.csv", "\n".join(lines).encode())


def test_sigmf_beside_an_array_and_extensions(tmp_path):
    np.save(tmp_path / "x.npy", NOISE.astype(np.complex64))
    recording, samples, _ = opened(tmp_path / "x.sigmf-meta", sigmf_meta("cf32", **{"core:dataset": "x.npy"}))
    assert np.allclose(samples, NOISE) and recording.sample_rate == RATE
    PAIRS.tofile(tmp_path / "y.sigmf-data")
    for optional in (True, False):
        extensions = {"core:extensions": [{"name": "acme", "version": "1.0.0", "optional": optional}]}
        assert ("acme" in opened(tmp_path / "y.sigmf-meta", sigmf_meta("cs16", **extensions))[2]) != optional


@pytest.mark.parametrize(
    ("head", "named"),
    [
        (b"\x89HDF\r\n\x1a\n", "HDF5"),
        (b"MATLAB 7.3 MAT-file".ljust(512) + b"\x89HDF\r\n\x1a\n", "-v7"),
        (b"\x28\xb5\x2f\xfd", "zstd -d"),
        (b"fLaC\0", "not WAV"),
        (pickle.dumps(NOISE), "pickle"),
        (b"time,tx,rx,band,snr\n" + b"0,a,b,1,5\n" * 2000, "text, not IQ"),
    ],
    ids=range(6),
)
@pytest.mark.parametrize("format", [None, "cf32", "cu8"])
def test_what_cannot_be_read_is_named_whatever_the_format(tmp_path, head, named, format):
    with pytest.raises(RecordingError, match=named):
        opened(tmp_path / "x.cs16", head + PAIRS.tobytes(), format)


def test_zstd_beside_sigmf_and_pickled_arrays_are_named(tmp_path):
    (tmp_path / "x.sigmf-data.zst").write_bytes(b"\x28\xb5\x2f\xfd" + PAIRS.tobytes())
    with pytest.raises(RecordingError, match="zstd"):
        opened(tmp_path / "x.sigmf-meta", sigmf_meta("cs16"))
    np.save(tmp_path / "x.npy", np.array([{"iq": NOISE}]))
    with pytest.raises(RecordingError, match="object"):
        opened(tmp_path / "x.npy")


def test_sizes_past_the_stated_limits_are_refused(tmp_path):
    scipy.io.savemat(file := io.BytesIO(), {"iq": NOISE})
    heads = {"1 GiB, the limit for arrays": file.getvalue(), "1 GiB, the limit for IQ as text": b"1,2\n" * 9999}
    for limit, head in (heads | {"4 GiB, the limit for gzip": gzip.compress(np.tile(NOISE, 9).tobytes())}).items():
        with (tmp_path / "x.cf32").open("wb") as large:
            large.write(head)
            large.truncate(5 << 30)
        with pytest.raises(RecordingError, match=limit):
            opened(tmp_path / "x.cf32")


@pytest.mark.parametrize("container", CONTAINERS)
def test_a_damaged_file_is_read_or_refused_by_name(tmp_path, size, container):
    rng, kind = np.random.default_rng([*container.encode()]), CONTAINERS[container][0][0]
    path = write(tmp_path, container, pairs_of(NOISE[:64], kind)[0], kind)
    whole = path.read_bytes()
    for _ in range(size(40, 2000)):
        data = bytearray(whole[: rng.integers(len(whole))] if rng.random() < 0.3 else whole)
        for place in rng.integers(min(len(whole), 300), size=rng.integers(3)):
            data[place : place + 1] = struct.pack("B", rng.choice([0, 1, 127, 255, rng.integers(256)]))
        try:
            recording, samples, _ = opened(path, data, kind)
        except RecordingError as error:
            assert str(tmp_path) in str(error)
        else:
            assert len(samples) == recording.samples


def test_our_sigmf_is_dated_and_has_its_checksum(tmp_path, monkeypatch):
    monkeypatch.setattr(time, "time", lambda: 1_700_000_000.0)
    with SigmfWriter(tmp_path / "x", 1000) as writer:
        writer.append(NOISE[:500], index=7000)
        writer.append(NOISE[500:], index=9250)
        assert "core:sha512" not in json.loads((tmp_path / "x.sigmf-meta").read_text())["global"]
    theirs = sigmf.fromfile(str(tmp_path / "x"))
    theirs.validate()
    stored = json.loads((tmp_path / "x.sigmf-meta").read_text())["global"]["core:sha512"]
    assert stored == hashlib.sha512(NOISE.astype("<c8").tobytes()).hexdigest()
    dates = [datetime.fromisoformat(capture["core:datetime"]).timestamp() for capture in theirs.get_captures()]
    assert dates == [1_699_999_999.5, 1_700_000_001.75]


META_SINK = """
import sys
import numpy as np, pmt
from gnuradio import blocks, gr

def tuned(at, hz):
    return gr.tag_utils.python_to_tag((at, pmt.intern("rx_freq"), pmt.from_double(hz), pmt.PMT_NIL))

source = blocks.vector_source_c(np.fromfile("sent.cf32", np.complex64), False, 1, [tuned(0, 915e6), tuned(1200, 916e6)])
extra = pmt.dict_add(pmt.make_dict(), pmt.intern("gains"), pmt.init_f32vector(3, [1, 2, 3]))
sink = blocks.file_meta_sink(8, "x.dat", 1e6, 1, blocks.GR_FILE_FLOAT, True, 500, extra, sys.argv[1] == "True")
graph = gr.top_block()
graph.connect(source, sink)
graph.run()
sink.close()
"""


@pytest.mark.parametrize("detached", [False, True])
@pytest.mark.long
def test_files_from_gnuradio_itself(tmp_path, need, detached):
    need((GNURADIO / "grcc").exists(), "GNU Radio in .gnuradio or $RELAYLAB_GNURADIO (see CONTRIBUTING.md)")
    NOISE.astype(np.complex64).tofile(tmp_path / "sent.cf32")
    subprocess.run([GNURADIO / "python", "-c", META_SINK, str(detached)], cwd=tmp_path, check=True, timeout=120)
    recording, samples, notes = opened(tmp_path / "x.dat")
    assert np.array_equal(samples, NOISE.astype(np.complex64)) and recording.sample_rate == 1e6 and not notes
    assert [(each.sample_start, each.frequency_hz) for each in recording.segments] == [(0, 915e6), (1200, 916e6)]


@pytest.mark.parametrize(
    "save",
    [
        lambda path: pandas.DataFrame(np.c_[NOISE.real, NOISE.imag]).to_csv(path, index=False),
        lambda path: pandas.DataFrame(np.c_[NOISE.real, NOISE.imag]).to_csv(path),
        lambda path: pandas.Series(NOISE).to_csv(path, index=False),
        lambda path: pandas.Series(NOISE).to_csv(path),
        lambda path: np.savetxt(path, np.c_[np.arange(len(NOISE)) / 1e6, NOISE], delimiter=",", header="time,iq"),
        lambda path: np.savetxt(path, [NOISE], delimiter=",", header="Roof capture", comments=""),
        lambda path: pandas.DataFrame({"ch0": NOISE, "ch1": -NOISE}).to_csv(path),
        lambda path: np.savetxt(path, np.c_[NOISE.imag, NOISE.real], header="Q,I"),
    ],
)
def test_text_from_pandas_and_numpy(tmp_path, save):
    save(tmp_path / "x.csv")
    assert np.allclose(opened(tmp_path / "x.csv")[1], NOISE)


def test_columns_that_are_not_i_and_q(tmp_path):
    np.savetxt(tmp_path / "x.txt", np.c_[np.abs(NOISE), np.angle(NOISE)], header="magnitude,phase")
    with pytest.raises(RecordingError, match="not IQ"):
        opened(tmp_path / "x.txt")
    for heading, separator in product(("mag deg", "Freq(Hz) Level(dBm)", "Magnitude 1 Phase 1"), "\t,"):
        table = np.c_[np.abs(NOISE), np.angle(NOISE)]
        np.savetxt(tmp_path / "x.txt", table, delimiter=separator, header=heading, comments="")
        with pytest.raises(RecordingError, match="not IQ"):
            opened(tmp_path / "x.txt")
    for count in (50, 2048):
        np.savetxt(tmp_path / "x.txt", [NOISE.real[:count], NOISE.imag[:count]])
        with pytest.raises(RecordingError, match="transpose"):
            opened(tmp_path / "x.txt")
    np.save(tmp_path / "x.npy", np.c_[np.arange(len(NOISE)) / 1e6, NOISE.real])
    assert "column of times" in opened(tmp_path / "x.npy")[2]


def test_text_with_two_channels(tmp_path):
    table = np.c_[NOISE.real, NOISE.imag, NOISE.imag, -NOISE.real]
    np.savetxt(tmp_path / "x.csv", table, delimiter=",", header="ch0_re,ch0_im,ch1_re,ch1_im", comments="")
    _, samples, notes = opened(tmp_path / "x.csv", channel=1)
    assert np.allclose(samples, -1j * NOISE) and "2 channels" in notes


@pytest.mark.parametrize("name", ["cal", "None"])
def test_i_and_q_are_paired_past_an_index_and_a_short_pair(tmp_path, name):
    short = {"I": np.ones(8), "Q": np.ones(8)}
    scipy.io.savemat(tmp_path / "x.mat", {"I": NOISE.real, "Q": NOISE.imag, "i": np.arange(len(NOISE)), name: short})
    assert np.allclose(opened(tmp_path / "x.mat")[1], NOISE)


@pytest.mark.parametrize(
    ("columns", "named"),
    [
        ((1.7e9 + np.arange(len(NOISE)) / 1e6, NOISE.real), "column of times"),
        ((1e20 * NOISE.real, 1e20 * NOISE.imag), "no radio gives a peak"),
        (((2048 + 2048 * NOISE.real).round(), (2048 + 2048 * NOISE.imag).round()), "If they are unsigned"),
    ],
)
def test_text_is_doubted_too(tmp_path, columns, named):
    np.savetxt(tmp_path / "x.txt", np.transpose(columns))
    assert named in opened(tmp_path / "x.txt")[2]


def test_the_advice_names_what_may_be_the_samples(tmp_path):
    path = tmp_path / "x.mat"
    scipy.io.savemat(path, {"rx": NOISE, "bits": np.ones(4 * len(NOISE))})
    with pytest.raises(RecordingError, match=r"as in \S+/rx or \S+/bits$"):
        opened(path)
    pairs = [{"I": sign * NOISE.real, "Q": sign * NOISE.imag} for sign in (1, -1)]
    scipy.io.savemat(path, {"rx": np.array(pairs)})
    with pytest.raises(RecordingError, match=r"as in \S+/rx-1$"):
        opened(path)
    assert np.allclose(opened(path / "rx-1")[1], NOISE) and np.allclose(opened(path / "rx-2")[1], -NOISE)


def test_the_long_array_is_the_recording(tmp_path):
    path = tmp_path / "x.mat"
    scipy.io.savemat(path, {"I": NOISE.real, "Q": NOISE.imag, "pilot": NOISE[:64], "fs": 1e6, "old": {"fs": 5e3}})
    recording, samples, _ = opened(path)
    assert np.allclose(samples, NOISE) and recording.sample_rate == 1e6
    scipy.io.savemat(path, {"t": np.arange(2048.0), "rx": np.array([{"iq": NOISE}, {"iq": -NOISE}])})
    with pytest.raises(RecordingError, match="name one"):
        opened(path)
    assert np.allclose(opened(path / "rx-2.iq")[1], -NOISE)


def test_wav_files_joined_or_with_floats_called_integers(tmp_path):
    assert "Another WAV file" in opened(tmp_path / "x.wav", 2 * wav(PAIRS))[2]
    _, samples, notes = opened(tmp_path / "x.wav", wav(pairs_of(NOISE, "cf32")[0].view("<i4")))
    assert "if it is cf32" in notes and not np.allclose(samples, NOISE)
