"""The run folder: written so that a kill or a full disk loses no finished epoch, and read back."""

import json
import os
import platform
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from importlib.metadata import version
from itertools import count
from pathlib import Path
from typing import Any

from ...estimation import LinkRow, LinkWriter
from ..errors import InputError

RUN_FORMAT = 1
COMPLETE, CUT_SHORT = "complete", "cut short"
_LEDGER_HEADER = "epoch,payer,payee,price,share,amount,served\n"
_LONGEST_LINE = 64 << 20


def new_folder(out: str | os.PathLike[str] | None, label: str = "") -> Path:
    """Makes the folder for some results: ``out``, or a fresh one in runs/. It never holds earlier results."""
    try:
        if out is not None:
            Path(out).mkdir(parents=True, exist_ok=True)
            if any(Path(out).iterdir()):
                raise InputError(f"{out} is not empty, and results are never overwritten; name another folder")
            return Path(out)
        stem = f"{datetime.now():%Y%m%d-%H%M%S}{label and '-'}{label}"
        Path("runs").mkdir(exist_ok=True)
        for number in count(1):
            folder = Path("runs", stem if number == 1 else f"{stem}-{number}")
            with suppress(FileExistsError):
                folder.mkdir()
                return folder
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"cannot make the folder {out or 'runs'}: {error.strerror}; use --out DIR") from None
    raise AssertionError("unreachable")


def replace_file(path: Path, text: str) -> None:
    """A reader finds the old file or the new one, never a part."""
    draft = path.with_name(path.name + ".part")
    try:
        draft.write_text(text, encoding="utf-8", newline="\n")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def software() -> dict[str, str]:
    versions = {name: version(name) for name in ("relaylab", "numpy", "scipy", "numba")}
    return {**versions, "python": platform.python_version(), "system": platform.system()}


class _Lines:
    """A file that grows by whole lines only."""

    def __init__(self, path: Path) -> None:
        self._file = open(path, "xb", buffering=0)  # noqa: SIM115

    def write(self, text: str) -> None:
        data, size = memoryview(text.encode()), self._file.tell()
        try:
            while data:
                data = data[self._file.write(data) :]
        except BaseException:
            self._file.truncate(size)
            raise

    def sync(self) -> None:
        os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()


class RunStore:
    """run.json says "cut short" from the start, so that it is true whenever the run dies."""

    def __init__(self, folder: Path, scenario_toml: str, seed: int, world: str, epochs: int) -> None:
        self.folder = folder
        try:
            self._epochs = _Lines(folder / "epochs.jsonl")
        except FileExistsError:
            raise InputError(f"another run is writing to {folder}; name another folder") from None
        self.info: dict[str, Any] = {
            "format": RUN_FORMAT,
            "status": CUT_SHORT,
            "world": world,
            "seed": seed,
            "epochs": epochs,
            "started": datetime.now(UTC).isoformat(timespec="seconds"),
            "software": software(),
        }
        self.update()
        replace_file(folder / "scenario.toml", scenario_toml)
        self._links = LinkWriter(folder / "links.csv")
        self._ledger = _Lines(folder / "ledger.csv")
        self._ledger.write(_LEDGER_HEADER)

    def update(self, **info: Any) -> None:
        self.info |= info
        replace_file(self.folder / "run.json", json.dumps(self.info, indent=2, allow_nan=False) + "\n")

    def append(self, record: Mapping[str, Any]) -> None:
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
            self._ledger.write(",".join(map(str, cells)) + "\n")
        self._epochs.write(json.dumps(record, separators=(",", ":"), allow_nan=False) + "\n")
        self._epochs.sync()

    def close(self) -> None:
        for file in (self._epochs, self._ledger, self._links):
            with suppress(OSError):
                file.close()


def read_object(text: bytes, where: str) -> dict[str, Any]:
    try:
        value = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{where}: not valid JSON ({error})") from None
    if not isinstance(value, dict) or not isinstance(value.get("format"), int):
        raise InputError(f"{where}: not written by relaylab; it names no format")
    if value["format"] > RUN_FORMAT:
        raise InputError(f"{where}: format {value['format']} is newer than this relaylab reads; upgrade it")
    return value


def read_info(folder: Path) -> dict[str, Any]:
    path = folder / "run.json"
    if not path.is_file():
        raise InputError(f"{folder} is not a run folder: it has no run.json")
    return read_object(path.read_bytes(), str(path))


def read_records(folder: Path) -> Iterator[dict[str, Any]]:
    """The finished epochs."""
    path = folder / "epochs.jsonl"
    if not path.is_file():
        raise InputError(f"{folder} has no epochs.jsonl")
    return read_lines(path)


def read_lines(path: Path) -> Iterator[dict[str, Any]]:
    """A last line that a power cut left incomplete is left out."""
    with path.open("rb") as file:
        for number, line in enumerate(iter(lambda: file.readline(_LONGEST_LINE), b""), 1):
            try:
                if line.strip():
                    yield read_object(line, f"{path}, line {number}")
            except InputError:
                if line.endswith(b"\n") or file.peek(1):
                    raise


def describe_run(path: str | os.PathLike[str]) -> dict[str, Any]:
    """What a run folder holds, for ``inspect``."""
    from .summary import load_run

    folder = Path(path)
    info, result = read_info(folder), load_run(folder).to_json()
    shown = ("world", "status", "epochs", "leased_share", "primary_bits", "secondary_bits", "air_seconds")
    return {
        "kind": "run",
        **{key: result[key] for key in shown},
        **{key: info.get(key) for key in ("seed", "started", "software")},
        "files": sorted(entry.name + "/" * entry.is_dir() for entry in folder.iterdir()),
    }
