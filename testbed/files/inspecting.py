"""What a recording or a link capture holds."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...common.errors import InputError
from ...estimation import LinkCapture, read_capture
from ...estimation.captures.path_files import holds_paths
from ...sdr.iq import Recording, open_recording
from ...sdr.iq.finding import is_raw, shows_its_type

_TABLES = (".csv", ".tsv", ".txt", ".k7", ".xlsx", ".xls", ".ods")


@dataclass(frozen=True)
class RecordingSummary:
    format: str
    datatype: str
    samples: int
    channels: int
    sample_rate: float | None
    seconds: float | None
    frequency_hz: float | None
    """Of the first capture."""
    power_dbfs: float | None
    """Mean power of the first channel, integer full scale being 1; None if it is silent."""
    peak_dbfs: float | None
    captures: int
    annotations: int
    notes: tuple[str, ...]

    def to_json(self) -> dict[str, Any]:
        return {"kind": "iq", **asdict(self)}


@dataclass(frozen=True)
class CaptureSummary:
    format: str
    nodes: int
    bands: int
    rows: int
    node_names: tuple[str, ...]
    band_names: tuple[str, ...]
    snapshots: int
    seconds: float
    """From the first row to the last."""
    snr_kind: str
    min_snr_db: float
    median_snr_db: float
    max_snr_db: float
    measured: int
    """With `filled` and `absent`: how many values of all snapshots, bands and links are of each kind."""
    filled: int
    absent: int
    notes: tuple[str, ...]

    def to_json(self) -> dict[str, Any]:
        return {"kind": "capture", **asdict(self)}


def inspect(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    sample_rate: float | None = None,
    noise_dbm: float = -95,
    tx_dbm: float = 0,
    apart: bool | None = None,
    columns: Mapping[str, str] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> RecordingSummary | CaptureSummary | dict[str, Any]:
    """Describes IQ, a link capture, or a run folder (as a dict). `progress` gets (samples done, all)."""
    path = Path(path)
    if os.path.isfile(path / "run.json") or (path.name == "run.json" and path.is_file()):
        return _run(path if path.is_dir() else path.parent)
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder without a run.json; name a run folder, a recording or a capture")
    # Raw IQ of an unknown type should be asked for its type, not for a CSV header.
    may_be_raw = format or not {suffix.lower() for suffix in path.suffixes[-2:]} & set(_TABLES)
    if columns or holds_paths(path) or not (shows_its_type(path) or (may_be_raw and is_raw(path))):
        summary = _capture(read_capture(path, noise_dbm, columns=columns, tx_dbm=tx_dbm, apart=apart))
        idle = [flag for flag, value in (("--format", format), ("--sample-rate", sample_rate)) if value is not None]
        return replace(summary, notes=(*summary.notes, *(f"{flag} does not apply to a link capture." for flag in idle)))
    with open_recording(path, format, sample_rate) as recording:
        return _recording(recording, progress)


def _capture(capture: LinkCapture) -> CaptureSummary:
    readings = capture._readings
    low, middle, high = np.nanpercentile(readings.snr_db, [0, 50, 100]).round(2).tolist()
    return CaptureSummary(
        format=capture.format,
        nodes=len(capture.nodes),
        bands=len(capture.bands),
        rows=capture.rows,
        node_names=capture.nodes,
        band_names=capture.bands,
        snapshots=len(capture.times),
        seconds=round(float(np.ptp(readings.time)), 6),
        snr_kind=capture.snr_kind,
        min_snr_db=low,
        median_snr_db=middle,
        max_snr_db=high,
        notes=capture.notes,
        **capture.counts,
    )


def _recording(recording: Recording, progress: Callable[[int, int], None] | None) -> RecordingSummary:
    energy, peak, done, broken = 0.0, 0.0, 0, 0
    for block in recording.blocks(1 << 16):
        with np.errstate(over="ignore", invalid="ignore"):
            power = block.real**2 + block.imag**2
            total = float(power.sum())
        # Single precision is twice as fast, and enough unless the values are extreme or broken.
        if not 1e-25 < total < 1e30 and block.any():
            power = np.abs(block[np.isfinite(block)].astype(np.complex128)) ** 2
            total, broken = float(power.sum()), broken + len(block) - len(power)
        energy, peak, done = energy + total, max(peak, float(power.max(initial=0))), done + len(block)
        if progress:
            progress(done, recording.samples)
    notes = list(recording.notes)
    if broken:
        notes.append(f"Samples that are not finite numbers were left out of the power: {broken:,}.")
    if peak > 1e4 and not recording._doubt:
        notes.append(
            "The values lie far above a full scale of 1. They may be a converter's counts, which is no harm to SNRs."
        )
    if not energy:
        notes.append("The first channel is silent." if recording.samples else "The file holds no samples.")
    if recording.checksum_matches() is False:
        notes.append("The data does not match its core:sha512: it was changed or damaged after it was described.")
    return RecordingSummary(
        format=recording.format,
        datatype=recording.datatype,
        samples=recording.samples,
        channels=recording.channels,
        sample_rate=recording.sample_rate,
        seconds=_seconds(recording),
        frequency_hz=recording.segments[0].frequency_hz if recording.segments else None,
        power_dbfs=round(10 * math.log10(energy / (done - broken)), 3) if energy else None,
        peak_dbfs=round(10 * math.log10(peak), 3) if energy else None,
        captures=len(recording.segments),
        annotations=len(recording.annotations),
        notes=tuple(notes),
    )


def _seconds(recording: Recording) -> float | None:
    if not (rate := recording.sample_rate):
        return None
    if all(segment.sample_rate in (None, rate) for segment in recording.segments):
        return recording.samples / rate
    starts = [0, *(min(segment.sample_start, recording.samples) for segment in recording.segments), recording.samples]
    rates = [rate, *(segment.sample_rate or rate for segment in recording.segments)]
    return float(np.sum(np.diff(starts) / rates))


def _run(path: str | os.PathLike[str]) -> dict[str, Any]:
    # These load the whole testbed, which a recording does not need.
    from ...results.store import LEDGER, LINKS, Census, coverage, read_info
    from ...results.summary import load_run

    folder = Path(path)
    info, result = read_info(folder), load_run(folder).to_json()
    shown = ("world", "status", "epochs", "leased_share", "primary_bits", "secondary_bits", "air_seconds")
    faults = Census.of(folder).shortfall, *(coverage(folder, name).shortfall for name in (LINKS, LEDGER))
    return {
        "kind": "run",
        **{key: result[key] for key in shown},
        **{key: info.get(key) for key in ("seed", "started", "software")},
        "files": sorted(entry.name + "/" * entry.is_dir() for entry in folder.iterdir()),
        "notes": [f"This run {fault}" for fault in faults if fault],
    }
