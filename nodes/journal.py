"""The files of a recording beside its SigMF, in JSON Lines under a header that gives their format.

``STREAM.journal.jsonl`` has a line for each window that one role listened to, and for each burst of data that it sent.
``marks.jsonl`` says how many lines each journal had when an epoch was scored.
"""

import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, NotRequired

import numpy as np
from numpy.typing import NDArray
from typing_extensions import TypedDict

from ..common.errors import InputError
from ..common.stored import LineFile, checked, parse_lines
from ..modem import SlotFormat

JOURNAL_FORMAT = 2
JOURNAL, MARKS = ".journal.jsonl", "marks.jsonl"


class Header(TypedDict):
    format: int
    role: NotRequired[str]


class WindowFormat(TypedDict, total=False):
    """What a listener takes a window to hold: a sounding's ``pilots``, lone packets, or a data slot."""

    pilots: int
    rate: str
    bytes: int
    max_cfo: float
    symbols: int
    relay_symbols: int
    """Of a relayed slot, in the source's window and in the relay's alike. So is the relay scheme's ``setting``."""
    setting: int
    way: list[int]
    """Its commit's, if that named the protocol and τ."""
    number: int
    """By which a retry names the slot, if its receiver keeps soft bits."""


class WindowLine(TypedDict):
    """A window, whose ``count`` samples begin at ``sample_start`` of the SigMF. Control packets have no ``holds``."""

    event: Literal["listen"]
    epoch: int
    slot: str
    band: int
    at: float
    count: int
    sample_start: int
    crc32: NotRequired[int]
    source: NotRequired[str]
    holds: NotRequired[WindowFormat]


class SentLine(TypedDict):
    """A burst that the radio took, with the digests of what the windows at that place should hold."""

    event: Literal["send"]
    epoch: int
    slot: str
    band: int
    at: float
    digests: list[str]


class EpochMark(TypedDict):
    epoch: int
    events: dict[str, int]


def format_of(slot: SlotFormat) -> WindowFormat:
    return {"rate": slot.rate.name, "symbols": slot.symbols}


def checksum(samples: NDArray[np.complex64]) -> int:
    """Of a window as it is stored. It tells damaged samples from a receiver that reads them differently."""
    return zlib.crc32(np.ascontiguousarray(samples, "<c8").data)


def open_journal(path: Path, **header: str) -> LineFile:
    """A new file of a recording, with its header."""
    file = LineFile(path)
    file.append({"format": JOURNAL_FORMAT, **header})
    return file


def read_journal(path: Path) -> tuple[Header | None, Iterator[tuple[str, Any]]]:
    """The header, which a process that was killed may not have written, and each later line with its place."""
    if not path.is_file():
        raise InputError(f"{path} is missing; copy the whole iq folder of the run")
    first = next(lines := parse_lines(path), None)
    return first and checked(first[1], Header, first[0], JOURNAL_FORMAT), lines
