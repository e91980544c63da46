"""How many epochs of a recorded run can be replayed.

A process that is killed leaves its files wherever its writing had got to, which may be behind the marks. In any
other case a short file is a bad copy, and the replay says so when it comes to the end of it.
"""

import re
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from ...common.errors import InputError
from ...common.stored import checked
from ...nodes.journal import JOURNAL, MARKS, EpochMark, WindowLine, read_journal
from ...results.details import RunInfo
from ...results.store import COMPLETE, Census, read_info

_SAMPLE_BYTES = 8


class Reach(NamedTuple):
    """``marks`` has one for each epoch to replay. ``note`` says why, if those are fewer than the run was to have."""

    marks: Sequence[EpochMark]
    note: str | None


def reach(run: Path, epochs: int | None) -> Reach:
    """``epochs``: how many were asked for; by default as many as can be."""
    folder, info = run / "iq", read_info(run)
    if not any(folder.glob("*" + JOURNAL)):
        raise InputError(f"{run} holds no IQ; run with --record, or replay its links with --level radio")
    census = Census.of(run)
    # The marks count on from one epoch to the next, so a replay cannot step over a missing one.
    finished, cut = census.unbroken, census.shortfall and f"{run} {census.shortfall}"
    if not finished and census.damaged:
        raise InputError(f"there is no first epoch to replay. {cut}")
    if not finished:
        raise InputError(f"{run} ended before its first epoch did, so there is nothing to replay")
    wanted = min(epochs or finished, finished)
    marks = [_mark(*line) for line in islice(read_journal(folder / MARKS)[1], wanted)]
    complete, short = info.get("status") == COMPLETE, MARKS
    if complete and len(marks) < wanted:
        raise InputError(f"{folder / MARKS} ends before the run does; copy it again")
    lost = _roles_lost(info)
    streams = sorted({stream for mark in marks for stream in mark["events"]})
    lacking = [stream for stream in streams if not (folder / (stream + JOURNAL)).is_file()]
    cause = "the run was cut short"
    for stream in streams:
        role = stream.partition("-")[0]
        if complete and role not in lost:
            continue
        events = 0 if stream in lacking else _whole_events(folder, stream)
        beyond = next((epoch for epoch, mark in enumerate(marks) if mark["events"].get(stream, 0) > events), None)
        if beyond is not None:
            marks, short = marks[:beyond], f"the recording of {stream}"
            cause = f"the process of {lost[role]} was lost" if role in lost else "the run was cut short"
    if lacking and (not marks or any(stream in marks[-1]["events"] for stream in lacking)):
        raise InputError(f"{folder} lacks the files of {', '.join(lacking)}; copy them from their hosts")
    if not marks:
        raise InputError(f"{run} has no epoch to replay: {cause}, and {short} ends within the first")
    if epochs and len(marks) < epochs:
        raise InputError(
            f"{run} has {len(marks)} recorded epochs, not {epochs}; lower --epochs" + f". {cut}" * bool(cut)
        )
    note = f"Only {len(marks)} of the run's {finished} epochs can be replayed: {cause}, and {short} ends there."
    return Reach(marks, " ".join(filter(None, (cut, note * (len(marks) < wanted)))) or None)


def _mark(origin: str, line: Any) -> EpochMark:
    """A stream's name is that of its files, so it must not lead out of the folder."""
    if not all(re.fullmatch(r"[\w-]+", stream) for stream in checked(line, EpochMark, origin)["events"]):
        raise InputError(f"{origin}: not as `run --record` wrote it; copy the file again")
    return line


def _roles_lost(info: RunInfo) -> dict[str, str]:
    """The radio of each role whose process was lost in mid-run."""
    radios: Any = info.get("details", {}).get("radios", {})
    lost = [radio for radio, faults in info.get("faults", {}).items() if faults.get("process_losses")]
    return {role: radio for radio in lost for role in radios.get(radio, {}).get("roles", ())}


def _whole_events(folder: Path, stream: str) -> int:
    """How many of a journal's events are there, with their samples."""
    path, data = folder / (stream + JOURNAL), folder / f"{stream}.sigmf-data"
    readable = data.is_file() and data.with_suffix(".sigmf-meta").is_file()
    samples, events = data.stat().st_size // _SAMPLE_BYTES if readable else 0, 0
    for origin, line in read_journal(path)[1]:
        window = checked(line, dict[str, Any], origin).get("event") == "listen" and checked(line, WindowLine, origin)
        if window and window["sample_start"] + window["count"] > samples:
            break
        events += 1
    return events
