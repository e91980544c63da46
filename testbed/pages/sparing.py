"""A report may be all that is left of epochs that their folder has lost, so one of fewer never replaces it."""

import hashlib
import logging
import re
from collections.abc import Sequence
from pathlib import Path

from ..results.store import Census
from ..results.summary import RunResult

_STAMP = re.compile(rb"<!-- run ([0-9a-f]{16}): (\d{1,18}) epochs -->")

_log = logging.getLogger(__name__)


def _identity(run: Path) -> str:
    return hashlib.sha256(b"".join((run / "run.json").read_bytes().split())).hexdigest()[:16]


def stamps(results: Sequence[RunResult]) -> str:
    """For a page: how many epochs of which runs it shows."""
    return "".join(f"<!-- run {_identity(result.run_dir)}: {result.epochs} epochs -->" for result in results)


def _shows_more(page: Path, results: Sequence[RunResult]) -> bool:
    shown = {run.decode(): int(epochs) for run, epochs in _STAMP.findall(page.read_bytes())}
    if not shown:
        # An earlier relaylab wrote it, of the folders as they were then.
        return any(Census.of(result.run_dir).damaged for result in results)
    return any(shown.get(_identity(result.run_dir), 0) > result.epochs for result in results)


def sparing(page: Path, results: Sequence[RunResult]) -> Path:
    """Where to write a page of these runs: ``page``, or beside it if the one there shows epochs that they lack."""
    if not (page.is_file() and _shows_more(page, results)):
        return page
    beside = page.with_stem(f"{page.stem}-{sum(result.epochs for result in results)}-epochs")
    _log.warning("%s is kept, because epochs have been lost since it was written. The new page is %s.", page, beside)
    return beside
