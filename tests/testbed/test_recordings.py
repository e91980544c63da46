"""estimate and inspect, on other people's recordings."""

import csv
import json
import subprocess
import sys

import numpy as np
import pytest
import sigmf
from support.network import assert_refused, assert_sound

from relaylab.estimation import LinkWriter, read_capture
from relaylab.testbed import Cast, estimate, estimate_manifest, inspect, load_run, replay

POWDER_CAST = ("--primary", "hospital,bes", "--secondary", "smt,fm", "--secondary", "ustar,browning")


def rows_of(path):
    with path.open() as file:
        return list(csv.DictReader(file))


@pytest.mark.long
def test_powder_s_paths_replay_to_the_snrs_that_were_measured(shared, tmp_path):
    data = shared / "data/powder"
    survey = estimate_manifest(data / "manifest.csv", data / "pilot.cf32", tmp_path / "x.npz", sample_rate=250e3)
    with LinkWriter(tmp_path / "x.csv", per_sample=True) as writer:
        writer.write(survey.links)
    paths, table = (read_capture(tmp_path / name) for name in ("x.npz", "x.csv"))
    assert paths.snr_kind == "per_sample"
    assert paths.snapshots(table.nodes).snr_db == pytest.approx(table.snapshots().snr_db, abs=0.01, nan_ok=True)
    cast = Cast(primaries=[("hospital", "bes")], secondaries=[("smt", "fm"), ("ustar", "browning")])
    truths = []
    for name, level in (("x.csv", "model"), ("x.npz", "radio")):
        result = replay(tmp_path / name, {"air.symbol_rate": 250e3}, level=level, cast=cast, out=tmp_path / level)
        found = [(record["epoch"], one) for record in result.records() for one in record["estimates"]]
        truths.append({(epoch, one["tx"], one["rx"]): one["snr_db"] for epoch, one in found if one["snr_db"] > -8})
    assert len(truths[0]) >= 12 and truths[1] == pytest.approx(truths[0], abs=0.8)


def test_powder_from_recordings_to_leases(cli, shared, tmp_path):
    data = shared / "data/powder"
    cli("estimate", "--manifest", data / "manifest.csv", "--pilot", data / "pilot.cf32", "--out", "links.csv")
    reference = {row["file"]: float(row["snr_9_tap_fit_db"]) for row in rows_of(data / "reference.csv")}
    errors_db = [
        abs(float(ours["snr_db"] or "inf") - reference[entry["file"]])
        for entry, ours in zip(rows_of(data / "manifest.csv"), rows_of(tmp_path / "links.csv"), strict=True)
        if reference[entry["file"]] > 0
    ]
    print(f"POWDER: median error {np.median(errors_db):.2f} dB on {len(errors_db)} recordings")
    assert np.median(errors_db) <= 0.5
    summary = json.loads(cli("inspect", "links.csv", "--json").stdout)
    assert (summary["nodes"], summary["bands"], summary["rows"]) == (7, 1, 84)
    for level in ("model", "radio"):
        assert (
            json.loads(cli("replay", "links.csv", "--level", level, *POWDER_CAST, "--out", level, "--json").stdout)[
                "leased_share"
            ]
            == 1
        )
    assert_sound(load_run(tmp_path / "radio"))


def test_wifi_packets_are_found(shared):
    data, errors = shared / "data/wifi", []
    reference = rows_of(data / "reference.csv")
    for name in {row["file"] for row in reference}:
        found = estimate(data / name, data / "long_training.cf32", format="cs16", sample_rate=20e6).to_json()[
            "detections"
        ]
        for row in (row for row in reference if row["file"] == name):
            ours = min(found, key=lambda one: abs(one["sample"] - int(row["first_long_symbol_sample"])))
            theirs = (row[key] for key in ("first_long_symbol_sample", "cfo_hz", "snr_repeat_diff_db"))
            errors.append(np.abs(np.array([ours["sample"], ours["cfo_hz"], ours["snr_db"]]) - list(map(float, theirs))))
    share, medians = np.mean(np.array(errors)[:, 0] <= 3), np.median(errors, axis=0)
    print(f"Wi-Fi: {share:.0%} of {len(errors)} within 3 samples; median errors {medians.round(2)}")
    assert share >= 0.95 and all(medians <= [3, 3000, 3])


@pytest.mark.parametrize("pilot", ["wifi/long_training.cf32", "powder/pilot.cf32"])
def test_noise_alone_gives_no_detections(shared, tmp_path, pilot):
    np.random.default_rng(0).standard_normal(2_000_000, np.float32).tofile(tmp_path / "noise.cf32")
    assert estimate(tmp_path / "noise.cf32", shared / "data" / pilot).detections == ()


def test_a_known_position_offset_and_snr_are_recovered(cli, tmp_path):
    rng = np.random.default_rng(0)
    pilot, samples = np.exp(2j * np.pi * rng.random(500)), rng.standard_normal(20_000).view(complex) / np.sqrt(2)
    samples[4321:4821] += 10 ** (15 / 20) * pilot * np.exp(2j * np.pi * -0.01 * np.arange(500))
    for name, values in (("pilot.cf32", pilot), ("heard.cf32", samples)):
        values.astype(np.complex64).tofile(tmp_path / name)
    result = json.loads(cli("estimate", "heard.cf32", "--pilot", "pilot.cf32", "--sample-rate", 1e6, "--json").stdout)
    (found,) = result["detections"]
    assert (found["sample"], result["snr_kind"]) == (4321, "per_sample")
    assert found["cfo_hz"] == pytest.approx(-10_000, abs=50) and found["snr_db"] == pytest.approx(15, abs=0.6)


@pytest.mark.parametrize(
    ("name", "samples", "channels"),
    [
        ("estevez-nbiot/V16-beacon-NB-IoT-uplink", 512_000, 1),
        ("sdrminusminus/dmr_call_48k", 81_600, 1),
        ("sigmf-spec/sigmf_logo", 288_000, 2),
        ("iqengine-vita49/0x0", 1700, 1),
        ("iqengine-vita49/0x1", 400, 1),
        ("fsdr-blocks/test1", 2048, 1),
        ("sigmf-rs/sample", 16, 1),
    ],
)
def test_public_sigmf_files(shared, name, samples, channels):
    path = shared / "data/sigmf" / f"{name}.sigmf-meta"
    summary, datatype = inspect(path), json.loads(path.read_text())["global"]["core:datatype"]
    assert (summary.samples, summary.channels) == (samples, channels)
    kind, scale, middle = {"i16": ("<i2", 32768, 0), "f32": ("<f4", 1, 0), "u8": ("u1", 128, 128)}[
        datatype[1:].removesuffix("_le")
    ]
    values = (np.fromfile(path.with_suffix(".sigmf-data"), kind).astype(float) - middle) / scale
    power = (values.reshape(samples, channels, -1)[:, 0] ** 2).sum(axis=1).mean()
    assert summary.power_dbfs == pytest.approx(10 * np.log10(power), abs=0.05)
    assert ("past the end" in " ".join(summary.notes)) == name.endswith("0x1")


def test_the_sigmf_library_reads_the_same_power(shared):
    path = shared / "data/sigmf/estevez-nbiot/V16-beacon-NB-IoT-uplink.sigmf-meta"
    theirs = sigmf.fromfile(str(path)).read_samples()
    assert inspect(path).power_dbfs == pytest.approx(10 * np.log10(np.mean(np.abs(theirs) ** 2)), abs=0.01)


def test_metadata_without_its_data_and_raw_bytes_without_a_format_are_refused(cli, shared):
    assert_refused(cli("inspect", next((shared / "data/sigmf/sdrangel-meta-only").glob("*.sigmf-meta"))), "sigmf-data")
    assert_refused(cli("inspect", shared / "data/adsb/modes1.bin"), "--format")
    assert inspect(shared / "data/adsb/modes1.bin", format="cu8", sample_rate=2e6).samples == 356_868


@pytest.mark.long
def test_a_recording_larger_than_the_memory_allowed_is_streamed(tmp_path, size):
    """benchmarks/streaming.py measures the memory; here the process simply may not have more."""
    with (tmp_path / "huge.cf32").open("wb") as file:
        file.truncate(size(1, 10) << 30)
    code = (
        "import resource; resource.setrlimit(resource.RLIMIT_DATA, (500 << 20,) * 2)\n"
        f"from relaylab.testbed import inspect; print(inspect({str(tmp_path / 'huge.cf32')!r}).samples)"
    )
    assert (
        int(subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout) == size(1, 10) << 27
    )
