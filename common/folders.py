"""New folders for results, files that are replaced whole, and the versions that made them."""

import errno
import os
import platform
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from importlib.metadata import version
from itertools import count
from pathlib import Path

from .errors import InputError

_TRIES, _PAUSE_S = 40, 0.05


def new_folder(out: str | os.PathLike[str] | None, pattern: str = "{}") -> Path:
    """Makes the folder for some results: ``out``, or in runs/ the ``pattern`` with the time. It holds no others."""
    try:
        if out is not None:
            Path(out).mkdir(parents=True, exist_ok=True)
            if any(Path(out).iterdir()):
                raise InputError(f"{out} is not empty, and results are never overwritten; name another folder")
            return Path(out)
        stem = pattern.format(f"{datetime.now():%Y%m%d-%H%M%S}")
        Path("runs").mkdir(exist_ok=True)
        for number in count(1):
            folder = Path("runs", stem if number == 1 else f"{stem}-{number}")
            with suppress(FileExistsError):
                folder.mkdir()
                return folder
    except OSError as error:
        if error.errno == errno.ENOSPC:
            raise
        raise InputError(f"cannot make the folder {out or 'runs'}: {error.strerror}; use --out DIR") from None
    raise AssertionError("unreachable")


def is_within(path: str | Path, folder: Path) -> bool:
    return Path(os.path.realpath(path)).is_relative_to(os.path.realpath(folder))


def links_out(folder: Path) -> Iterator[Path]:
    """The symbolic links in a folder that lead out of it, relative to it."""
    for place, folders, names in os.walk(folder):
        for path in (Path(place, name) for name in (*folders, *names)):
            if path.is_symlink() and not is_within(path, folder):
                yield path.relative_to(folder)


def check_links(folder: Path) -> None:
    """Before a stored folder is read or written. Only a replay opens iq/, which may well be on another disk."""
    if link := next((link for link in links_out(folder) if link.parts[0] != "iq"), None):
        raise InputError(
            f"{folder} is a stored folder, and its link {str(link)!r} leads out of it; "
            "if you trust it, put what it points to in its place, as `cp -rL` does"
        )


def move_over(source: Path, target: Path) -> None:
    """Windows refuses this while any program has the target open, as a reader or a virus scanner may for a moment."""
    for _ in range(_TRIES if sys.platform == "win32" else 0):
        with suppress(PermissionError):
            os.replace(source, target)
            return
        time.sleep(_PAUSE_S)
    os.replace(source, target)


def replace_file(path: Path, text: str) -> None:
    """A reader finds the old file or the new one, never a part."""
    draft = path.with_name(path.name + ".part")
    try:
        draft.write_text(text, encoding="utf-8", newline="\n")
        move_over(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def library_versions() -> dict[str, str]:
    return {name: version(name) for name in ("relaylab", "numpy", "scipy", "numba")}


def software() -> dict[str, str]:
    return {**library_versions(), "python": platform.python_version(), "system": platform.system()}
