"""The run folder: written so that a kill or a full disk loses no finished epoch, and read back."""

import json
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self

from ...estimation import LinkRow, LinkWriter
from ..errors import InputError
from ..folders import check_links, replace_file, software
from ..jsonl import LineFile, parse_lines
from .details import RunInfo
from .record import EpochRecord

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

    def close(self) -> None:
        for file in (self._epochs, self._ledger, self._links):
            with suppress(OSError):
                file.close()


def _checked(value: Any, where: str) -> Any:
    if not isinstance(value, dict) or not isinstance(value.get("format"), int):
        raise InputError(f"{where}: not written by relaylab; it names no format")
    if value["format"] > RUN_FORMAT:
        raise InputError(f"{where}: format {value['format']} is newer than this relaylab reads; upgrade it")
    return value


def read_object(path: Path) -> Any:
    """A JSON file that names its format."""
    try:
        value = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON ({error})") from None
    return _checked(value, str(path))


def _placed_objects(path: Path) -> Iterator[tuple[str, Any]]:
    lines = parse_lines(path, lambda number, error: InputError(f"{path}, line {number}: not valid JSON ({error})"))
    for number, value in lines:
        yield (origin := f"{path}, line {number}"), _checked(value, origin)


def read_objects(path: Path) -> Iterator[Any]:
    """The whole lines of a JSON Lines file, each of which names its format."""
    return (value for _, value in _placed_objects(path))


def read_info(folder: Path) -> RunInfo:
    path = folder / "run.json"
    if not path.is_file():
        raise InputError(f"{folder} is not a run folder: it has no run.json")
    check_links(folder)
    return read_object(path)


class Census:
    """Which of a run's epochs its epochs.jsonl holds. A bad copy may lack lines or repeat them, whatever run.json says.

    Its counts are final once ``lines`` has been read to the end.
    """

    def __init__(self, folder: Path) -> None:
        self.path, info = folder / "epochs.jsonl", read_info(folder)
        if not self.path.is_file():
            raise InputError(f"{folder} has no epochs.jsonl")
        if type(info.get("epochs")) is not int:
            raise InputError(f"{folder}: run.json is not as a run wrote it; it gives no number of epochs")
        self.planned, self._was_complete = info["epochs"], info.get("status") == COMPLETE
        self.present = self.unbroken = self._surplus = self._next = 0
        """``unbroken`` counts the epochs before the first that is missing."""

    def lines(self) -> Iterator[tuple[str, EpochRecord]]:
        """Each epoch once and in order, with the file and line that it is on."""
        for origin, record in _placed_objects(self.path):
            if type(epoch := record.get("epoch")) is not int:
                raise InputError(f"{origin}: not as a run wrote it; it names no epoch")
            if not self._next <= epoch < self.planned:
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
