"""A table's lines, read as they are needed: from text, gzipped or not, or from each sheet of an Excel workbook."""

import csv
import gzip
import io
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, time, timedelta
from typing import Any

from ...common.text import ReadError, open_bytes, pieces, too_large

MAX_WORKBOOK_BYTES = 64 << 20
"""Unpacked: about 250,000 rows of five columns."""
MAX_LINE = 1 << 20
_MAX_CELLS = 20_000_000


@contextmanager
def open_sheets(path: str, max_bytes: int) -> Iterator[dict[str, Iterator[str]]]:
    """Text is one sheet, without a name."""
    with open_bytes(path, max_bytes) as file:
        if file.peek().startswith(b"\x1f\x8b"):
            try:
                unpacked = gzip.GzipFile(fileobj=file)
                if unpacked.seek(max_bytes + 1) > max_bytes:
                    raise too_large(f"{path}, unpacked,", max_bytes)
                unpacked.rewind()
            except (OSError, EOFError, zlib.error) as error:
                raise ReadError(f"{path} is a damaged gzip file ({error}); copy it again") from None
            yield {"": _lines(unpacked, path, max_bytes)}
        elif (parts := zipped_sizes(file)).get("xl/workbook.xml"):
            if sum(parts.values()) > MAX_WORKBOOK_BYTES:
                raise too_large(f"{path}, a workbook, unpacked,", MAX_WORKBOOK_BYTES)
            from openpyxl import load_workbook

            with _as_workbook(path):
                sheets = load_workbook(file, read_only=True, data_only=True).worksheets
            yield {sheet.title: _rows(sheet, path) for sheet in sheets}
        else:
            yield {"": _lines(file, path, max_bytes)}


def zipped_sizes(file: io.BufferedReader) -> dict[str, int]:
    """Empty for what is no whole zip archive."""
    if not file.peek().startswith(b"PK\x03\x04"):
        return {}
    try:
        return {part.filename: part.file_size for part in zipfile.ZipFile(file).infolist()}
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        return {}
    finally:
        file.seek(0)


def _lines(file: Any, path: str, max_bytes: int) -> Iterator[str]:
    for number, line in enumerate(pieces(file, path, max_bytes, MAX_LINE, lines=True), 1):
        if len(line) == MAX_LINE:
            raise ReadError(f"{path}, line {number}: is over 1 MiB, the limit for a row; give each reading a line")
        yield line


@contextmanager
def _as_workbook(path: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise ReadError(f"{path} cannot be read as a workbook ({error}); save it again, or as CSV") from None


def _rows(sheet: Any, path: str) -> Iterator[str]:
    sheet.reset_dimensions()
    rows, cells = sheet.iter_rows(values_only=True), 0
    while True:
        with _as_workbook(path):
            if (row := next(rows, None)) is None:
                return
            if (cells := cells + len(row) + 1) > _MAX_CELLS:
                raise ValueError(f"it has over {_MAX_CELLS:,} cells, the limit")
        csv.writer(line := io.StringIO(), lineterminator="\n").writerow(map(_cell, row))
        yield line.getvalue()


def _cell(value: object) -> str:
    if isinstance(value, datetime) and value.time() == time():
        value = value.date()
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if value is None else " ".join(str(value).splitlines())
