"""Text files as editors and spreadsheets save them."""

import codecs
import os
import stat

MAX_TEXT_BYTES = 16 << 20

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class ReadError(ValueError):
    """A file that cannot be read as what it should be. The message names the file, the cause and the mend."""

    exit_code = 2


def read_text(path: str | os.PathLike[str], max_bytes: int = MAX_TEXT_BYTES) -> str:
    """A file's text with "\\n" line ends, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    return decode(read_bytes(path, max_bytes), path)


def read_bytes(path: str | os.PathLike[str], max_bytes: int) -> bytes:
    try:
        status = os.stat(path)
        if stat.S_ISDIR(status.st_mode):
            raise ReadError(f"{path} is a folder; name a file")
        data = b""
        if status.st_size <= max_bytes:
            with open(path, "rb") as file:
                data = file.read(max_bytes + 1)
    except FileNotFoundError:
        raise ReadError(f"{path}: no such file") from None
    except OSError as error:
        raise ReadError(f"{path} cannot be read: {error.strerror}") from None
    if max(status.st_size, len(data)) > max_bytes:
        raise ReadError(f"{path} is larger than {max_bytes / 2**20:g} MiB, the limit for this kind of file")
    return data


def decode(data: bytes, path: str | os.PathLike[str]) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None) or _unmarked(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        text = _not_unicode(data, encoding, error)
    if text is None or "\0" in text:
        zipped = data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))
        kind = "a workbook or an archive, not text" if zipped else "not text in a known encoding"
        raise ReadError(f"{path} is {kind}; save it as plain text (for a table, CSV) in UTF-8")
    # DOS tools end a file with Ctrl-Z.
    return text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _unmarked(data: bytes) -> str:
    """UTF-16 without a mark shows in the zero that goes with each ASCII letter."""
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) * 4 > min(len(data), 4096):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def _not_unicode(data: bytes, encoding: str, error: UnicodeDecodeError) -> str | None:
    if encoding != "utf-8":
        return None
    if error.reason == "unexpected end of data" and not data[: error.start].isascii():
        # UTF-8 cut off inside its last letter: the rest must not turn into Windows-1252.
        return data[: error.start].decode("utf-8")
    try:
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252")
    except UnicodeDecodeError:
        return None
