"""Tables as people save them: any separator, a title above the header, columns in any order and case."""

import csv
import re
import unicodedata
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, count, islice
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from ...common.text import ReadError

T = TypeVar("T")
Spellings = Mapping[str, Sequence[str]]
"""For each column, the headings that mean it, best first, as `squeeze` gives them."""

SEPARATORS = ",;\t| "
MAX_COLUMNS = 4096
_TITLE_LINES = 100
_END = "\0"  # decoded text never holds it
_REMARK = re.compile(r"\s*(#(?!N/A|NV\b|[A-Z/0]+[!?](?! +[^\W\d]))|//|[-=+|:_ ]{3,}$)")


def squeeze(heading: str) -> str:
    """'SNR (dB)' and 'snr_db' are the same heading."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", heading).casefold())


def quote(cell: str) -> str:
    return repr(cell if len(cell) <= 40 else cell[:40] + "…")


@dataclass
class Column:
    """A column's distinct cells, and for each row which one it holds, so that each is parsed once."""

    heading: str
    cells: list[str]
    codes: NDArray[np.intc]

    def blank(self, rows: NDArray[np.bool_]) -> None:
        """Empties these rows' cells, so that nothing in them is parsed."""
        if rows.any():
            cells = [*self.cells, ""]
            used, codes = np.unique(np.where(rows, len(self.cells), self.codes), return_inverse=True)
            self.cells, self.codes = [cells[code] for code in used], codes.astype(np.intc)


@dataclass
class Table:
    path: str
    separator: str
    columns: dict[str, Column]
    lines: NDArray[np.intc]
    notes: list[str] = field(default_factory=list)
    chosen: Mapping[str, str] = field(default_factory=dict)
    """The user's word for each column that the user named, such as time_ms for time."""

    def error(self, name: str, cell: str, problem: str) -> ReadError:
        """Names the first line on which that cell stands in that column."""
        column = self.columns[name]
        line = self.lines[np.argmax(column.codes == column.cells.index(cell))]
        return ReadError(f"{self.path}, line {line}: {column.heading} {quote(cell.strip())} {problem}")

    def parse(self, name: str, parser: Callable[[str], T]) -> list[T]:
        """The value of each distinct cell. `parser` raises ValueError with the end of a sentence."""
        values = []
        for cell in self.columns[name].cells:
            try:
                values.append(parser(cell))
            except ValueError as problem:
                raise self.error(name, cell, str(problem)) from None
        return values

    def numbers(self, name: str, parser: Callable[[str], float]) -> NDArray[np.float64]:
        return np.array(self.parse(name, parser), np.float64)[self.columns[name].codes]


@dataclass(frozen=True)
class Header:
    line: int
    separator: str
    cells: list[str]
    places: dict[str, int]

    def listed(self) -> str:
        return ", ".join(quote(cell.strip()) for cell in self.cells[:30] if cell.strip())


@dataclass
class Sheet:
    """A table of which only the ``top`` has been read."""

    path: str
    name: str
    top: list[str]
    rest: Iterator[str]
    header: Header | None
    notes: list[str] = field(default_factory=list)
    chosen: Mapping[str, str] = field(default_factory=dict)


def cells_of(line: str, separator: str) -> list[str]:
    fits = len(line) < csv.field_size_limit() and line.count(separator) < MAX_COLUMNS
    return next(csv.reader([line.rstrip("\n")], delimiter=separator, skipinitialspace=True)) if fits else []


def find_header(top: list[str], path: str, spellings: Spellings) -> Header | None:
    """The line near the top that names the most columns; failing that, the first with the most cells of words."""
    best, score = None, (0, 1)
    written = (item for item in enumerate(top, 1) if item[1].strip(SEPARATORS + '\n"'))
    for number, line in islice(written, _TITLE_LINES):
        for separator in SEPARATORS if re.search(r"[^\W\d]{2}", line) else "":
            headings = [squeeze(cell) for cell in cells_of(line, separator)]
            found = {name: next((one for one in choices if one in headings), "") for name, choices in spellings.items()}
            places = {name: headings.index(spelling) for name, spelling in found.items() if spelling}
            worded = len(headings) * (separator != " " and all(heading[:1] > "9" for heading in headings))
            if (new := (len(places), 0) if len(places) > 1 else (0, worded)) > score:
                best, score = Header(number, separator, cells_of(line, separator), places), new
    if best:
        headings = [squeeze(cell) for cell in best.cells]
        if twice := [best.cells[place] for place in best.places.values() if headings.count(headings[place]) > 1]:
            raise ReadError(f"{path}, line {best.line}: two columns are named {quote(twice[0])}; rename one")
    return best


def read_table(sheet: Sheet, needed: Sequence[str], most_names: int | None = None) -> Table:
    """Stops as soon as the column of senders, receivers or bands has more than ``most_names``."""
    path, header = sheet.path, sheet.header
    assert header
    if lacking := [name for name in needed if name not in header.places]:
        wide = ". A table with a column for each link must be stacked into a row for each reading, as pandas.melt does"
        raise ReadError(
            f"{path}, line {header.line}: the header has no column {', '.join(lacking)}; it needs {','.join(needed)}. "
            f"If one of {header.listed()} is meant, say which: --column {lacking[0]}=HEADING"
            + wide
            * bool({"tx", "rx"} & set(lacking))
        )
    lines = array("i")
    distinct = {name: defaultdict(count().__next__) for name in header.places}
    codes = {name: array("i") for name in header.places}
    rows = _rows(sheet, header)
    while chunk := list(islice(rows, 512)):
        lines.extend(line for line, _ in chunk)
        for name, place in header.places.items():
            index = distinct[name]
            codes[name].extend([index[row[place]] for _, row in chunk])
            if most_names and name in ("tx", "rx", "band") and len(index) > most_names:
                raise ReadError(f"{path} has over {most_names:,} names under {quote(header.cells[place])}, the limit")
    if not lines:
        raise ReadError(f"{path} has a header on line {header.line} but no whole row under it")
    columns = {
        name: Column(header.cells[place].strip(), list(distinct[name]), np.asarray(codes[name], np.intc))
        for name, place in header.places.items()
    }
    return Table(path, header.separator, columns, np.asarray(lines, np.intc), sheet.notes, sheet.chosen)


def _rows(sheet: Sheet, header: Header) -> Iterator[tuple[int, list[str]]]:
    """Each row of data with its line number, as wide as the header."""
    path, notes, width, unfinished = sheet.path, sheet.notes, len(header.cells), None
    headings = [squeeze(cell) for cell in header.cells]

    def body() -> Iterator[str]:
        nonlocal unfinished
        for number, text in enumerate(chain(sheet.top[header.line :], sheet.rest), header.line + 1):
            unfinished = None if text.endswith("\n") else number
            yield text
        yield _END

    reader = csv.reader(body(), delimiter=header.separator, skipinitialspace=True)
    first_place, first_heading = min((place, headings[place]) for place in header.places.values())
    narrowest, line, remark = width, header.line + 1, None
    try:
        for row in reader:
            start, line = line, header.line + reader.line_num + 1
            blanks = row.count("")
            if len(row) > MAX_COLUMNS:
                raise ReadError(f"{path}, line {start}: has over {MAX_COLUMNS:,} cells, the limit for a row")
            if row and row[-1].endswith(_END):
                if row == [_END]:
                    break
                if start != unfinished:
                    raise ReadError(f'{path}, line {start}: a quotation mark (") is never closed')
                row = row[:1]
            if blanks >= len(row) - 1 and not "".join(row).strip():
                continue
            if start == unfinished and len(row) < narrowest and not _REMARK.match(row[0]):
                notes.append(f"Line {start} is cut short and was left out.")
                continue
            if len(row) != width or blanks >= width - 2 or row[0].startswith(("#", "-", "/", "=", "+")):
                if _is_remark(row, header):
                    continue
                if sum(bool(cell.strip()) for cell in row) == 1:
                    remark = remark or start
                    continue
                if any(cell.strip() for cell in row[width:]) and not sheet.name:
                    raise ReadError(
                        f"{path}, line {start}: {len(row)} cells under {width} headings; "
                        f"put quotation marks round any name or number that holds {header.separator!r}"
                    )
                narrowest = min(narrowest, len(row))
                row += [""] * (width - len(row))
            repeated = row[first_place][-1:] > "9" and squeeze(row[first_place]) == first_heading
            if repeated and all(squeeze(row[place]) == headings[place] for place in header.places.values()):
                continue
            if remark:
                raise ReadError(f"{path}, line {remark}: only one cell; complete the row or start it with #")
            yield start, row
    except csv.Error:
        raise ReadError(f'{path}, line {line}: a cell is too long; is a quotation mark (") never closed?') from None
    if remark:
        notes.append(f"From line {remark} on, the file holds no rows of the table.")


def _is_remark(row: list[str], header: Header) -> bool:
    """A comment or a ruled line. In a whole row that starts with a name, '#1' is that name."""
    if not re.sub(r"[-=+|:_\s]", "", "".join(row)):
        return True
    named = any(header.places.get(name) == 0 for name in ("tx", "rx", "band", "file"))
    return bool(_REMARK.match(row[0])) and not (named and all(map(str.strip, row[1:3])) and len(row) > 3)
