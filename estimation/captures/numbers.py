"""Numbers in a table's cells, with either decimal mark."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Literal

Mark = Literal[".", ","]

MAX_DB = 300.0
_MISSING = {
    "",
    "-",
    "--",
    "?",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "#nv",
    "nan",
    "null",
    "none",
    "missing",
    "-inf",
    "\\n",
}
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?", re.ASCII)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_DASHES = str.maketrans("−–—‐‑’", "-----'")


def tidy(cell: str) -> str:
    """Lower case and ASCII signs, without the apostrophe or ="…" that keeps a spreadsheet's cell as text."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_DASHES).replace("\u200b", "").replace("\ufeff", "")
    cell = cell.strip().lower().removeprefix("'")
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def decibels(cell: str) -> float:
    """NaN for an empty cell. No level has thousands, so a comma is always the decimal mark."""
    text = tidy(cell)
    if text in _MISSING:
        return math.nan
    text = text.removesuffix("dbm").removesuffix("db").strip().replace(",", ".")
    if not _PLAIN.fullmatch(text):
        raise ValueError("is not a number; write one such as 12.5, or leave the cell empty")
    if abs(float(text)) > MAX_DB:
        raise ValueError(f"is beyond ±{MAX_DB:g} dB; leave the cell empty if there was no reading")
    return float(text)


def is_number(text: str) -> bool:
    return len(text) < 100 and bool(_PLAIN.fullmatch(text.replace(",", ".")) or _GROUPED.fullmatch(text))


def decimal_mark(texts: Iterable[str], *, grouped: bool) -> Mark | None:
    """The mark that these numbers show. If they may be `grouped` in thousands, 1,234 shows none."""
    marks: set[Mark] = set()
    for text in texts:
        last = max(text.rfind("."), text.rfind(","))
        if last >= 0 and not (grouped and _EITHER.fullmatch(text)):
            repeats = text.count(text[last]) > 1
            marks.add("." if (text[last] == ".") != repeats else ",")
    return marks.pop() if len(marks) == 1 else None


def number(text: str, mark: Mark | None) -> float:
    """Reads tidy text for which `is_number` holds; `mark` settles what 1,234 and 1.234 are."""
    if _EITHER.fullmatch(text):
        if mark is None and "," in text:
            whole = text.replace(",", "")
            raise ValueError(f"is ambiguous; write {text.replace(',', '.')} or {whole}")
        if mark is not None and mark not in text:
            text = text[:-4] + text[-3:]
    elif grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    return float(text.replace(",", "."))
