"""The run folder: written so that a kill or a full disk loses no finished epoch, and read back."""

import json
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from ...estimation import LinkRow, LinkWriter
from ..errors import InputError
from ..folders import replace_file, software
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


def read_objects(path: Path) -> Iterator[Any]:
    """The whole lines of a JSON Lines file, each of which names its format."""
    lines = parse_lines(path, lambda number, error: InputError(f"{path}, line {number}: not valid JSON ({error})"))
    return (_checked(value, f"{path}, line {number}") for number, value in lines)


def read_info(folder: Path) -> RunInfo:
    path = folder / "run.json"
    if not path.is_file():
        raise InputError(f"{folder} is not a run folder: it has no run.json")
    return read_object(path)


def read_records(folder: Path) -> Iterator[EpochRecord]:
    """The finished epochs."""
    path = folder / "epochs.jsonl"
    if not path.is_file():
        raise InputError(f"{folder} has no epochs.jsonl")
    return read_objects(path)
