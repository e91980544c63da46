"""An Excel workbook's sheets as CSV text, so that they are read as any other table is."""

import csv
import io
import warnings
import zipfile
from collections.abc import Callable
from datetime import datetime, time, timedelta

from ...common.text import ReadError, decode

MAX_WORKBOOK_BYTES = 64 << 20
"""Unpacked: about 250,000 rows of five columns."""
_MAX_CELLS = 20_000_000


def table_text(data: bytes, path: str, is_wanted: Callable[[str], bool]) -> tuple[str, list[str]]:
    """A text file's text, or that of a workbook's first sheet that `is_wanted`; and notes on what was left out."""
    if not _is_xlsx(data, path):
        return decode(data, path), []
    sheets = {name: text for name, text in _sheets(data, path).items() if text.strip(',\n"')}
    name = next((name for name, text in sheets.items() if is_wanted(text)), next(iter(sheets), ""))
    others = ", ".join(repr(other) for other in sheets if other != name)
    return sheets.get(name, ""), [f"Only the sheet {name!r} was read, not {others}."] * bool(others)


def _is_xlsx(data: bytes, path: str) -> bool:
    if not data.startswith(b"PK\x03\x04"):
        return False
    try:
        parts = zipfile.ZipFile(io.BytesIO(data)).infolist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        return False
    if not any(part.filename == "xl/workbook.xml" for part in parts):
        return False
    if sum(part.file_size for part in parts) > MAX_WORKBOOK_BYTES:
        raise ReadError(
            f"{path} unpacks to more than {MAX_WORKBOOK_BYTES >> 20} MiB, the limit for a workbook; save it as CSV"
        )
    return True


def _sheets(data: bytes, path: str) -> dict[str, str]:
    from openpyxl import load_workbook

    sheets, cells = {}, 0
    try:
        with warnings.catch_warnings(action="ignore"):
            for sheet in load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # pyright: ignore[reportAttributeAccessIssue]
                text, rows, width = io.StringIO(), [], 0
                for row in sheet.iter_rows(values_only=True):
                    rows.append([*map(_cell, row)])
                    width = max(width, len(row))
                    if cells + len(rows) * (width + 1) > _MAX_CELLS:
                        raise ValueError(f"it has over {_MAX_CELLS:,} cells, the limit")
                cells += len(rows) * (width + 1)
                csv.writer(text, lineterminator="\n").writerows(row + [""] * (width - len(row)) for row in rows)
                sheets[sheet.title] = text.getvalue()
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise ReadError(f"{path} cannot be read as a workbook ({error}); save it again, or as CSV") from None
    return sheets


def _cell(value: object) -> str:
    if isinstance(value, datetime) and value.time() == time():
        value = value.date()
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if value is None else " ".join(str(value).splitlines())
