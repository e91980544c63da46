"""Opens whatever recording a path names, and settles its sample type, rate and frequency."""

import os
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .datatypes import Datatype, RecordingError
from .finding import RAW_TYPES, find_layout
from .names import tuning_in, type_in
from .recording import Layout, Recording, Segment
from .type_check import ROW, Misfit, busy_rows, misfit

_CONTAINERS = ("sigmf", "wav", "npy", "mat", "sdriq", "gnuradio", "text")
_PROBE_BYTES = 1 << 18
_SILENCE_BYTES = 256 << 20
"""How far a file is searched for something to judge its type by."""


def open_recording(
    path: str | os.PathLike[str], format: str | None = None, sample_rate: float | None = None
) -> Recording:
    """Opens SigMF, WAV, NumPy, MATLAB, .sdriq, GNU Radio, text or raw IQ, compressed or not.

    `format` is the sample type of a raw file whose name does not give it: cf32, cs16, cs8, cu8, sc16q11 or a SigMF
    datatype. It and `sample_rate` override what SigMF metadata says. The type is believed: bytes that are absurd as
    that type are refused, and a plain sign of another type gets one of the `Recording.notes`.
    """
    name = (format or "").strip().lower()
    given = Datatype.named(name)
    if format and not given and name not in _CONTAINERS:
        raise RecordingError(f"the format {format!r} is unknown; give {RAW_TYPES}, or a SigMF datatype such as ci32_le")
    if sample_rate is not None and not 1e-6 <= sample_rate <= 1e15:
        raise RecordingError(f"a sample rate of {sample_rate:g} is impossible; give samples a second, such as 2e6")
    with ExitStack() as resources:
        layout = _layout(path, given, resources)
        _check_type(os.fspath(path), layout)
        _note_type(layout, Path(path).name, name)
        _take_tuning(layout, Path(path).name, sample_rate)
        return Recording(os.fspath(path), layout, resources.pop_all())


def _layout(path: str | os.PathLike[str], given: Datatype | None, resources: ExitStack) -> Layout:
    layout = find_layout(Path(path), given, resources)
    if given is None or layout.format in ("raw", "sigmf", "text"):
        return layout
    # A header knows how wide its numbers are, but not always their sign or scale, or that I and Q alternate.
    own = layout.own_type = layout.datatype
    if given.width == own.width and (given.kind == "f") == (own.kind == "f"):
        pairs_up = given.is_complex and layout.channels == 1 and len(layout.runs) == 1
        bits = given.bits or (own.bits if given.kind == own.kind else None)
        layout.datatype = replace(own, is_complex=own.is_complex or pairs_up, kind=given.kind, bits=bits)
    return layout


def open_unchecked(path: Path) -> Recording:
    """For relaylab's own recordings, in which odd bytes are damage and not another type."""
    with ExitStack() as resources:
        return Recording(str(path), find_layout(path, None, resources), resources.pop_all())


def _check_type(path: str, layout: Layout) -> None:
    recording, stated = Recording(path, layout, ExitStack()), layout.datatype
    count = max(_PROBE_BYTES // (stated.size * layout.channels * ROW), 1) * ROW
    starts = range(0, min(recording.samples, count * _SILENCE_BYTES // _PROBE_BYTES), count)
    found = misfit(stated, next(filter(None, (busy_rows(recording._stored(start, count)) for start in starts)), b""))
    if found and layout.format not in ("raw", "sigmf") and (found.likelier or stated).width != stated.width:
        # A header knows how wide its numbers are.
        found = found._replace(likelier=None) if found.is_absurd else None
    if layout.format in ("text", "npy", "mat"):
        # These hold numbers, not bytes that could be of another type.
        found = Misfit("no radio gives a peak like theirs", None) if found and found.is_absurd else found
        if _counts_up(recording.read(0, 256)):
            found = Misfit("the numbers read as I only rise, as a column of times does; save the samples alone", None)
    if found:
        advice = f"; if it is {found.likelier.name}, which is likelier, give that as --format" if found.likelier else ""
        said = f"is said to hold {stated.name}, but {found.sign}{advice}"
        if found.is_absurd:
            raise RecordingError(f"{path} {said}")
        layout.doubt = f"The file {said}."
        layout.notes.append(layout.doubt)


def _counts_up(samples: NDArray[np.complex64]) -> bool:
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.diff(samples)
        if len(steps) < 16 or (steps.imag > 0).all():
            return False
        # Seconds since 1970 stand still in 32 bits.
        return bool((steps.real >= 0).all() and (steps.real.any() or samples[0].real > 1e9))


def _note_type(layout: Layout, file_name: str, format: str) -> None:
    """Says where --format had no effect, and where it overrode the file."""
    used, given = layout.datatype, Datatype.named(format)
    own = type_in(file_name) if layout.format == "raw" else layout.own_type
    if format in _CONTAINERS and format != layout.format:
        layout.notes.append(f"--format {format} does not apply: by its content the file is {layout.format}.")
    elif given and own and used != own:
        layout.notes.append(f"The file's own type, {own.name}, was overridden by --format {format}.")
    elif given and replace(used, order="<") != replace(given, order="<"):
        layout.notes.append(f"--format {format} does not apply: the file is {layout.format} and holds {used.name}.")
    if not used.is_complex and layout.format == "wav":
        layout.notes.append("The tracks do not pair up as I and Q, so each was read as a real signal.")
    elif not used.is_complex and layout.channels == 1 and layout.format != "sigmf":
        paired = replace(used, is_complex=True).name
        layout.notes.append(f"The samples were read as real, without Q; if I and Q alternate, give --format {paired}.")


def _take_tuning(layout: Layout, file_name: str, sample_rate: float | None) -> None:
    tuning, taken = tuning_in(file_name), []
    if tuning and layout.format == "raw" and layout.datatype == type_in(file_name) and tuning.recorder == "gqrx":
        taken.append("type")
    if tuning and tuning.sample_rate and layout.sample_rate is None:
        layout.sample_rate = tuning.sample_rate
        taken += ["sample rate"] * (sample_rate is None)
    if tuning and tuning.frequency_hz and not layout.segments:
        layout.segments.append(Segment(0, tuning.frequency_hz))
        taken.append("frequency")
    if tuning and taken:
        layout.notes.append(f"Taken from the file's name, as {tuning.recorder} writes it: {', '.join(taken)}.")
    if sample_rate is not None:
        if layout.sample_rate not in (None, sample_rate):
            layout.notes.append(f"The file's own sample rate, {layout.sample_rate:g}, was overridden.")
        layout.sample_rate = float(sample_rate)
        layout.segments = [replace(segment, sample_rate=None) for segment in layout.segments]
    elif len(rates := {segment.sample_rate or layout.sample_rate for segment in layout.segments} - {None}) > 1:
        listed = ", ".join(f"{rate:g}" for rate in sorted(filter(None, rates))[:8])
        layout.notes.append(f"The sample rate changes within the file ({listed}); the one given is the first.")
