"""Brings the files that a node recorded to the controller, piece by piece."""

import shutil
from base64 import b64decode, b64encode
from collections.abc import Callable
from pathlib import Path

from ..logs import STATUS
from .line import Message

_PIECE_BYTES = 1 << 20
_TELL_EVERY_BYTES = 100 << 20


def list_files(folder: Path) -> dict[str, int]:
    """Each file's size, by name."""
    return {path.name: path.stat().st_size for path in sorted(folder.glob("*")) if path.is_file()}


def read_piece(folder: Path, name: str, offset: int) -> str:
    if Path(name).name != name or not (folder / name).is_file():
        raise ValueError(f"no recording is called {name}")
    with (folder / name).open("rb") as file:
        file.seek(offset)
        return b64encode(file.read(_PIECE_BYTES)).decode()


def fetch(host: str, ask: Callable[[Message], Message], folder: Path) -> None:
    """A file takes its name only once it is whole. The node keeps its copies. Any failure is an OSError."""
    sizes: dict[str, int] = ask({"op": "list"})["sizes"]
    total, done = sum(sizes.values()), 0
    STATUS.info("Fetching %.0f MiB of recordings from %s.", total / 2**20, host)
    folder.mkdir(parents=True, exist_ok=True)
    if total > shutil.disk_usage(folder).free:
        raise OSError(f"{folder} has no room for {total / 2**20:.0f} MiB")
    for name, size in sizes.items():
        if Path(name).name != name or (folder / name).exists():
            raise OSError(f"{name} cannot be put in {folder}")
        draft = folder / f"{name}.part"
        try:
            with draft.open("wb") as file:
                while file.tell() < size:
                    piece = b64decode(ask({"op": "read", "name": name, "offset": file.tell()})["data"])
                    if not piece:
                        raise OSError(f"{name} has shrunk")
                    done += file.write(piece)
                    if done % _TELL_EVERY_BYTES < len(piece):
                        STATUS.info("Fetched %.0f%% from %s.", 100 * done / total, host)
            draft.replace(folder / name)
        finally:
            draft.unlink(missing_ok=True)
