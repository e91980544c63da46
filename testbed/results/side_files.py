"""Holds a run's links.csv and ledger.csv to its epochs.jsonl: a bad copy may have cut either."""

import math
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from .record import EpochRecord
from .store import read_records

LINKS, LEDGER = "links.csv", "ledger.csv"

# The first cell of an epoch's rows, and how many it has.
_ROWS: dict[str, Callable[[EpochRecord], tuple[float, int]]] = {
    LINKS: lambda record: (round(record["time_s"], 9), len(record["estimates"])),
    LEDGER: lambda record: (record["epoch"], len(record["leases"])),
}


class Coverage(NamedTuple):
    """Of how many of the stored ``epochs`` a file has all rows, each once.

    If the last epoch is not among them, ``whole_until`` is the first cell of the last that is.
    """

    name: str
    whole: int
    epochs: int
    whole_until: float

    @property
    def shortfall(self) -> str | None:
        """What is wrong, to follow the run's name."""
        text = f"is cut short: its {self.name} holds {self.whole:,} of {self.epochs:,} epochs whole; copy it again."
        return text if self.whole < self.epochs else None


def coverage(folder: Path, name: str) -> Coverage:
    rows = Counter[float]()
    with suppress(FileNotFoundError), (folder / name).open(encoding="utf-8", errors="replace") as file:
        for line in file:
            with suppress(ValueError):
                rows[float(line.partition(",")[0])] += line.endswith("\n")
    whole, epochs, last_whole, ends_whole = 0, 0, -math.inf, True
    try:
        for cell, count in map(_ROWS[name], read_records(folder)):
            epochs += 1
            if ends_whole := rows[cell] == count:
                whole, last_whole = whole + 1, cell
    except (LookupError, TypeError) as error:
        raise InputError(f"{folder}: epochs.jsonl is not as a run wrote it ({error!r})") from None
    return Coverage(name, whole, epochs, math.inf if ends_whole else last_whole)
