"""The files of a recording beside its SigMF, in JSON Lines under a header that gives their format.

``STREAM.journal.jsonl`` has a line for each request of one role that its front end answered, in order.
``marks.jsonl`` says how far each journal had got when an epoch was scored.
"""

import zlib
from collections.abc import Iterable, Iterator
from functools import cache
from hashlib import shake_128
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..jsonl import LineFile, compact, parse_lines
from ..roles.requests import Align, Collect, Listen, Post, Request, Samples, Send

JOURNAL_FORMAT = 1
JOURNAL, MARKS = ".journal.jsonl", "marks.jsonl"
RESTART = "restart"

Entry = dict[str, Any]

_PERIOD = 1 << 14


@cache
def _signs() -> NDArray[np.float32]:
    bits = np.unpackbits(np.frombuffer(shake_128(b"relaylab journal 1").digest(_PERIOD // 2), np.uint8))
    return (1 - 2 * bits.astype(np.float32)).reshape(4, _PERIOD)


def fingerprint(samples: Samples) -> list[float]:
    """Projections of a burst on fixed sequences of ±1. Unlike a hash, they survive another CPU's rounding."""
    pairs = np.ascontiguousarray(samples, np.complex64).view(np.float32).reshape(-1, 2)
    total = np.zeros((4, 2))
    for number, start in enumerate(range(0, len(pairs), _PERIOD)):
        part = pairs[start : start + _PERIOD]
        total += np.roll(_signs()[:, : len(part)] @ part, number)
    return np.nan_to_num(total).round(3).ravel().tolist()


def checksum(samples: Samples) -> int:
    """Of a window as it is stored. It tells damaged samples from a receiver that reads them differently."""
    return zlib.crc32(np.ascontiguousarray(samples, "<c8").data)


def describe(request: Request) -> Entry:
    """What a role asked for, without the answer."""
    entry: Entry = {"event": type(request).__name__.lower()}
    match request:
        case Listen(band, at, count, epoch, slot):
            place = {"epoch": epoch, "slot": slot, "band": band, "at": float(at), "count": int(count)}
            entry |= place | {"shift": float(request.shift)}
        case Send(band, at, samples, epoch, slot):
            place = {"epoch": epoch, "slot": slot, "band": band, "at": float(at), "count": len(samples)}
            entry |= place | {"fingerprint": fingerprint(samples)}
        case Align(origin, cfo, drift):
            entry |= {"origin": float(origin), "cfo": float(cfo), "drift": float(drift)}
        case Post(key, packet):
            entry |= {"key": key.hex(), "packet": packet.hex()}
        case Collect(key):
            entry |= {"key": key.hex()}
    return entry


def open_journal(path: Path, header: Entry) -> LineFile:
    """A new file of a recording, with its header."""
    file = LineFile(path)
    file.append({"format": JOURNAL_FORMAT, **header})
    return file


def with_items(entry: Entry, items: Iterable[bytes]) -> str:
    """The line with ``items`` in hex as its answer. Encoding them in one call would hold up every other thread."""
    return compact(entry | {"answer": []}).removesuffix("]}") + ",".join(f'"{item.hex()}"' for item in items) + "]}"


def read_journal(path: Path) -> Iterator[Entry]:
    """The header, then each whole line."""
    if not path.is_file():
        raise InputError(f"{path} is missing; copy the whole iq folder of the run")
    for number, entry in parse_lines(path, lambda number, error: damaged(path, number)):
        if not isinstance(entry, dict) or (number == 1 and type(entry.get("format")) is not int):
            raise damaged(path, number)
        if number == 1 and entry["format"] > JOURNAL_FORMAT:
            raise InputError(f"{path}: format {entry['format']} is newer than this relaylab; upgrade it")
        yield entry


def damaged(path: Path, line: int) -> InputError:
    return InputError(f"{path}, line {line}: not as `run --record` wrote it; copy the file again")
