"""Brings the files that a node recorded to the controller, piece by piece."""

import shutil
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from ..common.logs import STATUS
from .messages.orders import ListFiles, ReadFile
from .messages.reports import Failed, Files, NodeReport, Piece

_PIECE_BYTES = 1 << 20
_TELL_EVERY_BYTES = 100 << 20
_Answer = TypeVar("_Answer")


def list_files(folder: Path) -> dict[str, int]:
    """Each file's size, by name."""
    return {path.name: path.stat().st_size for path in sorted(folder.glob("*")) if path.is_file()}


def read_piece(folder: Path, name: str, offset: int) -> bytes:
    if Path(name).name != name or not (folder / name).is_file():
        raise ValueError(f"no recording is called {name}")
    with (folder / name).open("rb") as file:
        file.seek(offset)
        return file.read(_PIECE_BYTES)


def _expect(kind: type[_Answer], answer: NodeReport) -> _Answer:
    if not isinstance(answer, kind):
        raise OSError(answer.message if isinstance(answer, Failed) else "its node serves another controller")
    return answer


def fetch(host: str, run: int, ask: Callable[[ListFiles | ReadFile], NodeReport], folder: Path) -> None:
    """A file takes its name only once it is whole. The node keeps its copies. Any failure is an OSError."""
    sizes = _expect(Files, ask(ListFiles(run))).sizes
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
                    piece = _expect(Piece, ask(ReadFile(run, name, file.tell()))).data
                    if not piece:
                        raise OSError(f"{name} has shrunk")
                    done += file.write(piece)
                    if done % _TELL_EVERY_BYTES < len(piece):
                        STATUS.info("Fetched %.0f%% from %s.", 100 * done / total, host)
            draft.replace(folder / name)
        finally:
            draft.unlink(missing_ok=True)
