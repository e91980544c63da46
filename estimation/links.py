"""Writes link captures: one CSV row for each reading of a link."""

import csv
import io
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

from ..common.text import ReadError

COLUMNS = ("time", "tx", "rx", "band", "snr_db", "mean_snr_db", "std_db")
# Users type this format too, so its header is its version: a change of meaning takes a new column.
PER_SAMPLE_COLUMN = "snr_kind"
PER_SAMPLE = "per_sample"

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|['\t\r\n]")


@dataclass(frozen=True, slots=True)
class LinkRow:
    """One reading of the link from `tx` to `rx`, at `time` seconds."""

    time: float
    tx: str
    rx: str
    band: str | int
    snr_db: float | None
    """None when the link was listened for and not heard."""
    mean_snr_db: float | None = None
    std_db: float | None = None


def safe_cell(text: str) -> str:
    """A user's text as a CSV cell that no spreadsheet runs as a formula: an apostrophe goes before it.

    >>> safe_cell("=1+1"), safe_cell("roof")
    ("'=1+1", 'roof')
    """
    return "'" + text if _FORMULA.match(text) or text != text.strip() else text


def plain_cell(cell: str) -> str:
    """Undoes `safe_cell`. An apostrophe that it would not have added is part of the name."""
    return cell[1:] if cell.startswith("'") and safe_cell(cell[1:]) == cell else cell.strip()


def csv_header(per_sample: bool) -> bytes:
    return ",".join(COLUMNS + (PER_SAMPLE_COLUMN,) * per_sample).encode() + b"\n"


def csv_rows(rows: Iterable[LinkRow], per_sample: bool) -> bytes:
    lines = io.StringIO()
    writer = csv.writer(lines, lineterminator="\n")
    for row in rows:
        names = [safe_cell(re.sub(r"\r\n?", "\n", str(name))) for name in (row.tx, row.rx, row.band)]
        levels = ["" if x is None else repr(float(x)) for x in (row.snr_db, row.mean_snr_db, row.std_db)]
        cells = [repr(round(float(row.time), 9)), *names, *levels, *[PER_SAMPLE] * per_sample]
        writer.writerow(cells)
    return lines.getvalue().encode("utf-8", "replace")


class LinkWriter:
    """Writes a link capture. Each `write` reaches the file whole, so a kill loses no earlier rows.

    With `per_sample`, a further column says that the SNRs are per sample, not Es/N0.
    """

    def __init__(self, path: str | os.PathLike[str], append: bool = False, per_sample: bool = False) -> None:
        self._per_sample = per_sample
        header = csv_header(per_sample)
        self._file = open(path, "a+b" if append else "wb")  # noqa: SIM115
        if append and self._file.tell():
            self._file.seek(0)
            first = self._file.readline(len(header) + 1).replace(b"\r\n", b"\n")
            if not header.startswith(first):
                self._file.close()
                raise ReadError(f"{path} has other columns than {header.decode().strip()}; write to a new file")
            self._drop_cut_line()
        if not self._file.tell():
            self._file.write(header)
            self._file.flush()

    def _drop_cut_line(self) -> None:
        end = self._file.seek(0, os.SEEK_END)
        start = self._file.seek(max(end - (1 << 20), 0))
        tail = self._file.read()
        last = tail.rpartition(b"\n")[2]
        if last.count(b",") >= len(COLUMNS) - 1:
            # A whole row, from an editor that ends a file without a line break.
            self._file.write(b"\n")
        else:
            self._file.truncate(start + len(tail) - len(last))
        self._file.seek(0, os.SEEK_END)

    def write(self, rows: Iterable[LinkRow]) -> None:
        """Adds the rows, and flushes them."""
        self._file.write(csv_rows(rows, self._per_sample))
        self._file.flush()

    def close(self) -> None:
        """Closes the file, as leaving a `with` block does."""
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
