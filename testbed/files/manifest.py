"""A manifest says which link each recording measured."""

import os
from dataclasses import dataclass
from pathlib import Path

from ...estimation import read_text
from ...estimation.captures.reader import LINK_SPELLINGS, name_in
from ...estimation.captures.table import find_header, read_table, require
from ...estimation.captures.times import read_times
from ...estimation.links import plain_cell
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


def read_manifest(path: str | os.PathLike[str]) -> tuple[list[Entry], list[str]]:
    """Its rows, with file names taken from the manifest's own folder, and notes on what was left out."""
    name, text = os.fspath(path), read_text(path)
    header = find_header(text, name, _SPELLINGS)
    if header is None:
        raise InputError(f"{name} has no header line; a manifest is CSV under {','.join(_COLUMNS)}")
    require(header, name, _COLUMNS)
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
    rows = zip(lines, files, times, column("tx"), column("rx"), column("band"), strict=True)
    return [Entry(*row) for row in rows], table.notes
