"""The run folder: written so that a kill or a full disk loses no finished epoch, and read back."""

import json
import math
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple, Self

from ..common.errors import InputError
from ..common.folders import check_links, move_over, replace_file, software
from ..common.stored import LineFile, checked, parse_lines, read_json
from ..estimation import LinkRow, LinkWriter
from ..scenario import migrations
from .details import RunInfo
from .record import RECORD_FORMAT, EpochRecord

RUN_FORMAT = 1
COMPLETE, CUT_SHORT = "complete", "cut short"
_LEDGER_HEADER = "epoch,payer,payee,price,share,amount,served"


class RunStore:
    """run.json says "cut short" from the start, so that it is true whenever the run dies."""

    def __init__(self, folder: Path, scenario_toml: str, seed: int, world: str, epochs: int) -> None:
        self.folder = folder
        try:
            self._epochs = LineFile(folder / "epochs.jsonl")
        except FileExistsError:
            raise InputError(f"another run is writing to {folder}; name another folder") from None
        self.info: RunInfo = {
            "format": RUN_FORMAT,
            "status": CUT_SHORT,
            "world": world,
            "seed": seed,
            "epochs": epochs,
            "started": datetime.now(UTC).isoformat(timespec="seconds"),
            "software": software(),
        }
        self.update({})
        replace_file(folder / "scenario.toml", scenario_toml)
        self._links = LinkWriter(folder / "links.csv")
        self._ledger = LineFile(folder / "ledger.csv")
        self._ledger.write(_LEDGER_HEADER)

    def update(self, info: RunInfo) -> None:
        self.info |= info
        replace_file(self.folder / "run.json", json.dumps(self.info, indent=2, allow_nan=False) + "\n")

    def append(self, record: EpochRecord) -> None:
        self._links.write(
            LinkRow(
                record["time_s"],
                e["tx"],
                e["rx"],
                e["band"],
                None if e["bound"] == "floor" else e["snr_db"],
                e["mean_snr_db"],
                e["std_db"],
            )
            for e in record["estimates"]
        )
        for lease in record["leases"]:
            payer = record["secondaries"][lease["secondary"]]
            cells = (record["epoch"], f"ST{lease['secondary']}", f"PT{lease['primary']}", lease["price"])
            cells += (lease["share"], payer["payment"], int(payer["served"]))
            self._ledger.write(",".join(map(str, cells)))
        self._epochs.append(record)
        self._epochs.sync()

    def amend(self, change: Callable[[EpochRecord], None]) -> None:
        """After the last epoch. The records as they were stay until all the changed ones are written."""
        self._epochs.close()
        (draft := self.folder / "epochs.jsonl.tmp").unlink(missing_ok=True)
        try:
            with closing(LineFile(draft)) as file:
                for _, record in parse_lines(self.folder / "epochs.jsonl"):
                    change(record)
                    file.append(record)
                file.sync()
            move_over(draft, self.folder / "epochs.jsonl")
        finally:
            draft.unlink(missing_ok=True)

    def close(self) -> None:
        for file in (self._epochs, self._ledger, self._links):
            with suppress(OSError):
                file.close()


def read_info(folder: Path) -> RunInfo:
    path = folder / "run.json"
    if not path.is_file():
        raise InputError(f"{folder} is not a run folder: it has no run.json")
    check_links(folder)
    return migrations.run_info(read_json(path, RunInfo, RUN_FORMAT))


class Census:
    """Which of a run's epochs its epochs.jsonl holds. A bad copy may lack lines or repeat them, whatever run.json says.

    Its counts are final once ``lines`` has been read to the end.
    """

    def __init__(self, folder: Path) -> None:
        self.path, info = folder / "epochs.jsonl", read_info(folder)
        if not self.path.is_file():
            raise InputError(f"{folder} has no epochs.jsonl")
        if not {"epochs", "world", "status"} <= info.keys():
            raise InputError(f"{folder}: run.json is not as a run wrote it; it lacks its epochs, world or status")
        self.planned, self._was_complete = info["epochs"], info.get("status") == COMPLETE
        self.present = self.unbroken = self._surplus = self._next = 0
        """``unbroken`` counts the epochs before the first that is missing."""

    def lines(self) -> Iterator[tuple[str, EpochRecord]]:
        """Each epoch once and in order, with the file and line that it is on."""
        for origin, value in parse_lines(self.path):
            record = checked(value, EpochRecord, origin, RECORD_FORMAT)
            if not self._next <= (epoch := record["epoch"]) < self.planned:
                self._surplus += 1
                continue
            self.unbroken += epoch == self.present
            self.present, self._next = self.present + 1, epoch + 1
            yield origin, record

    @classmethod
    def of(cls, folder: Path) -> Self:
        """With the file read to its end."""
        deque((census := cls(folder)).lines(), maxlen=0)
        return census

    @property
    def damaged(self) -> bool:
        """Whether the file is known to differ from what the run wrote."""
        return bool(self._surplus) or self.unbroken < (self.planned if self._was_complete else self.present)

    @property
    def shortfall(self) -> str | None:
        """What is wrong, to follow the run's name; None if every epoch is there once."""
        if self.present == self.planned and not self._surplus:
            return None
        text = f"is cut short: its epochs.jsonl holds {self.present:,} of {self.planned:,} epochs."
        if self.unbroken < self.present:
            text += f" The first that is missing is epoch {self.unbroken:,}."
        if self._surplus:
            text += f" Lines that are repeated or out of place were left out: {self._surplus:,}."
        return text + " The file was changed after the run wrote it; copy it again." * self.damaged


def read_records(folder: Path) -> Iterator[EpochRecord]:
    """The finished epochs, each once and in order."""
    return (record for _, record in Census(folder).lines())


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
    for cell, count in map(_ROWS[name], read_records(folder)):
        epochs += 1
        if ends_whole := rows[cell] == count:
            whole, last_whole = whole + 1, cell
    return Coverage(name, whole, epochs, math.inf if ends_whole else last_whole)
