"""A report may be all that is left of epochs or runs that their folder has lost, so one of fewer never replaces it."""

import hashlib
import json
import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Self

from ..results.store import COMPLETE, Census, read_object
from ..results.summary import RunResult

_STAMP = re.compile(rb"<!-- run ([0-9a-f]{16}): (\d{1,18}) (?:epochs|runs) -->")

_log = logging.getLogger(__name__)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


class Held(NamedTuple):
    """How many epochs a run's folder holds, or how many runs a sweep's. It is ``damaged`` if it has lost some."""

    identity: str
    amount: int
    unit: str
    damaged: bool

    @classmethod
    def by_run(cls, result: RunResult) -> Self:
        identity = _digest(b"".join((result.run_dir / "run.json").read_bytes().split()))
        return cls(identity, result.epochs, "epochs", bool(Census.of(result.run_dir).damaged))

    @classmethod
    def by_sweep(cls, folder: Path, runs: int, status: str) -> Self:
        info = read_object(folder / "sweep.json")
        identity = _digest(json.dumps(info["definition"], sort_keys=True).encode())
        return cls(identity, runs, "runs", info["status"] == COMPLETE != status)


def stamps(held: Sequence[Held]) -> str:
    """For a page: how much of which folders it shows."""
    return "".join(f"<!-- run {one.identity}: {one.amount} {one.unit} -->" for one in held)


def _shows_more(page: Path, held: Sequence[Held]) -> bool:
    shown = {identity.decode(): int(amount) for identity, amount in _STAMP.findall(page.read_bytes())}
    if not shown:
        # An earlier relaylab wrote it, of the folders as they were then.
        return any(one.damaged for one in held)
    return any(shown.get(one.identity, 0) > one.amount for one in held)


def sparing(page: Path, held: Sequence[Held]) -> Path:
    """Where to write a page of these folders: ``page``, or beside it if the one there shows what they lack."""
    if not (page.is_file() and _shows_more(page, held)):
        return page
    unit = held[0].unit
    beside = page.with_stem(f"{page.stem}-{sum(one.amount for one in held)}-{unit}")
    _log.warning("%s is kept, because %s have been lost since it was written. The new page is %s.", page, unit, beside)
    return beside
