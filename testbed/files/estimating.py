"""SNR from a known waveform in recordings, one at a time or many into a link capture."""

import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ...common.errors import InputError
from ...common.logs import Progress
from ...common.text import MAX_TEXT_BYTES
from ...estimation import Detection, LinkRow, LinkWriter
from ...estimation.captures.headings import LINK_SPELLINGS, Columns, open_table
from ...estimation.captures.path_files import PathWriter, is_for_paths
from ...estimation.captures.reader import name_in
from ...estimation.captures.table import read_table
from ...estimation.captures.times import read_times
from ...estimation.links import plain_cell
from ...estimation.paths import Fitted, fit_paths
from ...sdr.iq import Recording, RecordingError, open_recording
from ...sdr.iq.finding import shows_its_type

if TYPE_CHECKING:
    from ...estimation import PilotFinder


_COLUMNS = ("file", "time", "tx", "rx", "band")
_SPELLINGS = LINK_SPELLINGS | {"file": ("file", "filename", "path", "recording")}


@dataclass(frozen=True)
class Entry:
    line: int
    file: Path
    time: float
    tx: str
    rx: str
    band: str


def read_manifest(path: str | os.PathLike[str], columns: Columns | None = None) -> tuple[list[Entry], list[str]]:
    """Its rows, with file names taken from the manifest's own folder, and notes on what was left out."""
    name = os.fspath(path)
    with open_table(name, MAX_TEXT_BYTES, _SPELLINGS, columns) as sheet:
        if sheet.header is None:
            raise InputError(f"{name} has no header line; a manifest is CSV under {','.join(_COLUMNS)}")
        table = read_table(sheet, _COLUMNS[:-1])

    def file_in(cell: str) -> Path:
        if not (written := plain_cell(cell)):
            raise ValueError("is empty; every row names a recording")
        file = Path(path).parent / written
        # A manifest typed on Windows separates folders with backslashes.
        return file if os.path.exists(file) else Path(path).parent / written.replace("\\", "/")

    def column(part: str) -> list[str]:
        names = table.parse(part, name_in)
        return [names[code] for code in table.columns[part].codes]

    paths = table.parse("file", file_in)
    files = [paths[code] for code in table.columns["file"].codes]
    times, lines = read_times(table).tolist(), table.lines.tolist()
    bands = column("band") if "band" in table.columns else ["all"] * len(lines)
    rows = zip(lines, files, times, column("tx"), column("rx"), bands, strict=True)
    return [Entry(*row) for row in rows], table.notes


AnyPath = str | os.PathLike[str]
SnrKind = Literal["per_sample", "es_n0"]

_MAX_PILOT_FILE_SAMPLES = 1 << 22
# Of 262,144 samples each.
_MIRRORED_BLOCKS = 64
_SLIDES = (
    "This pilot, as any plain chirp, can hardly tell a delay from a carrier offset. "
    "The SNR holds, but position and offset may be wrong together."
)


@dataclass(frozen=True)
class Estimate:
    """Every occurrence of a pilot in one recording."""

    detections: tuple[Detection, ...]
    snr_kind: SnrKind
    """Per sample while the pilot is on, unless a symbol rate was given."""
    sample_rate: float | None
    notes: tuple[str, ...]

    def cfo_hz(self, detection: Detection) -> float | None:
        """None if the sample rate is unknown."""
        return None if self.sample_rate is None else round(detection.cfo * self.sample_rate, 2)

    def to_json(self) -> dict[str, Any]:
        return {
            "detections": [asdict(found) | {"cfo_hz": self.cfo_hz(found)} for found in self.detections],
            "snr_kind": self.snr_kind,
            "sample_rate": self.sample_rate,
            "notes": list(self.notes),
        }


@dataclass(frozen=True)
class Survey:
    """One link reading for each recording of a manifest; `snr_db` is None where the pilot was not found."""

    links: tuple[LinkRow, ...]
    snr_kind: SnrKind
    notes: tuple[str, ...]

    def to_json(self) -> dict[str, Any]:
        links = [asdict(link) for link in self.links]
        return {"links": links, "snr_kind": self.snr_kind, "notes": list(self.notes)}


def estimate(
    recording: AnyPath,
    pilot: AnyPath,
    *,
    format: str | None = None,
    sample_rate: float | None = None,
    pilot_format: str | None = None,
    channel: int = 0,
    max_cfo_hz: float | None = None,
    symbol_rate: float | None = None,
    swap_iq: bool = False,
    progress: Progress | None = None,
) -> Estimate:
    """Finds the waveform in the file `pilot` in a recording of any size. `progress` gets (samples done, all)."""
    search = _Search(pilot, pilot_format, format, sample_rate, channel, max_cfo_hz, symbol_rate, swap_iq)
    result = search.run(recording, progress)
    return replace(result, notes=(*result.notes, *search.pilot_notes))


def estimate_manifest(
    manifest: AnyPath,
    pilot: AnyPath,
    out: AnyPath | None = None,
    *,
    format: str | None = None,
    sample_rate: float | None = None,
    pilot_format: str | None = None,
    channel: int = 0,
    max_cfo_hz: float | None = None,
    symbol_rate: float | None = None,
    swap_iq: bool = False,
    columns: Mapping[str, str] | None = None,
    progress: Progress | None = None,
) -> Survey:
    """Measures each recording of a manifest (CSV: file,time,tx,rx,band) and writes a link capture to `out`.

    An `out` that ends in .npz gets the paths that were fitted.
    """
    if out is not None and (os.path.lexists(out) or not Path(out).parent.is_dir()):
        problem = "exists already" if os.path.lexists(out) else "is in a folder that does not exist"
        raise InputError(f"{out} {problem}; give --out the name of a new file")
    entries, notes = read_manifest(manifest, columns)
    search = _Search(pilot, pilot_format, format, sample_rate, channel, max_cfo_hz, symbol_rate, swap_iq)
    widths_hz = set()
    # A wrong name on the last line should not wait for all the others to be searched.
    for entry in entries:
        try:
            with open_recording(entry.file, format, sample_rate) as recording:
                rate = search.prepare(recording)[1]
                widths_hz.add(rate and (symbol_rate or rate))
        except (RecordingError, InputError) as error:
            raise InputError(f"{manifest}, line {entry.line}: {error}") from None
    if is_for_paths(out) and (len(widths_hz) > 1 or None in widths_hz):
        raise InputError("paths need one sample rate for all the recordings; give --sample-rate")
    paths = PathWriter(out, widths_hz.pop(), search.snr_kind) if out and is_for_paths(out) else None
    links, unheard = [], []
    for done, entry in enumerate(entries, 1):
        result = search.run(entry.file, None)
        notes += [f"{entry.file}: {note}" for note in result.notes]
        snr_db, std_db = _combine(result.detections)
        if snr_db is None and str(entry.file) in search.doubted:
            notes.append(f"{entry.file} has no row: the pilot was not found, but that may be the file's fault.")
        else:
            links.append(LinkRow(entry.time, entry.tx, entry.rx, entry.band, snr_db, None, std_db))
            unheard += [entry.line] * (snr_db is None)
            if paths:
                paths.add(links[-1], search.paths(entry.file, result))
        if progress:
            progress(done, len(entries))
    notes += search.pilot_notes
    if unheard:
        notes.append(f"The pilot was not found in {len(unheard)} of {len(entries)} recordings; their SNR is empty.")
    if paths:
        paths.write()
    elif out is not None:
        with LinkWriter(out, per_sample=search.snr_kind == "per_sample") as writer:
            writer.write(links)
    return Survey(tuple(links), search.snr_kind, tuple(notes))


def _combine(detections: tuple[Detection, ...]) -> tuple[float | None, float | None]:
    """The linear mean of a recording's readings, and its standard deviation, in dB."""
    if not detections:
        return None, None
    snrs = np.array([10 ** (found.snr_db / 10) for found in detections])
    spread = np.linalg.norm(snrs * [found.std_db for found in detections]) / snrs.sum()
    return round(10 * math.log10(snrs.mean()), 2), round(float(spread), 2)


class _Search:
    """The options of a search, checked once, with the pilot prepared for each range of offsets."""

    def __init__(
        self,
        pilot: AnyPath,
        pilot_format: str | None,
        format: str | None,
        sample_rate: float | None,
        channel: int,
        max_cfo_hz: float | None,
        symbol_rate: float | None,
        swap_iq: bool,
    ) -> None:
        if max_cfo_hz is not None and not max_cfo_hz >= 0:
            raise InputError(f"--max-cfo-hz is {max_cfo_hz:g}; give the largest carrier offset, 0 or more")
        if symbol_rate is not None and not symbol_rate >= 1e-6:
            raise InputError(f"--symbol-rate is {symbol_rate:g}; give symbols a second, such as 500e3")
        self._format, self._sample_rate, self._channel = format, sample_rate, channel
        self._max_cfo_hz, self._symbol_rate, self._swap_iq = max_cfo_hz, symbol_rate, swap_iq
        self.doubted: set[str] = set()
        """The recordings in which a pilot may be missed for another cause than a weak link."""
        self.snr_kind: SnrKind = "per_sample" if symbol_rate is None else "es_n0"
        try:
            opened = open_recording(pilot, pilot_format or (None if shows_its_type(Path(pilot)) else format))
        except RecordingError as error:
            raise InputError(str(error).replace("--format", "--pilot-format")) from None
        with opened:
            if opened.samples > _MAX_PILOT_FILE_SAMPLES:
                raise InputError(
                    f"the pilot {pilot} has {opened.samples:,} samples, over {_MAX_PILOT_FILE_SAMPLES:,}; "
                    "give one period of what was sent"
                )
            self._pilot, self._pilot_rate = opened.read(0, opened.samples), opened.sample_rate
        self._pilot_path = pilot
        self.pilot_notes = [f"The pilot {pilot}: {note.replace('--format', '--pilot-format')}" for note in opened.notes]
        self._finders: dict[float | None, PilotFinder] = {}
        self._finder(None)

    def _finder(self, max_cfo: float | None) -> "PilotFinder":
        from ...estimation import PilotFinder

        if max_cfo not in self._finders:
            try:
                self._finders[max_cfo] = PilotFinder(self._pilot, max_cfo)
            except ValueError as error:
                raise InputError(f"{self._pilot_path}: {error}") from None
        return self._finders[max_cfo]

    def prepare(self, recording: Recording) -> tuple["PilotFinder", float | None, float]:
        """The finder for this recording, its sample rate, and the dB from per-sample SNR to what is reported."""
        recording.read(0, 0, self._channel)
        rate = recording.sample_rate or self._pilot_rate
        if rate is None:
            if self._max_cfo_hz is not None or self._symbol_rate is not None:
                raise InputError(f"{recording.path} has no sample rate, which options in Hz need; give --sample-rate")
            return self._finder(None), None, 0.0
        if self._pilot_rate and not math.isclose(rate, self._pilot_rate, rel_tol=1e-4):
            raise InputError(
                f"{recording.path} has {rate:g} samples a second and the pilot {self._pilot_path} "
                f"{self._pilot_rate:g}; resample the pilot to the recording's rate"
            )
        if self._symbol_rate is not None and self._symbol_rate > rate:
            raise InputError(f"--symbol-rate {self._symbol_rate:g} is above the sample rate of {recording.path}")
        finder = self._finder(None if self._max_cfo_hz is None else min(self._max_cfo_hz / rate, 0.5))
        return finder, rate, 10 * math.log10(rate / (self._symbol_rate or rate))

    def run(self, path: AnyPath, progress: Progress | None) -> Estimate:
        with open_recording(path, self._format, self._sample_rate) as recording:
            finder, rate, gain_db = self.prepare(recording)
            notes, broken = list(recording.notes), 0

            def blocks(swapped: bool) -> Iterator[np.ndarray]:
                nonlocal broken
                done = broken = 0
                for block in recording.blocks(channel=self._channel):
                    broken += len(block) - np.count_nonzero(np.isfinite(block))
                    yield block.conj() if swapped else block
                    done += len(block)
                    if progress:
                        progress(done, recording.samples)

            found = [replace(one, snr_db=round(one.snr_db + gain_db, 2)) for one in finder.find(blocks(self._swap_iq))]
            if mirrored := not found and next(finder.find(islice(blocks(not self._swap_iq), _MIRRORED_BLOCKS)), None):
                notes.append(
                    f"The pilot is there with I and Q swapped; {'leave out' if self._swap_iq else 'give'} --swap-iq."
                )
            if mirrored or recording._doubt:
                self.doubted.add(recording.path)
            if found and finder.confuses_delay_and_offset and _SLIDES not in self.pilot_notes:
                self.pilot_notes.append(_SLIDES)
            if any(segment.sample_rate not in (None, rate) for segment in recording.segments):
                notes.append("The pilot can be found only where the recording has the pilot's own rate.")
        if broken:
            notes.append(f"Samples that are not finite numbers were taken as zero: {broken:,}.")
        if not found and recording.samples < len(self._pilot):
            notes.append(f"The recording has {recording.samples:,} samples, fewer than the pilot.")
        # A position before the recording's start is of use only when there is no other.
        inside = [one for one in found if one.sample >= 0]
        return Estimate(tuple(inside or found), self.snr_kind, rate, tuple(notes))

    def paths(self, path: AnyPath, result: Estimate) -> Fitted:
        """Those of its strongest occurrence."""
        if not result.detections or not result.sample_rate:
            return []
        found = max(result.detections, key=lambda one: one.snr_db)
        lead, reach = int(np.argmax(np.abs(self._pilot) > 0)), found.taps // 2 + 2
        pilot, start = np.trim_zeros(self._pilot), found.sample + lead - reach
        with open_recording(path, self._format, self._sample_rate) as recording:
            heard = np.nan_to_num(
                recording.read(max(start, 0), len(pilot) + 2 * reach, self._channel), posinf=0, neginf=0
            )
        heard = np.pad(heard.conj() if self._swap_iq else heard, (max(-start, 0), 0))
        return fit_paths(heard, pilot, found.cfo, reach, result.sample_rate)
