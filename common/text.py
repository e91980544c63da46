"""Text files as editors and spreadsheets save them."""

import io
import os
import re
from codecs import BOM_UTF8
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from charset_normalizer import from_bytes

MAX_TEXT_BYTES = 16 << 20
_HEAD_BYTES = 4 << 20
_ENCODINGS = ["utf_8", "cp1252", "utf_16", "utf_32"]


class ReadError(ValueError):
    """A file that cannot be read as what it should be. The message names the file, the cause and the mend."""

    exit_code = 2


def read_text(path: str | os.PathLike[str], max_bytes: int = MAX_TEXT_BYTES) -> str:
    """A file's text with "\\n" line ends, from UTF-8, Windows-1252, or UTF-16 or UTF-32 with a byte order mark."""
    with open_bytes(path, max_bytes) as file:
        return "".join(pieces(file, path, max_bytes))


@contextmanager
def open_bytes(path: str | os.PathLike[str], max_bytes: int) -> Iterator[io.BufferedReader]:
    if os.path.isdir(path):
        raise ReadError(f"{path} is a folder; name a file")
    try:
        if os.path.getsize(path) > max_bytes:
            raise too_large(path, max_bytes)
        with open(path, "rb") as file:
            yield file
    except FileNotFoundError:
        raise ReadError(f"{path}: no such file") from None
    except OSError as error:
        raise ReadError(f"{path} cannot be read: {error.strerror or error}") from None


def too_large(path: object, max_bytes: int) -> ReadError:
    return ReadError(f"{path} is larger than {max_bytes / 2**20:g} MiB, the limit for this kind of file")


def encoding_of(head: bytes) -> str | None:
    """The first of the encodings that fits. The last letter may have been cut."""
    # Tables of numbers look like no language, so the library is given a single letter to judge that by.
    whole = head[: len(head) // 4 * 4] if b"\0" in head else re.sub(rb"[\xc2-\xf4][\x80-\xbf]{0,2}\Z", b"", head)
    found = from_bytes(whole, steps=1, chunk_size=1, threshold=99, cp_isolation=_ENCODINGS, preemptive_behaviour=False)
    return found[0].encoding if found else None


def pieces(
    file: IO[bytes] | Any, name: object, max_bytes: int, size: int = 1 << 20, lines: bool = False
) -> Iterator[str]:
    """A stream's text, in pieces of up to ``size`` letters; with ``lines``, none goes past a line's end."""
    buffered = io.BufferedReader(file, _HEAD_BYTES)  # pyright: ignore[reportArgumentType]
    head = buffered.peek()
    head = head[len(buffered.read(3 * head.startswith(BOM_UTF8))) :]
    text = io.TextIOWrapper(buffered, encoding_of(head) or "utf-8")
    read, left = text.readline if lines else text.read, max_bytes
    try:
        piece = read(size).lstrip("\ufeff")
        while piece and "\0" not in piece:
            if (left := left - len(piece)) < 0:
                raise too_large(name, max_bytes)
            # DOS tools end a file with Ctrl-Z.
            yield piece.removesuffix("\x1a")
            piece = read(size)
    except UnicodeDecodeError as error:
        if left < max_bytes:
            what = "ends inside a letter" if "end of data" in error.reason else "does not keep to one encoding"
            raise ReadError(
                f"{name} {what}, after {max_bytes - left:,} letters or so; save it again as UTF-8"
            ) from None
        piece = "\0"
    finally:
        if not text.closed:
            text.detach().detach()
    if piece:
        zipped = head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))
        kind = (
            "a workbook or an archive, not text" if zipped else "not text in a known encoding (UTF-16 needs its mark)"
        )
        raise ReadError(f"{name} is {kind}; save it as plain text (for a table, CSV) in UTF-8")
