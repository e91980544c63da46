"""A manifest says which link each recording measured."""

import os
from dataclasses import dataclass
from pathlib import Path

from ...estimation.captures.headings import LINK_SPELLINGS, Columns, open_table
from ...estimation.captures.reader import name_in
from ...estimation.captures.table import read_table, require
from ...estimation.captures.times import read_times
from ...estimation.links import plain_cell
from ...estimation.text import MAX_TEXT_BYTES, read_bytes
from ..errors import InputError

_COLUMNS = ("file", "time", "tx", "rx", "band")
_SPELLINGS = LINK_SPELLINGS | {"file": ("file", "filename", "path", "recording")}


@dataclass(frozen=True)
class Entry:
    line: int
    file: Path
    time: float
    tx: str
    rx: str
    band: str


def read_manifest(path: str | os.PathLike[str], columns: Columns | None = None) -> tuple[list[Entry], list[str]]:
    """Its rows, with file names taken from the manifest's own folder, and notes on what was left out."""
    name = os.fspath(path)
    text, header, notes = open_table(read_bytes(path, MAX_TEXT_BYTES), name, _SPELLINGS, columns)
    if header is None:
        raise InputError(f"{name} has no header line; a manifest is CSV under {','.join(_COLUMNS)}")
    require(header, name, _COLUMNS[:-1])
    table = read_table(text, name, header)

    def file_in(cell: str) -> Path:
        if not (written := plain_cell(cell)):
            raise ValueError("is empty; every row names a recording")
        file = Path(path).parent / written
        # A manifest typed on Windows separates folders with backslashes.
        return file if os.path.exists(file) else Path(path).parent / written.replace("\\", "/")

    def column(part: str) -> list[str]:
        names = table.parse(part, name_in)
        return [names[code] for code in table.columns[part].codes]

    paths = table.parse("file", file_in)
    files = [paths[code] for code in table.columns["file"].codes]
    times, lines = read_times(table).tolist(), table.lines.tolist()
    bands = column("band") if "band" in table.columns else ["all"] * len(lines)
    rows = zip(lines, files, times, column("tx"), column("rx"), bands, strict=True)
    return [Entry(*row) for row in rows], notes + table.notes
